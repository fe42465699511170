import pytest

from jarwatch_protection.power_source import Lowering, SelfTest
from tests.support.frames import make_frame, make_spec, readings

FLOAT, REST = (13.6, 0.02, True), (12.8, 0.0, True)
TEST, OUTAGE = (12.0, -24.0, True), (12.0, -24.0, False)


@pytest.mark.parametrize(
    ("time_s", "mains", "explains", "excuses"),
    [
        (110, True, True, True),
        (111, True, False, False),
        (110, None, True, False),
        (100, False, False, False),
    ],
)
def test_a_lowered_charger_counts_for_10_s_and_never_without_mains(
    time_s, mains, explains, excuses
):
    lowering = Lowering()
    assert not lowering.explains(0, True)
    lowering.note(100)
    assert (lowering.explains(time_s, mains), lowering.excuses(time_s, mains)) == (
        explains,
        excuses,
    )


@pytest.mark.failure(36)
@pytest.mark.parametrize(
    ("steps", "running"),
    [
        ([FLOAT, TEST], True),
        ([FLOAT, REST, TEST], True),
        ([FLOAT, *[TEST] * 70], True),
        ([FLOAT, *[TEST] * 71], False),
        ([REST, TEST], False),
        ([FLOAT, OUTAGE], False),
        ([FLOAT, TEST, OUTAGE, TEST], False),
        ([FLOAT, TEST, REST, TEST], False),
        ([FLOAT, TEST, FLOAT], False),
        ([FLOAT, TEST, FLOAT, TEST], True),
    ],
)
def test_a_self_test_is_a_short_discharge_from_float_with_mains(steps, running):
    spec, test = make_spec(), SelfTest()
    frames = [make_frame(t, [v] * 4, a, mains=mains) for t, (v, a, mains) in enumerate(steps)]
    for reading in readings(spec, frames):
        test = test.then(reading, spec)
    assert test.running is running
