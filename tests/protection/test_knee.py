"""A jar's two measurements disagree, and the lower one is under the cutoff."""

import math

import pytest

from tests.protection.test_frame_check import watched
from tests.support.frames import make_frame


def noise_v(t):
    return 0.001 * (t % 3 - 1)


@pytest.mark.parametrize("faulty", ["jar", "string"])
@pytest.mark.parametrize(("first_c", "trips"), [(0.5, False), (1.5, True)])
def test_a_fall_that_a_rising_load_explains_is_no_knee(faulty, first_c, trips):
    """One channel reads 2 V too low. Then the jars fall 0.7 V, while the load rises to 1.5 C."""

    def frame(t):
        along, error_v = max(t - 100, 0) / 60, 2.0 * min(t / 90, 1)
        true_v = 11.6 - 0.0005 * t - 0.7 * along
        jar_v = [true_v - error_v * (faulty == "jar"), true_v, true_v, true_v]
        string_v = 4 * true_v - error_v * (faulty == "string")
        current_a = -24 * (first_c + (1.5 - first_c) * along)
        return make_frame(t, jar_v, current_a, voltage_v=string_v, mains=False)

    assert (watched([frame(t) for t in range(160)])[1] is not None) is trips


def falling(jars, shown_by, fall_v, seconds):
    """At 2 C the jars stay at 11.6 V, but these channels show the first one falling."""
    for t in range(seconds):
        jar_v = [11.6 + noise_v(t + jar) for jar in range(jars)]
        jar_v[0] -= fall_v(t) * ("jar" in shown_by)
        string_v = 11.6 * jars + noise_v(t) - fall_v(t) * ("string" in shown_by)
        yield make_frame(t, jar_v, -48.0, voltage_v=string_v, mains=False)


@pytest.mark.parametrize("jars", [1, 2, 4])
@pytest.mark.parametrize("shown_by", [{"jar"}, {"string"}, {"jar", "string"}])
@pytest.mark.parametrize(("from_s", "v_per_s"), [(0, 0.004), (60, 0.04)])
def test_a_straight_fall_beside_flat_voltages_trips_only_if_both_measurements_show_it(
    jars, shown_by, from_s, v_per_s
):
    seconds = from_s + round(1.6 / v_per_s)
    frames = list(falling(jars, shown_by, lambda t: v_per_s * max(t - from_s, 0), seconds))
    assert (watched(frames)[1] is not None) is (len(shown_by) == 2)


@pytest.mark.parametrize("jars", [1, 2, 4])
def test_a_knee_behind_a_stuck_channel_that_shows_noise_trips_in_time(jars):
    def tripped_s(*shown_by):
        return watched(list(falling(jars, shown_by, lambda t: 1.4 * math.exp(t / 30 - 5), 160)))[1]

    assert 153 <= tripped_s("jar", "string") <= tripped_s("string") <= 155


def test_with_no_current_reading_no_charge_is_counted_and_so_a_drift_is_no_knee():
    frames = list(falling(4, {"string"}, lambda t: 0.02 * t, 160))
    for frame in frames[40:]:
        frame.strings[0] = frame.strings[0].model_copy(update={"current_a": None})
    reading, tripped_s = watched(frames)
    assert reading.strings[0].worst_v < 9.0
    assert tripped_s is None
