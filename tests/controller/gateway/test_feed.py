"""When a cabinet is live, and what its points show when it is not."""

import pytest
from pytest import approx

from jarwatch_controller.gateway.feed import STATE_VALID_S
from jarwatch_schemas.messages import Presence
from tests.support.bad_input import JUNK
from tests.support.bench import Bench
from tests.support.frames import make_frame, make_string
from tests.support.gateway import Fed, alarm, make_site, state

ONLINE, STALE, OFFLINE, NO_CONTROLLER, NO_BROKER = 1, 2, 3, 4, 5
NONE, INFO, WARNING, CRITICAL = 1, 2, 3, 4


def frame(uptime_s, first_v=13.5, **fields):
    strings = [
        make_string([first_v, 13.5, 13.5, 13.5], 0.1, name="a"),
        make_string([13.6, 13.6, 13.4, 13.4], 0.2, name="b"),
    ]
    return make_frame(uptime_s, strings=strings, mains=True, **fields)


def known(fed):
    return {name: value for name, value in fed.values().items() if value is not None}


def presence(fed, online):
    fed.send("presence", Presence(instance="c1", online=online), "_controller")


@pytest.fixture
def fed():
    fed = Fed()
    fed.send("telemetry", frame(1))
    fed.send("state", state(voltage_v=54.0, seq=1))
    return fed


def test_a_live_cabinet_shows_its_state_and_its_frame(fed):
    expected = {"status": ONLINE, "live": 1, "trouble": 0, "severity": NONE, "voltage_v": 54.0}
    expected |= {"b.current_a": 0.2, "b.jar3.voltage_v": 13.4, "alarm.on_battery": 0}
    assert known(fed).items() >= expected.items()
    assert fed.values()["runtime_s"] is None


@pytest.mark.parametrize(
    ("happens", "status", "severity"),
    [
        (lambda fed: fed.send("state", state(status="stale", soc_pct=100)), STALE, WARNING),
        (lambda fed: fed.send("state", state(status="offline")), OFFLINE, CRITICAL),
        (lambda fed: fed.wait(STATE_VALID_S + 0.1), NO_CONTROLLER, CRITICAL),
        (lambda fed: presence(fed, online=False), NO_CONTROLLER, CRITICAL),
        (lambda fed: fed.send("state", state(), retained=True), NO_CONTROLLER, CRITICAL),
        (lambda fed: fed.wait(0.1, connected=False), NO_BROKER, CRITICAL),
    ],
)
def test_without_live_data_no_point_reads_as_healthy(fed, happens, status, severity):
    happens(fed)
    expected = {"map_version": 1, "status": status, "live": 0, "trouble": 1, "severity": severity}
    assert known(fed) == expected


def test_nothing_is_healthy_before_the_first_message():
    assert known(Fed()).items() >= {"status": NO_BROKER, "trouble": 1}.items()


def test_a_state_is_valid_up_to_its_limit_and_the_heartbeat_counts(fed):
    before = fed.values()["heartbeat"]
    fed.wait(STATE_VALID_S)
    assert (fed.values()["status"], fed.values()["heartbeat"]) == (ONLINE, before + STATE_VALID_S)


def test_a_state_does_not_count_until_the_controller_is_back(fed):
    presence(fed, online=False)
    fed.send("state", state())
    assert fed.values()["status"] == NO_CONTROLLER
    presence(fed, online=True)
    assert fed.values()["status"] == ONLINE


def test_a_raised_alarm_stays_raised_when_the_data_stops(fed):
    fed.send("state", state(alarm("jar_hot", "b", 2)))
    fed.wait(1, connected=False)
    assert (fed.values()["alarm.jar_hot"], fed.values()["alarm.weak_jar"]) == (1, None)


def test_an_alarm_shows_on_its_own_jar_and_string_alone(fed):
    fed.send("state", state(alarm("weak_jar", "b", 2), alarm("ripple_current", "a")))
    values = fed.values()
    assert {name for name in values if name.endswith("replace") and values[name]} == {
        "replace",
        "b.jar2.replace",
    }
    assert {n: v for n, v in values.items() if n.endswith("severity") and v != NONE} == {
        "severity": WARNING,
        "a.severity": INFO,
        "b.severity": WARNING,
        "b.jar2.severity": WARNING,
    }


def test_an_alarm_of_a_newer_controller_is_counted(fed):
    fed.send("state", state(alarm("not_yet_invented", severity="critical")))
    assert known(fed).items() >= {"trouble": 1, "severity": CRITICAL, "alarm_count": 1}.items()


def test_jars_become_unknown_when_the_controller_has_frames_that_the_gateway_lacks(fed):
    fed.now_s += 11
    fed.send("state", state(seq=1))
    assert fed.values()["a.jar1.voltage_v"] == 13.5, "a slow publisher's frame is still current"
    fed.send("state", state(seq=12))
    assert (fed.values()["live"], fed.values()["a.jar1.voltage_v"]) == (1, None)


def test_late_and_retained_frames_are_ignored_and_a_restart_is_followed(fed):
    fed.send("telemetry", frame(5, 13.45))
    fed.send("telemetry", frame(4, 13.3))
    fed.send("telemetry", frame(6, 13.3), retained=True)
    assert fed.values()["a.jar1.voltage_v"] == 13.45
    fed.send("telemetry", frame(0, 13.4, boot_id="b2"))
    assert fed.values()["a.jar1.voltage_v"] == 13.4


