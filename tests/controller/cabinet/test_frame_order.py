import pytest

from jarwatch_controller.cabinet.frame_order import FrameOrder
from tests.support.frames import make_frame


def admitted(frame_order, *frames, start_s=0):
    """Frames are (boot, seq) or (boot, seq, uptime_s), and arrive a second apart."""
    return [
        frame_order.admit(make_frame(rest[-1], [13.6], boot_id=boot, seq=rest[0]), start_s + index)
        for index, (boot, *rest) in enumerate(frames)
    ]


@pytest.mark.failure(19)
def test_repeated_and_late_frames_are_not_live():
    frames = [("a", seq) for seq in (10, 11, 11, 14, 12, 13, 15)]
    assert admitted(FrameOrder(), *frames) == [0, 1, None, 4, None, None, 5]


@pytest.mark.failure(19)
def test_a_replay_after_a_restart_is_not_live():
    before = FrameOrder()
    admitted(before, *(("a", seq) for seq in range(100)))
    assert admitted(FrameOrder(before.cursor), ("a", 1), ("a", 2), ("a", 3), ("a", 160)) == [
        *[None] * 3,
        160,
    ]


@pytest.mark.failure(8, 19)
def test_battery_time_runs_on_across_a_reboot_and_the_old_boot_is_over():
    frames = ("a", 100), ("a", 105), ("b", 1), ("b", 2), ("a", 106), ("b", 3)
    frame_order = FrameOrder()
    assert admitted(frame_order, *frames) == [0, 5, 6, 7, None, 8]
    assert not frame_order.has_duplicate(6)


@pytest.mark.failure(19)
def test_a_burst_from_an_earlier_boot_is_not_live_while_the_newer_one_is():
    frame_order = FrameOrder()
    admitted(frame_order, ("a", 1), ("b", 1), ("b", 2))
    late = [frame_order.admit(make_frame(seq, [9.0], boot_id="a"), 3.0) for seq in range(2, 20)]
    assert set(late) == {None}


def test_an_edge_s_downtime_is_timed_by_the_silence_or_known_to_be_lost():
    frame_order = FrameOrder()
    admitted(frame_order, ("a", 100))
    assert (admitted(frame_order, ("b", 1), start_s=200), frame_order.after_gap) == ([200], False)
    restarted = FrameOrder(frame_order.cursor)
    assert (admitted(restarted, ("c", 1), start_s=900), restarted.after_gap) == ([200], True)


@pytest.mark.parametrize("absurd", [("a", 2**62, 3), ("a", 3, 9e9), ("a", 900, 3), ("x", 1, 1)])
def test_an_absurd_frame_does_not_deafen(absurd):
    times_s = admitted(FrameOrder(), ("a", 1), ("a", 2), absurd, ("a", 4), ("a", 5))
    assert times_s[4] == times_s[3] + 1 < 10


def test_an_absurd_first_frame_does_not_deafen():
    assert admitted(FrameOrder(), ("a", 2**62, 1), ("a", 1), ("a", 2)) == [0, 0, 1]


def test_of_two_agents_one_is_followed_and_the_other_reported():
    frame_order = FrameOrder()
    times_s = admitted(frame_order, *((boot, seq) for seq in range(1, 8) for boot in "ab"))
    assert frame_order.has_duplicate(14)
    assert times_s[-4:].count(None) == 2
    assert not frame_order.has_duplicate(40)
    assert admitted(frame_order, ("b", 8), ("b", 9), ("b", 10), start_s=40)[-1] is not None


@pytest.mark.parametrize(
    "absurd", [[(2**62, 3), (2**62 + 1, 4)], [(2**62, 9e9)], [(45, 3)], [(50_000, 3)]]
)
def test_no_faulty_seq_outlasts_the_next_good_frame(absurd):
    frames = [("a", 1), ("a", 2), *(("a", *place) for place in absurd), ("a", 8), ("a", 9)]
    assert None not in admitted(FrameOrder(), *frames)[-2:]
