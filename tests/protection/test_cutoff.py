import pytest

from jarwatch_protection.cutoff import CutoffState, follow_cutoff
from tests.support.frames import make_frame, make_spec, make_string, readings

SPEC = make_spec()
GOOD, UNDER = [11.5] * 4, [11.5, 9.0, 11.5, 11.5]


def states(frames, spec=SPEC):
    found = [CutoffState()]
    for reading in readings(spec, frames):
        found.append(follow_cutoff(found[-1], reading, spec))
    return found[1:]


def reached(frames, spec=SPEC):
    return any(state.at_cutoff for state in states(frames, spec))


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


def loaded(*moments):
    """Frames at 2 C in an outage. A moment is a time, the jars, and any fields that differ."""
    return [
        make_frame(t, jar_v, **{"current_a": -48.0, "mains": False, **dict(*fields)})
        for t, jar_v, *fields in moments
    ]


ON_MAINS = {"current_a": 0.0, "mains": True}
UNREAD = [None] * 4, {"voltage_v": None}


def test_the_weakest_jar_is_under_its_cutoff_at_once_and_at_it_after_the_confirm_time():
    found = states(loaded((0, GOOD), *((t, UNDER) for t in range(1, 5))), make_spec(confirm_s=3))
    assert [state.under for state in found] == [False, True, True, True, True]
    assert [state.at_cutoff for state in found] == [False, False, False, False, True]
    assert found[-1].weakest.describe() == "jar 2 of string a is at 9.00 V (cutoff 10.20 V)"


@pytest.mark.parametrize(
    ("current_a", "mains", "trips"), [(None, None, True), (0.0, None, False), (None, True, False)]
)
def test_an_outage_goes_on_while_nothing_can_show_its_end(current_a, mains, trips):
    later = {"current_a": current_a, "mains": mains}
    assert reached(loaded((0, GOOD), *((t, UNDER, later) for t in range(1, 9)))) is trips


@pytest.mark.parametrize(("meanwhile", "under_s"), [({}, 2.0), (ON_MAINS, None)])
def test_a_frame_with_no_voltages_keeps_the_time_under_the_cutoff_in_an_outage(meanwhile, under_s):
    frames = loaded((0, UNDER), (2, UNDER), (3, UNREAD[0], UNREAD[1] | meanwhile))
    assert states(frames)[-1].under_s == under_s


@pytest.mark.parametrize(("good_s", "under_s"), [(5, 1.5), (29, -0.9), (31, None)])
def test_the_time_leaks_away_by_the_second_and_not_by_the_frame(good_s, under_s):
    frames = loaded((0, UNDER), (2, UNDER), (2 + good_s, GOOD))
    assert states(frames)[-1].under_s == pytest.approx(under_s)


@pytest.mark.parametrize(("after_s", "under_s"), [(0.5, 0.4), (4, 0.9)])
def test_a_second_dip_adds_its_frame_s_time_but_no_more_than_a_second(after_s, under_s):
    frames = loaded((0, UNDER), (1, GOOD), (1 + after_s, UNDER))
    assert states(frames)[-1].under_s == pytest.approx(under_s)


@pytest.mark.parametrize(
    ("before", "after_s", "trips"), [({}, 5.1, True), ({}, 4.9, False), (ON_MAINS, 60, False)]
)
def test_one_slow_frame_is_enough_only_if_the_jar_was_near_its_cutoff_under_load(
    before, after_s, trips
):
    near_v = 11.2 if before else 10.3
    assert reached(loaded((0, [near_v] * 4, before), (after_s, [10.1] * 4))) is trips


