import pytest

from jarwatch_protection.policy import (
    Recovery,
    follow_recovery,
    is_on_battery,
    next_action,
    takes_no_more,
)
from jarwatch_schemas.messages import Action, Supply
from tests.support.frames import last_reading, make_frame, make_spec

SPEC = make_spec()
ON, SIGNALLED, OFF = Supply.ON, Supply.SHUTTING_DOWN, Supply.DISCONNECTED
READY = {"load_a": 48.0, "reserve_ah": 2.8, "told_for_s": 120.0, "mains_for_s": 30.0}
"""Just enough of everything for a restore."""


def reading(jar_v=12.8, current_a=2.4, mains=True, dt_s=1):
    jars = {"jar_v": [jar_v] * 4, "voltage_v": jar_v and 4 * jar_v}
    return last_reading(
        SPEC, [make_frame(t, current_a=current_a, mains=mains, **jars) for t in (0, dt_s)]
    )


def action(supply, recovery=None, seen=None, spec=SPEC, **holds):
    holds = dict.fromkeys(("at_cutoff", "running_out", "held_by_command"), False) | holds
    return next_action(supply, recovery, seen or reading(), spec, **holds)


@pytest.mark.parametrize("supply", Supply)
def test_the_cutoff_comes_before_everything_else(supply):
    assert action(supply, Recovery(**READY), at_cutoff=True, running_out=True) is Action.DISCONNECT


def test_servers_are_signalled_once_when_the_battery_runs_out():
    assert [action(supply, running_out=True) for supply in (ON, SIGNALLED, OFF)] == [
        Action.SHUTDOWN,
        None,
        None,
    ]
    assert action(ON) is None


@pytest.mark.parametrize(("warning_s", "due_s"), [(120, 120), (0, 30)])
def test_a_commanded_shutdown_disconnects_once_servers_have_had_their_time(warning_s, due_s):
    def held(supply, for_s):
        recovery = Recovery(**READY | {"told_for_s": for_s})
        spec = make_spec(shutdown_lead_s=warning_s)
        return action(supply, recovery, spec=spec, held_by_command=True)

    assert held(SIGNALLED, due_s - 0.1) is None
    assert held(SIGNALLED, due_s) is Action.DISCONNECT
    assert held(OFF, 1e6) is None


@pytest.mark.parametrize(
    ("recovery", "restored"),
    [
        ({}, True),
        ({"mains_for_s": 29.9}, False),
        ({"told_for_s": 119.9}, False),
        ({"reserve_ah": 2.79}, False),
        ({"reserve_ah": 0.0, "mains_for_s": 14_399.0}, False),
        ({"reserve_ah": 0.0, "mains_for_s": 14_400.0}, True),
    ],
)
def test_a_restore_needs_steady_mains_stopped_servers_and_charge(recovery, restored):
    assert action(OFF, Recovery(**READY | recovery)) is (Action.RESTORE if restored else None)


@pytest.mark.parametrize(("mains_for_s", "expected"), [(0.0, None), (0.5, Action.RESTORE)])
def test_no_restore_delay_still_needs_mains(mains_for_s, expected):
    recovery = Recovery(**READY | {"mains_for_s": mains_for_s})
    assert action(OFF, recovery, spec=make_spec(restore_delay_s=0)) is expected


@pytest.mark.parametrize(
    ("jar_v", "current_a", "full"),
    [
        (13.33, 0.47, True),
        (13.31, 0.47, False),
        (13.33, 0.49, False),
        (None, 0.1, False),
        (13.33, None, False),
    ],
)
def test_a_battery_that_takes_no_more_charge_need_not_wait_for_it(jar_v, current_a, full):
    seen = reading(jar_v, current_a)
    assert takes_no_more(seen, SPEC) is full
    assert (action(OFF, Recovery(**READY | {"reserve_ah": 0.0}), seen) is Action.RESTORE) is full


@pytest.mark.parametrize(
    ("current_a", "was", "supply", "expected"),
    [
        (0.0, True, ON, False),
        (0.0, True, OFF, True),
        (0.0, False, OFF, False),
        (None, True, ON, True),
    ],
)
def test_rest_ends_an_outage_only_under_a_running_load(current_a, was, supply, expected):
    assert is_on_battery(reading(12.4, current_a, None), was, supply) is expected


def test_recovery_begins_with_the_load_and_the_charge_for_the_warning_time():
    loaded = reading(11.5, -48.0, False)
    assert follow_recovery(Recovery(**READY), loaded, ON, True, SPEC) is None
    assert follow_recovery(None, loaded, SIGNALLED, True, SPEC) == Recovery(48.0, 1.6, 0.0, 0.0)
    assert follow_recovery(None, reading(), OFF, False, SPEC) == Recovery(24.0, 0.0)


@pytest.mark.parametrize(("told_for_s", "load_a"), [(119.0, 48.0), (120.0, 7.2)])
def test_recovery_keeps_the_highest_load_until_servers_have_stopped(told_for_s, load_a):
    before, peak = Recovery(7.2, 0.2, told_for_s), reading(11.5, -48.0, False)
    assert follow_recovery(before, peak, SIGNALLED, True, SPEC).load_a == load_a


def test_with_no_warning_time_a_restore_needs_only_the_shortest_shutdown():
    spec = make_spec(shutdown_lead_s=0)
    assert action(OFF, Recovery(**READY | {"reserve_ah": 0.5}), spec=spec) is Action.RESTORE
    assert action(OFF, Recovery(**READY | {"reserve_ah": 0.49}), spec=spec) is None


def test_recovery_counts_charge_for_at_most_15_minutes_of_a_silence():
    after = follow_recovery(Recovery(**READY), reading(dt_s=3600), OFF, False, SPEC)
    assert after == Recovery(48.0, pytest.approx(3.4), 3720.0, 3630.0)


def test_a_new_outage_uses_the_reserve_and_restarts_the_wait_for_mains():
    after = follow_recovery(Recovery(**READY), reading(11.5, -48.0, False, 300), OFF, True, SPEC)
    assert after == Recovery(48.0, 0.0, 420.0, 0.0)


def test_an_unknown_current_counts_as_the_fallback_load_and_as_no_charge():
    """One of two parallel strings shows the discharge, and the other has no current reading."""
    seen = reading(11.5, -48.0, False)._replace(current_a=None)
    assert follow_recovery(None, seen, OFF, True, SPEC).load_a == 24.0
    assert follow_recovery(Recovery(**READY), seen, OFF, True, SPEC).reserve_ah == 2.8
