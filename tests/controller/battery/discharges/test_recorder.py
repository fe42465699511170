import csv
import re
import tracemalloc
from datetime import UTC, datetime
from itertools import pairwise

import pytest
from pydantic import TypeAdapter
from pytest import approx

from jarwatch_controller.battery.discharges import Discharge, DischargeRecorder, RecorderMemory
from jarwatch_controller.battery.estimate import Estimate, JarCapacity
from jarwatch_protection.frame_check import check_frame
from tests.support.data import data_file
from tests.support.frames import make_frame, make_spec, make_string

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)


class Recording:
    def __init__(self, jars=4, load_w=None, **settings):
        self.spec = make_spec(jars, **settings)
        self.recorder = DischargeRecorder(self.spec)
        self.jars, self.estimate = jars, Estimate(load_w=load_w)
        self.time_s, self.reading, self.records = 0.0, None, []

    def hold(self, duration_s, jar_v, current_a, *, every_s=1, testing=False, time=NOON, **fields):
        jar_v = jar_v if isinstance(jar_v, list) else [jar_v] * self.jars
        for _ in range(round(duration_s / every_s)):
            self.time_s += every_s
            frame = make_frame(self.time_s, jar_v, current_a, **{"mains": False, **fields})
            self.reading = check_frame(self.spec, frame, self.time_s, self.reading)
            record = self.recorder.update(
                self.reading, self.estimate, self._jars, time=time, testing=testing
            )
            self.records += [record] if record else []
        return self

    def floats(self, duration_s=20):
        return self.hold(duration_s, 13.6, 0.02, mains=True)

    def restart(self, spec=None):
        adapter = TypeAdapter(RecorderMemory)
        memory = adapter.validate_json(adapter.dump_json(self.recorder.memory()))
        self.recorder = DischargeRecorder(spec or self.spec, memory)
        return self

    def only(self):
        (record,) = self.records
        return record

    def _jars(self):
        return [JarCapacity("a", 2, 71.0)]


def test_an_outage_is_recorded_once_with_its_totals():
    log = Recording().floats().hold(300, 12.0, -12, jar_c=21.0).hold(300, 11.5, -36, jar_c=27.0)
    under_way = log.recorder.current()
    record = log.floats(200).only()
    assert (under_way.id, under_way.finished) == (record.id, False)
    assert (record.id, record.kind, record.started_at) == ("ups1-20260301T120000Z", "outage", NOON)
    assert (record.duration_s, record.delivered_ah, record.energy_wh) == approx((600, 4, 186))
    assert (record.mean_current_a, record.peak_current_a, record.peak_load_w) == (24, 36, 1656)
    assert (record.temperature_c, record.peak_temperature_c, record.cutoff) == (21, 27, None)
    assert [jar.capacity_pct for jar in record.jars] == [None, 71, None, None]
    assert Discharge.model_validate_json(record.encode()) == record
    assert log.recorder.finish() is None


def test_the_cutoff_names_its_jar_and_the_dip_at_the_start_is_not_it():
    log = Recording().floats().hold(2, [10.2, 11, 11, 11], -24).hold(148, 11.5, -24)
    record = log.hold(10, [11.2, 11.2, 10.3, 11.2], -24).floats().only()
    assert (record.cutoff.jar, record.cutoff.elapsed_s, record.cutoff.cutoff_v) == (3, 150, 10.38)
    assert record.cutoff.delivered_ah == approx(1)
    assert [jar.lowest_v for jar in record.jars] == [10.2, 11, 10.3, 11]


def test_it_ends_when_the_current_stops_though_mains_is_still_off():
    record = Recording().floats().hold(300, 11.0, -24).hold(200, 11.9, 0.0).only()
    assert (record.duration_s, record.delivered_ah) == approx((300, 2))


