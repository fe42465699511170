import pytest

from jarwatch_protection.frame_check import check_frame
from jarwatch_schemas.messages import BankOutputs, Outputs
from tests.support.bank import bank_spec
from tests.support.frames import make_frame, make_string

SPEC = bank_spec()
PAIR = ["5.load0", "4.load6"]


def load_side(closed, unread=None):
    """Battery n reads 2 V a cell and n hundredths of a volt, and gives n tenths of an ampere."""
    strings = [
        make_string([None], None, name=str(n), voltage_v=None)
        if n == unread
        else make_string([2 * profile.cells + n / 100], -n / 10, name=str(n), voltage_v=None)
        for n, profile in SPEC.bank.profiles.items()
    ]
    outputs = closed and Outputs(bank=BankOutputs(closed=closed))
    reading = check_frame(SPEC, make_frame(0, strings=strings, outputs=outputs), 0, None)
    assert reading.on_battery is None
    return reading.voltage_v, reading.current_a


@pytest.mark.parametrize(
    ("closed", "unread", "expected"),
    [
        (PAIR, None, (12.09, -0.5)),
        (["6.load0"], None, (12.06, -0.6)),
        ([*PAIR, "6.load0"], None, (12.09, -1.1)),
        ([*PAIR, "6.load0"], 4, (12.06, -1.1)),
        ([*PAIR, "6.load0"], 5, (12.06, None)),
        (["5.load0"], None, (None, None)),
        (None, None, (None, None)),
    ],
)
def test_the_load_gets_the_highest_leg_s_voltage_and_each_leg_s_current(closed, unread, expected):
    assert load_side(closed, unread) == pytest.approx(expected)


def test_a_battery_that_rests_beside_a_loaded_one_is_no_open_string():
    def string(n, cells):
        cell_v, current_a = (1.9, -5.0) if n == 5 else (2.12, 0.0)
        return make_string([cell_v * cells], current_a, name=str(n))

    strings = [string(n, profile.cells) for n, profile in SPEC.bank.profiles.items()]
    reading = check_frame(SPEC, make_frame(0, strings=strings), 0, None)
    assert not any(string.is_open for string in reading.strings)
