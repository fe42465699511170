import math

import pytest

from tests.support.health_frames import HealthBench
from tests.support.monitored import DAY_S, HOUR_S

RUNAWAY = "thermal_runaway"


@pytest.mark.parametrize(
    ("jar_c", "ambient_c", "raised"),
    [(34.9, 25, False), (35.1, 25, True), (49.9, 45, False), (50.0, 45, True), (35.1, None, True)],
)
def test_the_makers_limits_hold(jar_c, ambient_c, raised):
    cabinet, room_c = HealthBench(), ambient_c or 25.0
    cabinet.hold(600, jar_c=room_c, ambient_c=ambient_c)
    cabinet.hold(120, jar_c=cabinet.but(room_c, jar3=jar_c), ambient_c=ambient_c)
    assert ((RUNAWAY, 3) in cabinet.raised) is raised
    assert (cabinet.jar(3).verdict == "replace") is raised


def cool(cabinet, from_c, to_c, **given):
    """As a large jar does, with a time constant of seven hours."""
    for step in range(144):
        cabinet.hold(600, jar_c=to_c + (from_c - to_c) * math.exp(-step / 42), every_s=600, **given)
    return cabinet


def hard_discharge(cabinet):
    cabinet.hold(600)
    for minute in range(15):
        cabinet.hold(60, 11.5, -70, jar_c=25.0 + minute)
    for minute in range(5):
        cabinet.hold(60, 12.6, 2.4, jar_c=39 + minute / 2)
    return cabinet


def test_the_heat_of_a_hard_discharge_is_no_runaway_even_across_a_restart():
    assert not cool(hard_discharge(HealthBench()).restart(), 41, 25).ever


def test_heat_that_stays_after_a_discharge_is():
    assert RUNAWAY in hard_discharge(HealthBench()).hold(DAY_S, jar_c=41.0, every_s=600).ever


def test_a_room_that_cools_quickly_is_no_runaway():
    cabinet = HealthBench().hold(600, jar_c=36.0, ambient_c=36.0)
    assert cool(cabinet, 36, 18, ambient_c=18.0).ever == {"ambient_high"}


def test_blinks_of_the_mains_do_not_excuse_a_runaway():
    cabinet = HealthBench().hold(600)
    for second in range(0, 3600, 2):
        jar_v, current_a = (13.62, 0.02) if second % 20 else (12.4, -24)
        jar_c = cabinet.but(25.0, jar3=25 + second / 240)
        cabinet.hold(2, jar_v, current_a, every_s=2, jar_c=jar_c)
    assert (RUNAWAY, 3) in cabinet.raised


@pytest.mark.failure(11)
@pytest.mark.parametrize("bad_c", [-39.0, -127.0, -256.0, 85.0, math.nan, None])
def test_a_failed_probe_neither_fakes_a_runaway_nor_hides_one(bad_c):
    cabinet = HealthBench().hold(600)
    cabinet.hold(2 * DAY_S, jar_c=cabinet.but(12.0, jar3=bad_c), ambient_c=12.0, every_s=1800)
    cabinet.hold(600, jar_c=12.0, ambient_c=bad_c)
    assert not cabinet.ever
    cabinet.hold(120, jar_c=cabinet.but(12.0, jar3=30.0), ambient_c=bad_c)
    cabinet.hold(600, jar_c=cabinet.but(12.0, jar3=bad_c), ambient_c=bad_c)
    assert cabinet.raised == {(RUNAWAY, 3)}


def test_a_spike_on_the_rooms_probe_does_not_excuse_a_warm_jar():
    cabinet = HealthBench().hold(600)
    cabinet.hold(600, jar_c=33.0).hold(60, jar_c=33.0, ambient_c=70.0)
    assert RUNAWAY in cabinet.hold(120, jar_c=36.0).ever


def test_jars_that_heat_together_raise_one_alarm():
    cabinet = HealthBench().hold(600).hold(120, jar_c=HealthBench().but(36.0, jar3=36.1))
    assert cabinet.hold(120, jar_c=cabinet.but(36.0, jar5=36.1)).raised == {(RUNAWAY, 3)}


@pytest.mark.parametrize(("current_a", "raised"), [(0.07, False), (0.08, True)])
def test_a_fine_sensor_warns_at_three_times_the_norm(current_a, raised):
    cabinet = HealthBench(current_deadband_a=0.005).hold(600).hold(2 * HOUR_S, current_a=current_a)
    assert ("float_current_high" in cabinet.ever) is raised
    assert cabinet.string().float_current_resolved


@pytest.mark.failure(12)
def test_a_sensors_offset_is_no_float_current_and_the_report_says_what_it_can_see():
    cabinet = HealthBench().hold(600).hold(30 * DAY_S, current_a=0.14, every_s=HOUR_S)
    string = cabinet.string()
    assert (cabinet.ever, string.float_current_resolved) == (set(), False)
    assert cabinet.hold(2 * HOUR_S, current_a=1.02 * string.float_alarm_a).ever == {
        "float_current_high"
    }


def test_a_recharges_tail_is_no_warning_until_it_turns_upwards():
    cabinet = HealthBench().hold(1200, 12.0, -24)
    for current_a in (2.4, 1.2, 0.6, 0.3):
        cabinet.hold(2 * HOUR_S, current_a=current_a)
    assert not cabinet.ever
    assert cabinet.hold(HOUR_S, current_a=1.2).ever == {"float_current_high"}


def test_with_no_probes_a_climbing_current_is_a_runaway_and_a_stuck_sensor_is_not():
    stuck = HealthBench().hold(600, jar_c=None).hold(4 * HOUR_S, current_a=3.0, jar_c=None)
    assert stuck.ever == {"float_current_high"}
    climbing = HealthBench().hold(600, jar_c=None)
    for current_a in (0.2, 0.3, 0.45, 0.7, 1.0):
        climbing.hold(HOUR_S, current_a=current_a, jar_c=None)
    assert (RUNAWAY, None) in climbing.raised