@pytest.mark.parametrize(
    ("current_a", "jar_v", "mains", "delivered_ah"),
    [(None, 12.0, False, 2 + 24 * 8 / 3600), (0.0, 12.4, False, 2), (2.4, 12.8, True, 2)],
)
def test_a_short_null_or_pause_does_not_split_it(current_a, jar_v, mains, delivered_ah):
    log = Recording().floats().hold(150, 12.0, -24).hold(8, jar_v, current_a, mains=mains)
    assert log.hold(150, 12.0, -24).floats().only().delivered_ah == approx(delivered_ah, abs=1e-3)


def test_a_long_pause_or_silence_does_and_the_two_have_their_own_names():
    log = Recording().floats().hold(60, 12.0, -24).hold(100, 12.4, 0.0).hold(60, 12.0, -24)
    log.hold(86_400, 12.0, -24, every_s=86_400).hold(59, 12.0, -24).floats()
    assert [record.delivered_ah for record in log.records] == approx([0.4] * 3, abs=0.01)
    assert len({record.id for record in log.records}) == 3


def test_a_flicker_on_float_and_a_sensors_offset_are_no_discharge():
    log = Recording().floats()
    for _ in range(5):
        log.hold(3, 13.1, -1.0, mains=None).hold(20, 13.6, -0.12, mains=None)
    assert (log.records, log.recorder.finish()) == ([], None)


def test_three_seconds_without_mains_are():
    assert Recording().floats().hold(3, 12.4, -5).floats(50).only().duration_s == 3


@pytest.mark.failure(41)
def test_short_returns_of_mains_leave_one_record():
    log = Recording().floats()
    for off_s, on_s in [(4, 30), (30, 30), (12, 4), (20, 60)]:
        log.hold(off_s, 12.2, -36).floats(on_s)
    assert log.only().delivered_ah == approx(66 * 36 / 3600, rel=0.02)


def test_a_test_is_called_one_unless_mains_fails_during_it():
    log = Recording().floats().hold(30, 12.2, -24, mains=True, testing=True).floats()
    log.hold(30, 12.2, -24, mains=True, testing=True).hold(30, 12.2, -24).floats()
    assert [record.kind for record in log.records] == ["test", "outage"]


@pytest.mark.failure(12)
@pytest.mark.parametrize("reads_a", [None, 0.0])
def test_a_sensor_that_fails_in_an_outage_is_bridged_at_the_same_power(reads_a):
    log = Recording().floats().hold(100, 12.0, -24)
    for second in range(500):
        log.hold(1, 12.0 - second / 500, reads_a)
    record = log.hold(600, 12.0, reads_a).only()
    assert (record.duration_s, record.unmeasured_s) == approx((600, 500), abs=20)
    assert record.mean_load_w == approx(24 * 48, rel=0.01)
    assert log.recorder.finish() is None


@pytest.mark.parametrize(("load_w", "delivered_ah"), [(None, None), (1152, approx(2))])
def test_with_no_sensor_at_all_the_charge_comes_from_the_known_load_or_is_null(
    load_w, delivered_ah
):
    log = Recording(load_w=load_w).hold(20, 13.6, None, mains=True).hold(300, 12.0, None)
    record = log.hold(20, 13.0, None, mains=True).only()
    assert (record.duration_s, record.delivered_ah) == (300, delivered_ah)


def test_parallel_strings_add_up_even_with_one_sensor_gone():
    log = Recording(strings={"a": 2, "b": 2})
    for b_a in (-12, None):
        strings = [make_string([12.0] * 2, -12), make_string([12.0] * 2, b_a, name="b")]
        log.hold(150, None, None, strings=strings)
    record = log.recorder.finish()
    assert record.delivered_ah == approx(2, abs=0.01)
    assert [(jar.string, jar.jar) for jar in record.jars] == [(s, j) for s in "ab" for j in (1, 2)]