@pytest.mark.parametrize(
    ("from_v", "mains", "read", "trips"),
    [
        (10.0, None, True, True),
        (12.4, None, True, False),
        (10.0, True, True, False),
        (10.0, None, False, False),
    ],
    ids=["it trips", "above the cutoff", "on mains", "by the string alone"],
)
def test_a_jar_that_sinks_with_no_sign_of_a_load(from_v, mains, read, trips):
    def frame(t):
        jar_v = [12.4, from_v - 0.01 * t, 12.4, 12.4]
        read_v = [12.4, jar_v[1] if read else None, 12.4, 12.4]
        return make_frame(t, read_v, 2.4, voltage_v=sum(jar_v), mains=mains)

    assert reached([frame(t) for t in range(30)]) is trips


def test_the_worst_case_is_the_weakest_jar_only_while_it_alone_is_under_the_cutoff():
    def frame(t):
        jar_v = [11.9 - 0.001 * t] * 4
        jar_v[2] -= 0.012 * t
        string_v = sum(jar_v) - 0.5 * min(t / 50, 1)
        return make_frame(t, jar_v, -48.0, voltage_v=string_v, mains=False)

    found = states([frame(t) for t in range(140)])
    weakest = [found[t].weakest for t in (85, 110, 139)]
    assert {jar.jar for jar in weakest} == {3}
    expected_v = [11.9 - 0.013 * 85, 11.9 - 0.013 * 110 - 0.5, 11.9 - 0.013 * 139]
    assert [jar.voltage_v for jar in weakest] == pytest.approx(expected_v, abs=0.02)


def falling(times_s, from_v=10.7, fields=lambda t: {}):
    """The last state, after the jars have fallen 2 mV/s. The cutoff at 2 C is 10.2 V."""
    return states(loaded(*((t, [from_v - 0.002 * (t - 100)] * 4, fields(t)) for t in times_s)))[-1]


@pytest.mark.parametrize(
    ("times_s", "from_v", "left_s"),
    [
        (range(100, 161, 5), 10.7, 190),
        (range(100, 156, 5), 10.7, None),
        (range(100, 161, 5), 10.91, 295),
        (range(100, 161, 5), 10.93, None),
        ([100, 160, 220], 10.7, 130),
        ([100, 160], 10.7, None),
    ],
)
def test_the_trend_needs_a_steady_minute_two_windows_and_a_jar_near_its_cutoff(
    times_s, from_v, left_s
):
    assert falling(times_s, from_v).seconds_left == pytest.approx(left_s)


def test_the_trend_is_measured_over_20_s_and_not_from_frame_to_frame():
    """These voltages come in steps of 20 mV, so most frames show no fall at all."""
    frames = loaded(*((t, [10.7 - 0.02 * (t // 10)] * 4) for t in range(65)))
    assert states(frames)[-1].seconds_left == pytest.approx(190)


@pytest.mark.parametrize(
    ("current_a", "kept"), [(-44.3, True), (-44.1, False), (-51.7, True), (-51.9, False)]
)
def test_the_trend_starts_again_when_the_load_changes_by_8_percent(current_a, kept):
    state = falling(
        range(100, 166, 5), fields=lambda t: {"current_a": current_a} if t > 160 else {}
    )
    assert (state.seconds_left is not None) is kept


@pytest.mark.parametrize(("read_a", "kept"), [(0.0, True), (1.0, False)])
def test_for_the_trend_a_missing_current_is_the_same_as_none_flowing(read_a, kept):
    state = falling(range(100, 166, 5), fields=lambda t: {"current_a": None if t % 2 else read_a})
    assert (state.seconds_left is not None) is kept


def test_on_mains_neither_a_trend_nor_a_knee_is_followed():
    state = falling(range(100, 161, 5), 11.5, lambda t: ON_MAINS)
    assert (state.seconds_left, state.points) == (None, {})


def test_a_ruined_jar_that_drops_when_the_charger_stops_is_not_under_load():
    charging = [make_frame(t, [12.7, 6.3, 12.7, 12.7], 0.1) for t in range(10)]
    resting = [make_frame(t, [12.3, 6.0, 12.3, 12.3], 0.0) for t in range(10, 30)]
    assert not reached(charging + resting)
