from itertools import pairwise
from statistics import median

import pytest

from jarwatch_controller.battery.rating import peukert_runtime_s, rated_runtime_s
from jarwatch_schemas.profile import Profile, shipped_profiles
from tests.support.gauge import table_errors_pct

UPS_JAR = shipped_profiles()["panasonic-up-pw1245p1"]
NAMEPLATE = Profile(cells=6, capacity_ah=100)


def test_peukerts_law_gives_the_rated_time_at_the_rated_current():
    assert peukert_runtime_s(4, 0.4, 1.3, rated_s=36_000) == pytest.approx(36_000)
    assert peukert_runtime_s(100, 10, 1.3) / 3600 == pytest.approx(8.1225, abs=1e-4)


def test_the_makers_figures_come_back_exactly():
    assert rated_runtime_s(UPS_JAR, power_w=187, end_v_per_cell=1.75) == pytest.approx(900)
    assert rated_runtime_s(UPS_JAR, current_a=23.9, end_v_per_cell=1.60) == pytest.approx(600)


def test_a_duration_left_out_of_the_table_is_found_within_4_percent():
    errors = table_errors_pct(UPS_JAR)
    assert len(errors) == 96
    assert median(errors) <= 4


def test_a_table_in_watts_answers_a_question_in_amperes():
    watts_only = UPS_JAR.model_copy(update={"table": UPS_JAR.table[:5]})
    runtime_s = rated_runtime_s(watts_only, current_a=23.9, end_v_per_cell=1.60)
    assert runtime_s == pytest.approx(600, rel=0.02)


@pytest.mark.parametrize("profile", [NAMEPLATE, *shipped_profiles().values()])
def test_runtime_meets_the_nameplate_and_falls_with_load_and_end_voltage(profile):
    def runtime_s(rate_c, end_v):
        return rated_runtime_s(
            profile, current_a=rate_c * profile.capacity_ah, end_v_per_cell=end_v
        )

    assert runtime_s(0.05, 1.75) == pytest.approx(72_000, rel=0.04)
    by_load = [runtime_s(rate_c, 1.72) for rate_c in (0.005, 0.05, 0.11, 0.5, 1, 3, 8)]
    by_end = [runtime_s(1, end_v) for end_v in (1.5, 1.6, 1.72, 1.8, 1.9, 2.0)]
    assert all(a > b > 0 for series in (by_load, by_end) for a, b in pairwise(series))


def test_a_light_load_cannot_draw_much_more_than_the_nameplate():
    assert rated_runtime_s(NAMEPLATE, current_a=0.1, end_v_per_cell=1.75) * 0.1 / 3600 <= 105


def test_cold_costs_more_at_a_high_rate():
    def at_freezing(current_a):
        load = {"current_a": current_a, "end_v_per_cell": 1.7}
        return rated_runtime_s(NAMEPLATE, **load, temperature_c=0) / rated_runtime_s(
            NAMEPLATE, **load
        )

    assert at_freezing(5) == pytest.approx(0.85)
    assert at_freezing(200) == pytest.approx(0.72)


@pytest.mark.parametrize(
    "load", [{}, {"current_a": 1, "power_w": 1}, {"current_a": 0}, {"power_w": float("nan")}]
)
def test_exactly_one_positive_load_is_needed(load):
    with pytest.raises(ValueError, match=r"either|above zero"):
        rated_runtime_s(NAMEPLATE, **load)
