import pytest
from pytest import approx

from jarwatch_schemas.messages import Stage
from tests.support.health_frames import FLOAT_V, HealthBench
from tests.support.monitored import DAY_S, HOUR_S

SLOW = {"every_s": 900}


def uneven(cabinet, duration_s, **given):
    return cabinet.hold(duration_s, cabinet.but(FLOAT_V, jar3=12.9), **SLOW, **given)


@pytest.mark.parametrize(("jar_v", "raised"), [(13.17, False), (13.11, True), (14.13, True)])
def test_a_jar_that_floats_apart_is_named(jar_v, raised):
    cabinet = HealthBench()
    cabinet.hold(4 * HOUR_S, cabinet.but(FLOAT_V, jar3=jar_v))
    assert (("float_outlier", 3) in cabinet.raised) is raised
    assert cabinet.jar(3).float_offset_v_per_cell == approx((jar_v - FLOAT_V) / 6, abs=0.001)


def test_float_checks_wait_out_a_deep_discharge_even_across_a_restart():
    cabinet = HealthBench().hold(600).hold(1200, 12.0, -24).restart()
    assert not uneven(cabinet, 47 * HOUR_S).ever
    assert cabinet.string().float_state == "recovering"
    assert uneven(cabinet, 5 * HOUR_S).ever == {"float_outlier", "equalize_advised"}


def test_a_blink_of_the_mains_holds_them_off_for_an_hour_or_two_only():
    cabinet = HealthBench().hold(600).hold(3, 12.4, -24, every_s=1)
    assert "float_outlier" in uneven(cabinet, 5 * HOUR_S).ever


def test_an_outage_does_not_clear_an_outlier():
    cabinet = uneven(HealthBench(), 4 * HOUR_S).hold(1200, 12.0, -24)
    assert ("float_outlier", 3) in cabinet.raised


@pytest.mark.parametrize(("cell_v", "raised"), [(2.315, 0), (2.325, 1), (2.225, 0), (2.215, 1)])
def test_a_float_voltage_off_its_target_is_found(cell_v, raised):
    assert HealthBench().hold(600, 6 * cell_v).ever == ({"float_voltage"} if raised else set())


def test_the_target_follows_the_temperature():
    assert HealthBench().hold(600, 6 * 2.33, jar_c=5.0, ambient_c=5.0).ever == {"ambient_low"}


def test_another_makers_boost_is_no_fault_until_it_never_ends():
    cabinet = HealthBench().hold(600).hold(23 * HOUR_S, 14.4, **SLOW)
    assert not cabinet.ever
    assert cabinet.hold(2 * HOUR_S, 14.4, **SLOW).ever == {"float_voltage"}


def test_a_slow_recharge_is_no_fault_but_a_dead_charger_is():
    cabinet = HealthBench().hold(1200, 12.0, -24).hold(20 * HOUR_S, 12.7, 0.48, **SLOW)
    assert not cabinet.ever
    assert cabinet.hold(600, 12.5, 0.0).ever == {"float_voltage"}


def test_with_no_mains_input_a_rest_is_a_fault_only_in_a_battery_known_to_float():
    cabinet = HealthBench().hold(600, 13.0, 0.0, mains=None)
    assert not cabinet.ever
    cabinet.hold(600, mains=None).restart()
    assert cabinet.hold(600, 13.0, 0.0, mains=None).ever == {"float_voltage"}


def test_a_charge_that_was_stopped_on_purpose_is_no_float_fault():
    assert not HealthBench().hold(DAY_S, 12.75, 0.0, stage=Stage.OFF, **SLOW).ever


def test_a_ups_may_rest_its_battery_only_where_the_setting_says_and_for_that_long():
    assert HealthBench().hold(600, 12.8, 0.0).ever == {"float_voltage"}
    cabinet = HealthBench(health={"rest_days": 30}).hold(28 * DAY_S, 12.8, 0.0, every_s=6 * HOUR_S)
    assert (cabinet.ever, cabinet.string().float_state) == (set(), "resting")
    assert cabinet.hold(3 * DAY_S, 12.8, 0.0, every_s=6 * HOUR_S).ever == {"float_voltage"}


def test_a_rest_that_runs_the_battery_down_is_a_fault():
    assert HealthBench(health={"rest_days": 30}).hold(600, 12.4, 0.0).ever == {"float_voltage"}


def test_advice_equalizes_only_where_allowed_and_not_twice_in_a_month():
    assert not uneven(HealthBench(), 4 * HOUR_S).health.equalize_due
    cabinet = uneven(HealthBench(health={"equalize_when_advised": True}), 4 * HOUR_S)
    assert cabinet.health.equalize_due
    cabinet.hold(8 * HOUR_S, 14.4, stage=Stage.EQUALIZE, **SLOW)
    assert not cabinet.raised
    assert not uneven(cabinet, 29 * DAY_S).health.equalize_due
    assert uneven(cabinet, 2 * DAY_S).health.equalize_due


def test_the_schedule_survives_a_restart_and_a_charge_cut_short_is_retried_a_day_later():
    cabinet = HealthBench(health={"equalize_every_days": 3}).hold(2.9 * DAY_S, **SLOW).restart()
    assert not cabinet.health.equalize_due
    assert cabinet.hold(0.2 * DAY_S, **SLOW).health.equalize_due
    cabinet.hold(600, 14.4, stage=Stage.EQUALIZE)
    assert not cabinet.hold(0.9 * DAY_S, **SLOW).health.equalize_due
    assert cabinet.hold(0.2 * DAY_S, **SLOW).health.equalize_due
