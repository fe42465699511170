import pytest

from jarwatch_protection.cutoff import CutoffState, follow_cutoff
from tests.support.frames import make_frame, make_spec, make_string, readings

SPEC = make_spec()
GOOD, UNDER = [11.5] * 4, [11.5, 9.0, 11.5, 11.5]


def reached(frames, spec=SPEC):
    state, found = CutoffState(), False
    for reading in readings(spec, frames):
        state = follow_cutoff(state, reading, spec)
        found |= state.at_cutoff
    return found


@pytest.mark.failure(35)
@pytest.mark.parametrize(("good_s", "trips"), [(1, True), (8, True), (11, False)])
def test_time_under_the_cutoff_adds_up_and_leaks_away_at_a_tenth(good_s, trips):
    jars_v = [GOOD] * 10 + ([UNDER] + [GOOD] * good_s) * 20
    assert reached([make_frame(t, v, -48.0, mains=False) for t, v in enumerate(jars_v)]) is trips


def disputed(falls_v_per_s):
    """Jar 3 falls to 10.7 V by its own channel. The string says that it is 0.9 V lower still."""
    frames = []
    for t in range(80):
        jar_v = [11.5 - 0.001 * t] * 4
        jar_v[2] = min(10.7 + falls_v_per_s * (80 - t), jar_v[0])
        string_v = sum(jar_v) - 0.9 * min(t / 50, 1)
        frames.append(make_frame(t, jar_v, -48.0, voltage_v=string_v, mains=False))
    return frames


@pytest.mark.parametrize(("falls_v_per_s", "trips"), [(0.012, True), (0.005, False)])
def test_the_worst_case_counts_only_if_the_valid_voltage_shows_a_knee(falls_v_per_s, trips):
    assert reached(disputed(falls_v_per_s)) is trips


@pytest.mark.parametrize("weak", ["a", "b"])
def test_a_faulty_channel_in_one_string_hides_no_weak_jar_in_another(weak):
    frames = []
    for t, frame in enumerate(disputed(0.012)):
        jar_v = [11.5 - 0.001 * t] * 4
        strings = [
            frame.strings[0].model_copy(update={"id": name})
            if name == weak
            else make_string(jar_v, -48.0, name=name, voltage_v=sum(jar_v) - 0.03 * t)
            for name in "ab"
        ]
        frames.append(make_frame(t, strings=strings, mains=False))
    assert reached(frames, make_spec(strings={"a": 4, "b": 4}))


@pytest.mark.parametrize(("falls_v_per_s", "trips"), [(0.012, True), (0.005, False)])
def test_a_jar_with_no_reading_does_not_hide_the_knee_of_another(falls_v_per_s, trips):
    """Jars 3 and 4 fall alike. So one of them may be twice as low, behind a loose sense wire."""
    frames = []
    for t in range(60):
        good_v = 11.6 - 0.001 * t
        pair_v = min(10.7 + falls_v_per_s * (60 - t), good_v)
        jar_v = [None, good_v, pair_v, pair_v, good_v, good_v]
        frames.append(make_frame(t, jar_v, -48.0, voltage_v=None, mains=False))
    assert reached(frames, make_spec(6)) is trips


@pytest.mark.parametrize(("peers_v", "trips"), [(12.55, False), (12.53, True)])
def test_with_no_mains_input_a_jar_that_sinks_among_resting_peers_does_not_trip(peers_v, trips):
    frames = [make_frame(t, [peers_v, 10.0 - 0.01 * t, peers_v, peers_v]) for t in range(30)]
    assert reached(frames) is trips
