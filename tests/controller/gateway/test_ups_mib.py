"""RFC 1628's variables, alarm table and traps, from snapshots."""

from datetime import UTC, datetime, timedelta

import pytest

from jarwatch_controller.gateway.alarm_numbers import ALARM_NUMBERS
from jarwatch_controller.gateway.snapshot import DataStatus, Snapshot
from jarwatch_controller.gateway.snmp.ups_mib import SHOWN_AS, Ups
from jarwatch_protection.frame_check import check_frame
from jarwatch_schemas.alarms import ALARMS
from tests.support.frames import make_frame, make_spec
from tests.support.gateway import alarm, state

UPS = (1, 3, 6, 1, 2, 1, 33, 1)
ROOT = (1, 3, 6, 1, 4, 1, 32473, 1)
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
PASSED = {"time": NOON, "result": "passed", "message": "Test passed"}
ON_BATTERY, TEST, ADDED, REMOVED = 1, 2, 3, 4


def live(time_s, *alarms, **fields):
    return Snapshot(time_s, DataStatus.ONLINE, state(*alarms, **fields))


def traps(ups, snapshot):
    """Each trap's number, and the last number of the alarm that it names."""
    return [
        (
            trap.oid[-1],
            *(value[-1] for oid, value in trap.variables.items() if oid[8:12] == (6, 2, 1, 2)),
        )
        for trap in ups.follow(snapshot)
    ]


def group(ups, *prefix):
    found = ups.variables().items()
    return {oid[8 + len(prefix) :]: v for oid, v in found if oid[: 8 + len(prefix)] == UPS + prefix}


@pytest.fixture
def ups():
    ups = Ups(make_spec(), None)
    assert traps(ups, live(1)) == []
    return ups


def test_the_battery_group_has_the_rfcs_scales(ups):
    since = alarm("on_battery", since=NOON - timedelta(seconds=95))
    measured = {"voltage_v": 47.96, "current_a": -20.5, "soc_pct": 61.2}
    load = {"load_pct": 31.4, "load_w": 880}
    shown = live(2, since, power="battery", time=NOON, runtime_s=659, ups=load, **measured)
    frame = make_frame(1, strings=[], ambient_c=24.6)
    ups.follow(shown._replace(reading=check_frame(make_spec(), frame, 1, None, None)))
    assert list(group(ups, 2).values()) == [2, 95, 10, 61, 480, -205, 25]
    assert group(ups, 4) == {(1, 0): 5, (3, 0): 1, (4, 1, 4, 1): 880, (4, 1, 5, 1): 31}
    assert group(ups, 9) == {(7, 0): 2}


def test_an_unknown_value_is_left_out_and_the_last_minute_reads_as_one(ups):
    ups.follow(live(2, runtime_s=5, voltage_v=48))
    assert group(ups, 2) == {(1, 0): 2, (2, 0): 0, (3, 0): 1, (5, 0): 480}


@pytest.mark.parametrize(
    ("measured", "status"),
    [({}, 1), ({"voltage_v": 54}, 2), ({"lowest_jar_v": 13.5}, 2), ({"ups": {"load_pct": 9}}, 2)],
)
def test_a_battery_that_nothing_measures_is_unknown_and_not_normal(ups, measured, status):
    ups.follow(live(2, soc_pct=100, **measured))
    assert group(ups, 2, 1) == {(0,): status}


@pytest.mark.parametrize(
    ("by", "status", "alarms"), [("edge", 4, {14, 4}), ("command", 2, {14, 11})]
)
def test_a_disconnect_by_command_is_not_a_depleted_battery(ups, by, status, alarms):
    cause = {"by": by, "reason": ""}
    off = live(2, alarm("load_disconnected"), supply="disconnected", cause=cause, voltage_v=50)
    sent = traps(ups, off)
    assert {number for _, number in sent} == alarms
    assert (group(ups, 2)[1, 0], group(ups, 4)[1, 0]) == (status, 2)


