"""A cabinet's badge, and its place in the fleet."""

import pytest

from jarwatch_controller.console.summary import headline, summarize
from jarwatch_schemas.messages import Alarm, State
from tests.support.frames import make_spec

SPEC = make_spec(10)


def alarm(code, jar=None, **fields):
    place = {"string": "a", "jar": jar} if jar else {}
    severity = SPEC.alarms[code].severity
    return Alarm(code=code, severity=severity, message="", advice="", **place, **fields)


def state(*alarms, **fields):
    usual = {"status": "online", "power": "mains", "stage": "overcharge"}
    return State(alarms=list(alarms), **usual | fields)


@pytest.mark.parametrize(
    ("shown", "level", "text"),
    [
        (state(), "ok", "Absorption"),
        (state(alarm("equalize_advised")), "ok", "Absorption"),
        (state(alarm("weak_jar", 2), alarm("capacity_replace", 7)), "critical", "Replace jar 7"),
        (state(alarm("jar_hot", 3)), "critical", "Jar 3 is too hot"),
        (state(alarm("jar_hot")), "critical", "Too hot"),
        (state(alarm("sense_wiring", 4)), "warning", "Loose sense wire: jar 4"),
        (state(alarm("battery_low", 7), alarm("on_battery")), "critical", "Battery low"),
        (state(alarm("jar_at_cutoff", 7), alarm("load_disconnected")), "critical", "Load off"),
        (state(supply="shutting_down"), "warning", "Shutting down"),
        (state(alarm("capacity_replace", 7), status="stale"), "silent", "Stale data"),
    ],
)
def test_the_badge_names_the_most_severe_alarm_or_else_the_activity(shown, level, text):
    summary = summarize("ups1", shown)
    assert (summary.level, headline(summary, SPEC)) == (level, text)


def test_the_badge_names_the_string_where_there_are_several():
    summary = summarize("ups1", state(alarm("resistance_replace", 7)))
    assert headline(summary, make_spec(strings={"a": 8, "b": 8})) == "Replace jar 7 of string a"


def test_the_fleet_is_in_the_documented_order():
    fleet = {
        "z-dropped": state(alarm("load_disconnected"), supply="disconnected"),
        "y-critical": state(alarm("jar_hot", 1), runtime_s=9000),
        "x-acknowledged": state(alarm("jar_hot", 1, acknowledged=True), runtime_s=60),
        "w-silent": state(status="offline"),
        "v-on-battery": state(alarm("on_battery"), power="battery", runtime_s=9000),
        "u-warning": state(alarm("weak_jar", 1), runtime_s=60),
        "t-short-on-mains": state(runtime_s=600),
        "ups2": state(runtime_s=1250),
        "ups10": state(runtime_s=1210),
        "a-unknown-runtime": state(),
    }
    ranked = sorted(sorted(fleet), key=lambda name: summarize(name, fleet[name]).rank)
    assert ranked == list(fleet)
