"""The demo's scenarios, as an outside MQTT client and a reader of its output see them."""

import re
from itertools import pairwise

import pytest

from tests.support.demo import Demo
from tests.support.observer import Observer
from tests.support.waiting import wait_until

OTHERS = ["ups2", "ups3", "ups4", "ups5", "ups6"]
FLAT_OUT = ("--speed", 10_000)
THE_END = "The scenario has ended"


def changes(states, field):
    values = [state[field] for state in states if state[field] is not None]
    return values[:1] + [after for before, after in pairwise(values) if after != before]


def test_by_default_a_weak_jar_ends_one_discharge_and_the_recharge_begins(tmp_path):
    with Demo(tmp_path) as demo, Observer(demo.mqtt_port, "demo") as seen:
        demo.wait_for("Mains is back. The recharge begins")
        for name in ["ups1", *OTHERS]:
            wait_until(lambda n=name: "bulk" in changes(seen.all("state", n), "stage"), "bulk")
        seen.publish("command/limit_charge_current", {"id": "x", "current_a": 1.5}, "ups3")
        reply = wait_until(lambda: seen.last("reply", "ups3"), "the reply")
        wait_until(lambda: seen.last("telemetry", "ups3")["strings"][0]["current_a"] < 1.6)

    assert (reply["id"], reply["code"]) == ("x", "ok")
    assert seen.actions()[:2] == ["shutdown", "disconnect"]
    assert {(order["string"], order["jar"]) for order in seen.all("shutdown")[:2]} == {("a", 7)}
    codes = [event["code"] for event in seen.all("event")]
    assert codes.index("battery_low") < codes.index("shutdown") < codes.index("disconnect")
    assert "edge_tripped" not in codes
    assert changes(seen.all("state"), "power")[-2:] == ["battery", "mains"]

    frames = seen.all("telemetry")
    weak_v = [frame["strings"][0]["jar_v"][6] for frame in frames]
    assert 10.2 < min(weak_v) < 10.4
    near_the_end = [b["uptime_s"] - a["uptime_s"] for a, b in pairwise(frames) if lowest(b) < 10.6]
    assert 0 < min(near_the_end) <= max(near_the_end) <= 2.6

    assert len(seen.last("telemetry", "ups2")["strings"]) == 2
    for name in OTHERS:
        assert seen.actions(name) == []
        assert changes(seen.all("state", name), "power")[-2:] == ["battery", "mains"]
        raised = {e["code"] for e in seen.all("event", name) if e["kind"] == "alarm_raised"}
        assert raised == {"on_battery"}


def lowest(frame):
    return min(frame["strings"][0]["jar_v"])


def event_messages(demo, cabinet, kind):
    return re.findall(rf"^\d\d:\d\d:\d\d \S+ {cabinet} +\w+ +{kind} +(.*)", demo.output(), re.M)


def test_at_any_speed_the_scenario_runs_on_to_float(tmp_path):
    with Demo(tmp_path, "--cabinets", 2, *FLAT_OUT) as demo:
        demo.wait_for(THE_END)
        assert demo.running
    for name in ("ups1", "ups2"):
        stages = [message.partition(":")[0] for message in event_messages(demo, name, "stage")]
        assert stages == ["Float", "Bulk", "Absorption", "Float"]
    shutdown, disconnect, restore = event_messages(demo, "ups1", "order")
    assert shutdown.startswith("Shutdown") and restore.startswith("Restore")
    assert re.match(r"Disconnect: jar 7 of string a is at 10\.[23]", disconnect)
    assert "\x1b" not in demo.output()


def test_a_battery_test_is_not_taken_for_an_outage(tmp_path):
    quiet = ("--scenario", "quiet", "--cabinets", 1, *FLAT_OUT)
    with Demo(tmp_path, *quiet) as demo, Observer(demo.mqtt_port, "demo") as seen:
        wait_until(lambda: (seen.last("telemetry") or {}).get("uptime_s", 0) > 3600, "a full float")
        seen.publish("command/battery_test", {"duration_s": 300}, "ups1")
        demo.wait_for("A discharge ended")
    assert event_messages(demo, "ups1", "test")[-1].startswith("Test passed: the battery gave")
    assert (
        event_messages(demo, "ups1", "power") == event_messages(demo, "ups1", "alarm_raised") == []
    )


def test_a_large_fleet_plays_slower_and_raises_no_false_alarm(tmp_path):
    with Demo(tmp_path, "--cabinets", 50, "--scenario", "quiet", *FLAT_OUT) as demo:
        demo.wait_for(THE_END)
        assert demo.stop() == 0
    assert len(event_messages(demo, r"ups\d+", "stage")) == 50
    assert event_messages(demo, r"ups\d+", "alarm_raised") == []


@pytest.mark.parametrize(
    ("scenario", "alarm", "stage"),
    [
        ("heat", r"Jar 4 of string a is at 4\d\.\d °C$", "Off"),
        ("loose-lead", r"The sense wire between jars 4 and 5 of string a is loose$", "Bulk"),
    ],
)
def test_a_fault_that_is_no_flat_battery_alarms_and_drops_no_load(tmp_path, scenario, alarm, stage):
    with Demo(tmp_path, "--scenario", scenario, "--cabinets", 1, *FLAT_OUT) as demo:
        demo.wait_for(THE_END)
    assert any(re.match(alarm, message) for message in event_messages(demo, "ups1", "alarm_raised"))
    assert event_messages(demo, "ups1", "stage")[1].startswith(stage)
    assert event_messages(demo, "ups1", "order") == []