def test_on_battery_has_its_own_trap_which_repeats_each_minute(ups):
    sent = [traps(ups, live(time_s, power="battery")) for time_s in (10, 69, 70)]
    assert sent == [[(ON_BATTERY,)], [], [(ON_BATTERY,)]]
    assert traps(ups, live(71)) == [(REMOVED, 2)]
    assert traps(ups, live(72, power="battery")) == [(ON_BATTERY,)]


def test_alarms_of_one_kind_share_a_row_that_keeps_its_id_and_time(ups):
    assert traps(ups, live(5, alarm("weak_jar", "a", 1))) == [(ADDED, 1)]
    table = group(ups, 6)
    [row] = {oid[-1] for oid in table if oid[0] == 2}
    assert table == {(1, 0): 1, (2, 1, 2, row): (*UPS, 6, 3, 1), (2, 1, 3, row): 500}
    assert traps(ups, live(6, alarm("shorted_cell", "a", 2))) == []
    assert group(ups, 6) == table
    assert traps(ups, live(7)) == [(REMOVED, 1)]
    ups.follow(live(8, alarm("weak_jar", "a", 1)))
    assert (2, 1, 2, row + 1) in group(ups, 6)


def test_any_other_warning_is_a_general_fault_or_has_the_sites_own_name(ups):
    alarms = alarm("bus_fault"), alarm("equalize_advised"), alarm("newer", severity="warning")
    assert traps(ups, live(2, *alarms)) == [(ADDED, 18)]
    own, general = Ups(make_spec(), ROOT).follow(live(2, *alarms))
    assert list(own.variables.values())[1:] == [
        (*ROOT, 4, ALARM_NUMBERS["bus_fault"]),
        "bus_fault; equalize_advised; newer",
        "ups1",
    ]
    assert (*UPS, 6, 3, 18) in general.variables.values()


def test_no_alarm_is_removed_while_the_data_is_missing(ups):
    ups.follow(live(2, alarm("jar_hot")))
    assert traps(ups, Snapshot(3, DataStatus.OFFLINE)) == [(ADDED, 20)]
    assert (group(ups, 2), group(ups, 4), group(ups, 6)[1, 0]) == ({(1, 0): 1}, {(1, 0): 1}, 2)
    assert sorted(traps(ups, live(4))) == [(REMOVED, 5), (REMOVED, 20)]


def test_a_start_sends_no_trap_unless_the_data_stays_away():
    ups = Ups(make_spec(), None)
    assert (traps(ups, Snapshot(14.9)), group(ups, 6)[1, 0]) == ([], 1)
    assert traps(ups, Snapshot(15)) == [(ADDED, 20)]


def test_a_test_shows_while_it_runs_and_sends_one_trap_when_it_ends(ups):
    assert group(ups, 7) == {(3, 0): 6}
    assert (traps(ups, live(2, testing=True)), group(ups, 7)) == ([], {(3, 0): 5})
    ended = live(8, last_test=PASSED)
    [trap] = ups.follow(ended)
    assert trap.oid[-1] == TEST
    assert list(trap.variables.values())[2:] == [1, "Test passed", 200, 600, "ups1"]
    assert ups.follow(ended) == []


def test_a_test_from_before_the_start_is_shown_and_not_announced():
    ups = Ups(make_spec(), None)
    assert traps(ups, live(1, last_test=PASSED)) == []
    assert list(group(ups, 7).values())[2:] == [1, "Test passed", 0, 0]


def test_a_test_that_ends_while_the_broker_is_away_is_announced_later(ups):
    ups.follow(live(2, testing=True))
    ups.follow(Snapshot(3, DataStatus.NO_BROKER, state(testing=True)))
    assert (TEST,) in traps(ups, live(40, last_test=PASSED))


def test_only_alarms_that_exist_are_mapped():
    assert SHOWN_AS.keys() <= ALARMS.keys()