def test_an_absurd_seq_does_not_block_later_frames_for_long(fed):
    fed.send("telemetry", frame(2, seq=2**62))
    fed.now_s += 11
    fed.send("telemetry", frame(13, 13.4))
    assert fed.values()["a.jar1.voltage_v"] == 13.4


@pytest.mark.parametrize("reads_v", [0.0, 900.0, None])
def test_a_faulty_measurement_is_not_served(fed, reads_v):
    strings = [make_string([reads_v, 13.5, 13.5, 13.5], 0.1, voltage_v=54.0)]
    for uptime_s in range(2, 8):
        fed.send("telemetry", make_frame(uptime_s, strings=strings, mains=True))
    values = fed.values()
    assert (values["a.jar1.voltage_v"], values["a.jar2.voltage_v"]) == (None, 13.5)
    assert values["b.jar1.voltage_v"] is None, "the frame has no such string"


def test_a_monitors_resistance_and_a_upss_load_are_served(fed):
    fed.send(
        "telemetry",
        b"""{"boot_id": "b1", "seq": 2, "uptime_s": 2,
             "strings": [{"id": "b", "jar_mohm": [5.1, NaN], "link_mohm": [0.2]}]}""",
    )
    fed.send("state", state(ups={"load_pct": 31, "load_w": 280}))
    jars = {name: value for name, value in known(fed).items() if name.endswith("_mohm")}
    assert jars == {"b.jar1.monitor_mohm": 5.1, "b.jar1.link_mohm": 0.2}
    assert (fed.values()["load_pct"], fed.values()["load_w"]) == (31, 280)


def test_the_resistance_that_the_controller_measures_is_served():
    site = make_site({"ups1": {"charge_mode": "four_state"}})
    fed, bench = Fed(site), Bench(site.cabinet("ups1"), load_w=1000)

    def served():
        bench.run(6)
        fed.send("state", bench.state)
        return [fed.values()[f"a.jar{jar}.resistance_mohm"] for jar in (1, 2, 3, 4)]

    bench.plant.jar("a", 3).resistance_factor = 2
    assert served() == [None] * 4
    assert b"resistance_mohm" not in bench.state.encode()
    for mains in (False, True):
        bench.run(90)
        bench.plant.mains = mains
    measured = served()
    report = bench.cabinet.logic.monitor.health.report()
    assert measured == approx([jar.resistance_mohm for jar in report.jars], abs=0.01)
    assert measured[2] > 1.2 * measured[0]
    bench.restart_controller()
    assert served() == approx(measured, rel=0.1)
    bench.command("replace_jar", string="a", jar=3)
    assert [mohm is None for mohm in served()] == [False, False, True, False]


def test_each_battery_of_a_bank_shows_its_role_and_charge():
    fed = Fed(make_site({"ups1": {"strings": {"1": 1, "2": 1}}}))
    fed.send("state", state(bank={1: "load", 2: "isolated"}, bank_soc_pct={1: 80, 2: None}))
    shown = {name: value for name, value in known(fed).items() if "bank_" in name[:7]}
    assert shown == {"1.bank_role": 1, "2.bank_role": 4, "1.bank_soc_pct": 80}


def test_a_test_that_ended_before_the_gateway_started_is_served(fed):
    assert fed.values()["last_test"] is None
    fed.send("state", state(last_test={"time": 0, "result": "failed", "message": "Jar 2 fell"}))
    assert fed.values()["last_test"] == 2


@pytest.mark.parametrize(
    ("jar_c", "ambient_c", "served_c"),
    [
        ([None, 24, 24, 26], 21, (26, 24)),
        ([None] * 4, 21, (21, 21)),
        ([None] * 4, None, (None, None)),
    ],
)
def test_a_failed_probes_last_value_is_not_served(jar_c, ambient_c, served_c):
    fed = Fed(make_site({"ups1": {}}))
    fed.send("state", state(temperature_c=30))
    for uptime_s, probes_c in enumerate([[30, 24, 24, 26], jar_c], 1):
        string = make_string([13.5] * 4, 0.1).model_copy(update={"jar_c": probes_c})
        fed.send("telemetry", make_frame(uptime_s, strings=[string], ambient_c=ambient_c))
    assert (fed.values()["temperature_c"], fed.values()["a.temperature_c"]) == served_c


def test_an_error_in_one_protocol_does_not_stop_the_feed(fed, caplog):
    fed.feed.listeners.append(lambda name, snapshot: 1 / 0)
    fed.wait(1, connected=False)
    assert (fed.values()["status"], "ZeroDivisionError" in caplog.text) == (NO_BROKER, True)


def test_bad_messages_change_nothing(fed, caplog):
    before = fed.values()
    for payload in JUNK:
        for leaf in ("state", "telemetry"):
            fed.send(leaf, payload)
        fed.send("presence", payload, "_controller")
    fed.send("state", state(power="battery"), "no-such-cabinet")
    assert fed.values() == before
    assert "software error" not in caplog.text
    assert len(caplog.records) <= 5
