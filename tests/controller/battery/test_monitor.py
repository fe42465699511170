import pytest

from jarwatch_controller.battery.monitor import Monitor
from tests.support.frames import make_frame, make_spec


@pytest.mark.parametrize(
    ("own_v", "second_v", "current_a", "conflict"),
    [
        (11.5, 10.1, -48.0, True),
        (10.1, 11.5, -48.0, True),
        (11.5, 10.3, -48.0, False),
        (10.1, 9.0, -48.0, False),
        (11.5, 9.0, 2.0, False),
    ],
    ids=["the string's", "the jar's", "neither", "both", "on mains"],
)
def test_a_conflict_is_reported_while_only_one_measurement_is_under_the_cutoff(
    own_v, second_v, current_a, conflict
):
    """Jar 2's measurements move to these voltages, and then stay. The cutoff at 2 C is 10.2 V."""
    monitor = Monitor(make_spec())
    for t in range(80):
        along, good_v = min(t / 50, 1), 11.5 + 0.001 * (t % 2)
        jar_v = [good_v, good_v + along * (own_v - 11.5), good_v, good_v]
        string_v = 4 * good_v + along * (second_v - 11.5)
        frame = make_frame(t, jar_v, current_a, voltage_v=string_v, mains=current_a > 0)
        seen = monitor.observe(frame, t)
    found = [finding.string for finding in seen.findings if finding.code == "sensor_conflict"]
    assert found == (["a"] if conflict else [])
    assert seen.cutoff.at_cutoff is (max(own_v, second_v) < 10.2)
