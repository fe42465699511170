"""What is made of a monitor's raw numbers, with time passed in."""

from types import SimpleNamespace

import pytest

from jarwatch_edge.sources.monitor import lay_out
from jarwatch_edge.sources.monitor.layout import Fetched, Place
from jarwatch_edge.sources.monitor.source import MonitorSource
from tests.support.frames import make_spec
from tests.support.monitors import scan_once

NULLS = [None] * 4


class Robotina:
    """One string of four 24 Ah jars on float. `raw` holds what the monitor answers."""

    def __init__(self, **settings):
        self.spec = make_spec(monitor={"map": "robotina", "host": "127.0.0.1"} | settings)
        self.raw, self.now_s = {}, 0.0
        self.set(string_status=1, voltage_v=5440, current_a=2, jar_count=4, ambient_c=215)
        for jar in (1, 2, 3, 4):
            self.set(jar, jar_status=1, jar_v=13_600 + jar, jar_c=250, jar_mohm=5000)
        layout = lay_out(self.spec)

        def fetch():
            return Fetched({p: v for p in layout.places if (v := self.raw.get(p)) is not None})

        reader = SimpleNamespace(place="here", fetch=fetch)
        self._source = MonitorSource(layout, reader, self.spec, lambda: self.now_s)

    def set(self, jar=None, **raw):
        self.raw |= {Place(name, "a", jar): number for name, number in raw.items()}

    def read(self, after_s=1.0):
        """The string's frame, and the fault."""
        self.now_s += after_s
        scan = scan_once(self._source, self.spec)
        return scan.strings[0], scan.faults.get("source_fault")


@pytest.mark.parametrize(
    ("raw", "problem"),
    [
        ({"jar_status": 2}, "jar_status of jar 2 of string a is 2, which is not good"),
        ({"jar_status": None}, "it gives no jar_status of jar 2 of string a"),
        ({"jar_v": 0}, "it gives no jar_v of jar 2 of string a"),
        ({"jar_v": 0xFFFF}, "it gives no jar_v of jar 2 of string a"),
    ],
)
def test_a_failed_module_is_null_and_never_a_dead_jar(raw, problem):
    monitor = Robotina()
    monitor.set(2, **raw)
    string, fault = monitor.read()
    assert (string.jar_v, fault) == (
        [13.601, None, 13.603, 13.604],
        f"The monitor at here: {problem}",
    )


@pytest.mark.parametrize(
    ("raw", "problem"),
    [
        ({"string_status": 0}, "string_status of string a is 0"),
        ({"jar_count": 40}, "it has 40 jars in string a, and the site file gives it 4"),
    ],
)
def test_a_faulty_string_or_another_battery_gives_no_reading(raw, problem):
    monitor = Robotina()
    monitor.set(**raw)
    string, fault = monitor.read()
    assert (string.jar_v, string.voltage_v, string.current_a) == (NULLS, None, None)
    assert problem in fault


@pytest.mark.parametrize(
    ("jars_mv", "trusted"),
    [
        ([1360] * 4, False),
        ([5990, 5990, 5990, 13_600], False),
        ([6000] * 4, True),
        ([18_000] * 4, True),
        ([18_010] * 4, False),
        ([100, 100, 11_000, 11_000], True),
    ],
)
def test_a_string_is_left_out_only_if_most_jars_are_impossible(jars_mv, trusted):
    monitor = Robotina()
    for jar, jar_mv in enumerate(jars_mv, 1):
        monitor.set(jar, jar_v=jar_mv)
    string, fault = monitor.read()
    assert string.jar_v == ([mv / 1000 for mv in jars_mv] if trusted else NULLS)
    assert fault is None if trusted else "check the map's scale" in fault


def test_a_resistance_or_a_room_probe_that_is_not_there_yet_is_no_fault():
    monitor = Robotina()
    monitor.set(1, jar_mohm=0)
    monitor.set(2, jar_mohm=-1)
    monitor.set(ambient_c=0)
    string, fault = monitor.read()
    assert (string.jar_mohm, fault) == ([None, None, 5, 5], None)


def test_the_site_file_can_reverse_the_current_or_leave_it_out():
    assert Robotina(reverse_current=True).read()[0].current_a == -0.02
    string, fault = Robotina(not_fitted=["current_a"]).read()
    assert (string.current_a, string.quality.current_a.fitted, fault) == (None, False, None)


def test_an_unchanged_reading_ages_until_the_monitor_has_had_time_to_renew_it():
    monitor = Robotina(renewal_s=3)
    assert [monitor.read()[0].quality.jar_v.age_s for _ in range(7)] == [0, 1, 2, 0, 1, 2, 0]


def test_only_a_change_of_the_lowest_jar_renews_the_jars():
    monitor, ages_s = Robotina(), []
    for jar, jar_mv in [(3, 10_000), (1, 12_000), (2, 12_000), (3, 9990), (4, 12_000)]:
        monitor.set(jar, jar_v=jar_mv)
        ages_s.append(monitor.read()[0].quality.jar_v.age_s)
    assert ages_s == [0, 1, 2, 0, 1]


def test_voltages_that_stay_the_same_in_a_discharge_are_frozen_until_one_moves():
    monitor = Robotina()
    monitor.set(current_a=-4800)
    monitor.read()
    assert monitor.read(after_s=89)[1] is None, "just under 5% of the capacity"
    string, fault = monitor.read(after_s=2)
    assert (string.jar_v, string.current_a) == (NULLS, None)
    assert fault.endswith("string a discharges, yet its voltages do not change")
    monitor.set(4, jar_v=11_900)
    assert monitor.read()[1] is None


def test_a_current_sensors_offset_on_float_never_adds_up_to_a_discharge():
    monitor = Robotina()
    monitor.set(current_a=-10)
    assert {monitor.read(after_s=3600)[1] for _ in range(100)} == {None}


def test_a_heartbeat_that_stops_ends_every_reading_until_it_moves(tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        'protocol = "modbus"\nrenewal_s = 5\nheartbeat = { address = 0 }\n'
        "jar_v = { address = 1, per_jar = 1, scale = 0.001 }\n"
    )
    monitor = Robotina(map=str(path))
    monitor.set(heartbeat=7)
    assert [monitor.read(after_s)[1] for after_s in (0, 15)] == [None, None]
    string, fault = monitor.read(0.1)
    assert (string.jar_v, fault) == (NULLS, "The monitor at here: its heartbeat has stopped")
    monitor.set(heartbeat=8)
    assert monitor.read()[1] is None