@pytest.mark.failure(8, 20)
def test_totals_survive_a_restart_and_a_step_of_the_clock():
    log = Recording().floats().hold(100, [12, 11.1, 12, 12], -24).restart()
    log.time_s += 200
    record = log.hold(300, 11.8, -24, time=datetime(2026, 2, 15, tzinfo=UTC)).floats().only()
    assert (record.duration_s, record.delivered_ah, record.started_at) == (600, approx(4), NOON)
    assert (record.jars[1].lowest_v, record.unmeasured_s) == (11.1, 201)


def test_totals_of_another_arrangement_are_dropped():
    assert Recording().hold(100, 12.0, -24).restart(make_spec(6)).recorder.current() is None


def test_the_id_is_safe_whatever_the_cabinet_is_called():
    log = Recording()
    log.recorder = DischargeRecorder(log.spec.model_copy(update={"name": "../<b> ü"}))
    assert re.fullmatch(r"[\w-]+", log.hold(9, 12.0, -24, time=None).recorder.finish().id, re.A)


def test_curves_stay_small_and_keep_the_knee_and_the_minimum():
    log = Recording(40)
    tracemalloc.start()
    for step in range(1500):
        log.hold(24, 12.6 - step / 1500 - 1.2 * (step == 700), -1.2, every_s=24)
    for second in range(60):
        log.hold(1, [11.6] * 39 + [11.6 - (second / 60) ** 2], -1.2)
    held = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/discharges/*")])
    tracemalloc.stop()
    curves = log.recorder.finish().curves
    last_jar = list(zip(curves.elapsed_s, curves.strings[0].jar_v[39], strict=True))
    assert 10_000 < sum(trace.size for trace in held.traces) < 150_000
    assert sum(at_s > 35_976 for at_s, _ in last_jar) >= 12
    assert last_jar[-1][1] == approx(10.633, abs=0.001)
    assert min(v for at_s, v in last_jar if at_s < 30_000) == approx(10.933, abs=0.001)


def test_a_restless_load_still_leaves_points_all_along():
    log = Recording()
    for _ in range(1000):
        log.hold(2, 12.2, -5).hold(2, 11.7, -30)
    elapsed_s = log.recorder.finish().curves.elapsed_s
    assert len(elapsed_s) <= 320
    assert max(b - a for a, b in pairwise(elapsed_s)) < 100


def records_of(name, capacity_ah, columns, volts, amps):
    with data_file(name).open() as file:
        rows = sorted([row[c] for c in columns] for row in csv.DictReader(file) if row[columns[1]])
    log = Recording(1, profile={"capacity_ah": capacity_ah})
    for time, voltage, current in rows:
        log.time_s = datetime.fromisoformat(time).timestamp() - 1
        log.hold(1, float(voltage) * volts, float(current) * amps, mains=None)
    return [record for record in (*log.records, log.recorder.finish()) if record]


@pytest.mark.parametrize(
    ("name", "delivered_ah", "at_cutoff_ah"),
    [
        ("discharge-3.0a", [19.8], [19.4]),
        ("discharge-2.5a", [19.9], [19.3]),
        ("discharge-2.0a", [19.7], [19.2]),
        ("three-cycles", [19.8, 19.9, 19.7], [19.4, 19.3, 19.2]),
    ],
)
def test_measured_discharges_logged_minutes_apart(name, delivered_ah, at_cutoff_ah):
    records = records_of(f"bboxx-17ah/{name}.csv", 17, ("time", "voltage", "current"), 1, -1)
    assert [record.delivered_ah for record in records] == approx(delivered_ah, abs=0.1)
    assert [record.cutoff.delivered_ah for record in records] == approx(at_cutoff_ah, abs=0.1)
    assert not any(record.unmeasured_s for record in records)


@pytest.mark.slow
@pytest.mark.parametrize("capacity_ah", [7, 50])
def test_a_measured_charger_that_flickers_has_two_discharges(capacity_ah):
    columns = ("timestamp", "batteryVoltage", "batteryMilliAmps")
    assert len(records_of("libresolar/bench.csv", capacity_ah, columns, 1e-3, 1e-3)) == 2
