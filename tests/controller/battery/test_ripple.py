"""The figures of the white paper on ripple heating, and how measured ripple is judged."""

import pytest
from pytest import approx

from jarwatch_controller.battery import ripple
from jarwatch_schemas.messages import Ripple
from jarwatch_schemas.profile import Profile
from tests.support.health_frames import HealthBench

UPS12_490 = {"capacity_ah": 141, "resistance_mohm": 2.3, "size_mm": (323, 166, 213)}


def test_the_limits_are_half_a_percent_and_a_twentieth():
    assert ripple.voltage_limit_v(540) == approx(2.7)
    assert ripple.current_limit_a(100) == approx(5)


def test_two_volts_on_forty_jars_is_within_the_voltage_limit_and_thrice_the_current_limit():
    current_a = ripple.ripple_current_a(2, 3, jars=40)
    assert ripple.voltage_limit_v(40 * 13.5) > 2
    assert current_a == approx(16.7, abs=0.05)
    assert current_a > 3 * ripple.current_limit_a(100)


def test_the_whole_voltage_limit_drives_22_5_amperes():
    assert ripple.ripple_current_a(ripple.voltage_limit_v(13.5), 3) == approx(22.5)


def test_five_amperes_lose_a_sixteenth_of_a_watt():
    assert ripple.heating_w(5, 2.5) == approx(0.0625)


def test_17_amperes_warm_the_worked_example_as_was_measured():
    area_m2 = ripple.case_area_m2(UPS12_490["size_mm"])
    rise_c = ripple.temperature_rise_c(ripple.heating_w(17, 2.3), area_m2)
    assert area_m2 == approx(0.315, abs=0.001)
    assert rise_c == approx(0.46, abs=0.005)
    assert rise_c == approx(0.44, rel=0.05)
    assert ripple.life_lost_pct(rise_c) == approx(3, abs=0.2)


def test_life_halves_with_ten_degrees_or_loses_a_tenth_with_five_by_the_milder_rule():
    assert ripple.life_lost_pct(10) == approx(50)
    assert ripple.life_lost_pct(20) == approx(75)
    assert ripple.life_lost_pct(5, halving_c=32.9) == approx(10, abs=0.01)


def test_a_bare_nameplate_gets_figures_near_a_real_jar_of_its_size():
    bare = Profile(cells=6, capacity_ah=141)
    assert ripple.jar_resistance_mohm(bare) == approx(2.3, rel=0.15)
    assert ripple.jar_area_m2(bare) == approx(0.315, rel=0.15)


@pytest.mark.parametrize(
    ("voltage_v", "current_a", "verdict", "codes"),
    [
        (0.1, 7.0, "good", set()),
        (0.1, 7.1, "advise", {"ripple_current"}),
        (0.1, 21.1, "advise", {"ripple_current"}),
        (0.1, 21.2, "high", {"ripple_current", "ripple_current_high"}),
        (0.54, 1.0, "good", set()),
        (0.55, 1.0, "high", {"ripple_voltage"}),
    ],
)
def test_ripple_is_advised_from_the_limit_and_alarmed_from_thrice(
    voltage_v, current_a, verdict, codes
):
    measured = Ripple(voltage_rms_v=voltage_v, current_rms_a=current_a)
    cabinet = HealthBench(profile=UPS12_490).hold(120, ripple=measured)
    assert (cabinet.string().ripple.verdict, cabinet.ever) == (verdict, codes)


def test_without_a_current_channel_the_voltage_gives_the_current_and_says_so():
    cabinet = HealthBench(profile=UPS12_490).hold(120, ripple=Ripple(voltage_rms_v=17 * 8 * 0.0023))
    judged = cabinet.string().ripple
    assert judged.current_inferred
    assert (judged.current_rms_a, judged.temperature_rise_c) == approx((17, 0.46), abs=0.005)


def test_a_measurement_is_kept_through_frames_without_one_but_not_for_ever():
    cabinet = HealthBench().hold(60, ripple=Ripple(current_rms_a=2))
    assert cabinet.hold(600).raised == {("ripple_current", None)}
    assert cabinet.hold(600).string().ripple is None


def test_the_inverters_ripple_in_an_outage_is_no_fault():
    assert not HealthBench().hold(600, 12.2, -20, ripple=Ripple(current_rms_a=9)).ever
