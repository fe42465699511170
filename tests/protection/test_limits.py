import pytest

from jarwatch_protection.limits import (
    charge_current_c,
    charge_v_per_cell,
    cutoff_v_per_cell,
    deadband_a,
)
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.profile import Profile
from tests.support.frames import make_spec

PROFILE = Profile(cells=6, capacity_ah=24)


@pytest.mark.parametrize(
    ("rate_c", "temperature_c", "expected_v"),
    [
        (0.0, 25, 1.90),
        (0.02, 25, 1.86),
        (0.1, 25, 1.815),  # half-way from 0.05 to 0.2 on a logarithmic scale
        (2.0, 25, 1.70),
        (9.0, 25, 1.65),
        (2.0, 35, 1.72),
        (2.0, 5, 1.66),
        (2.0, 100, 1.75),
        (2.0, None, 1.70),
        (None, 25, 1.73),
    ],
)
def test_the_cutoff_follows_load_and_temperature(rate_c, temperature_c, expected_v):
    assert cutoff_v_per_cell(PROFILE, rate_c, temperature_c) == pytest.approx(expected_v)


@pytest.mark.parametrize(
    ("stage", "temperature_c", "expected_v"),
    [
        (Stage.FLOAT, 25, 2.27),
        (Stage.FLOAT, 35, 2.24),
        (Stage.FLOAT, 60, 2.21),
        (Stage.OVERCHARGE, 15, 2.43),
        (Stage.OVERCHARGE, -30, 2.50),
        (Stage.OVERCHARGE, None, 2.40),
    ],
)
def test_charge_voltages_are_compensated_within_bounds(stage, temperature_c, expected_v):
    assert charge_v_per_cell(PROFILE, stage, temperature_c) == pytest.approx(expected_v)


@pytest.mark.parametrize(("equalize_v", "expected_v"), [(2.45, 2.45), (None, 2.40)])
def test_equalizing_is_at_the_absorption_voltage_unless_it_has_its_own(equalize_v, expected_v):
    profile = make_spec(profile={"equalize_v_per_cell": equalize_v}).profile
    assert charge_v_per_cell(profile, Stage.EQUALIZE, 25.0) == expected_v


@pytest.mark.parametrize(
    ("stage", "rate_c"), [(Stage.OFF, 0.0), (Stage.TRICKLE, 0.01), (Stage.FLOAT, 0.1)]
)
def test_each_stage_has_a_current_limit(stage, rate_c):
    assert charge_current_c(make_spec().profile, stage) == rate_c


@pytest.mark.parametrize(
    ("capacity_ah", "setting_a", "expected_a"),
    [(24, None, 0.15), (2, None, 0.06), (200, None, 0.6), (24, 0.0, 0.0), (24, 2.0, 2.0)],
)
def test_the_deadband_suits_the_jar_unless_it_is_set(capacity_ah, setting_a, expected_a):
    spec = make_spec(profile={"capacity_ah": capacity_ah}, current_deadband_a=setting_a)
    assert deadband_a(spec) == pytest.approx(expected_a)
