import pytest

from jarwatch_protection.limits import charge_v_per_cell, cutoff_v_per_cell
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.profile import Profile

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
