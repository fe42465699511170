import pytest

from jarwatch_controller.battery.charging.uc3906 import size_resistors

PAPER = {
    "bulk_a": 15,
    "holding_a": 0.5,
    "overcharge_v": 14.0,
    "float_v": 13.8,
    "input_v": 15,
    "drop_v": 3,
    "gains": (36, 210),
    "r_c_ohm": 47_000,
}


@pytest.mark.parametrize(
    ("bulk_a", "r_sm_ohm", "r_dd_kohm"),
    [(15, 0.017, 7.2), (13, 0.019, 8.3), (11, 0.023, 9.8), (9, 0.028, 12.0), (7, 0.036, 15.4)],
)
def test_the_published_table_is_reproduced(bulk_a, r_sm_ohm, r_dd_kohm):
    parts = size_resistors(**PAPER | {"bulk_a": bulk_a})
    assert round(parts.r_sm_ohm, 3) == r_sm_ohm
    assert round(parts.r_dd_ohm / 1000, 1) == r_dd_kohm
    assert (parts.r_sh_ohm, parts.r_e_ohm) == pytest.approx((0.05, 5.95))
    assert parts.r_b_ohm == pytest.approx(282_200, rel=0.001)


def test_the_divider_gives_the_chip_its_thresholds():
    parts = size_resistors(**PAPER)
    both_ohm = 1 / (1 / parts.r_c_ohm + 1 / parts.r_d_ohm)
    assert 14.0 * both_ohm / (parts.r_a_ohm + both_ohm) == pytest.approx(0.95 * 2.3)
    assert 13.8 * parts.r_c_ohm / (parts.r_a_ohm + parts.r_c_ohm) == pytest.approx(2.3)


@pytest.mark.parametrize("change", [{"holding_a": 20}, {"overcharge_v": 13}, {"input_v": 12}])
def test_a_charger_that_cannot_work_is_refused(change):
    with pytest.raises(ValueError, match="must"):
        size_resistors(**PAPER | change)
