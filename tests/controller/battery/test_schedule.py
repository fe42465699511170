from datetime import datetime, timedelta

import pytest
from pydantic import ValidationError

from jarwatch_controller.battery.schedule import next_test_at
from jarwatch_schemas.site.battery_tests import BatteryTests
from tests.support.bench import Bench
from tests.support.frames import make_spec

TUESDAYS = {"weekday": "Tuesday", "hour": 10}
BERLIN = {"time_zone": "Europe/Berlin"}


def at(text):
    return text and datetime.fromisoformat(f"2026-{text}Z")


@pytest.mark.parametrize(
    ("settings", "last", "now", "expected"),
    [
        ({}, None, "03-01T00:00", None),
        (TUESDAYS, None, "03-01T00:00", "03-03T10:00"),
        (TUESDAYS, None, "03-03T10:59", "03-03T10:00"),
        (TUESDAYS, None, "03-03T11:00", "03-10T10:00"),
        (TUESDAYS, "03-03T10:00", "03-03T10:05", "03-10T10:00"),
        (TUESDAYS, "03-03T10:59", "03-10T10:00", "03-10T10:00"),
        (TUESDAYS | {"every_days": 30}, "03-03T10:00", "03-04T00:00", "04-07T10:00"),
        (TUESDAYS | BERLIN, "03-17T09:00", "03-18T00:00", "03-24T09:00"),
        (TUESDAYS | BERLIN, "03-24T09:00", "03-25T00:00", "03-31T08:00"),
        ({"weekday": "sunday", "hour": 2} | BERLIN, None, "03-28T00:00", "03-29T01:00"),
        ({"weekday": "monday"} | BERLIN, None, "03-02T22:59", "03-01T23:00"),
        ({"every_days": 1, "hour": 0}, "03-01T00:30", "03-01T00:40", "03-02T00:00"),
        (TUESDAYS, "12-01T10:00", "03-03T10:05", "03-10T10:00"),
    ],
)
def test_the_next_test_is_in_the_first_window_after_the_interval(settings, last, now, expected):
    assert next_test_at(BatteryTests(**settings), at(now), 0.0, at(last)) == at(expected)


def test_without_a_window_the_interval_is_battery_time_and_the_clock_does_not_matter():
    now, tests = at("03-01T00:00"), BatteryTests(every_days=3)
    assert next_test_at(tests, now, 86_400, at("01-01T00:00")) == now + timedelta(days=2)
    assert next_test_at(BatteryTests(every_days=1e30), now, 0, None) > now


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tests": {"hour": 3}}, "needs every_days or weekday"),
        ({"tests": {"weekday": "monday", "time_zone": "Europe"}}, "no such time zone"),
        ({"tests": {"weekday": "monday"}}, "charge_mode"),
    ],
)
def test_a_schedule_that_cannot_run_is_refused(settings, words):
    with pytest.raises(ValidationError, match=words):
        make_spec(**settings)


@pytest.mark.slow
def test_a_cabinet_tests_once_in_its_window_and_keeps_the_result_across_a_restart():
    bench = Bench(make_spec(charge_mode="four_state", tests=TUESDAYS))
    bench.step()
    assert (bench.state.last_test, bench.state.next_test_at) == (None, at("03-03T10:00"))
    while bench.state.last_test is None and bench.now.wall < at("03-04T00:00"):
        bench.step(5 if bench.state.testing else 300)
    bench.restart_controller()
    bench.run(6 * 3600, dt_s=60)

    assert bench.codes("test") == ["started", "passed"]
    last = bench.state.last_test
    assert last.result == "passed"
    assert at("03-03T10:00") < last.time < at("03-03T10:10")
    assert bench.state.next_test_at == at("03-10T10:00")
    bench.command("battery_test")
    bench.command("abort_test")
    assert bench.state.last_test.result == "aborted"
    bench.command("set_mode", mode="manual")
    assert bench.state.next_test_at is None
