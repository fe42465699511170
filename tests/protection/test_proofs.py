"""A channel is proved faulty when it does what no battery does: rise, step alone or stay still."""

from itertools import pairwise

import pytest

from jarwatch_protection.mismatch import SumCalibration
from jarwatch_protection.proofs import Rises, Stillness, agrees_again, find_proof
from jarwatch_protection.scans import Load, StringScan
from tests.support.frames import last_reading, make_frame, make_spec


def proved(channel, *, from_s=200, v_per_s=0.003, warms_c_per_s=0.0, true=False):
    """The faulty channel after 90 s of drift at 2 C. The jars are 0 to 3, and the string is 4."""
    frames = []
    for t in range(from_s + 90):
        drifting_s = max(t - from_s, 0)
        read_v = [11.9 - 0.0012 * t] * 4
        read_v.append(sum(read_v))
        for each in {channel, 4} if true else {channel}:
            read_v[each] += v_per_s * drifting_s
        jar_c = 25 + warms_c_per_s * drifting_s
        frames.append(make_frame(t, read_v[:4], -48.0, voltage_v=read_v[4], jar_c=jar_c))
    return last_reading(make_spec(), frames).strings[0].checks.channels.proved


@pytest.mark.parametrize("channel", [1, 4])
@pytest.mark.parametrize(
    ("drift", "is_proof"),
    [
        ({}, True),
        ({"from_s": 80}, False),
        ({"v_per_s": -0.003}, False),
        ({"warms_c_per_s": 0.15}, False),
    ],
    ids=["a rise", "within the first dip", "a fall", "while the jars warm"],
)
def test_only_a_rise_that_nothing_explains_is_a_proof(channel, drift, is_proof):
    assert proved(channel, **drift) == (channel if is_proof else None)


def test_a_rise_that_both_measurements_show_is_no_fault():
    assert proved(1, true=True) is None


@pytest.mark.parametrize(
    ("own_v_per_s", "peers_v_per_s", "channel"),
    [(0.0, 0.003, 1), (0.003, 0.003, None), (0.0, 0.0, None)],
    ids=["it alone stays", "it falls too", "none falls"],
)
def test_a_channel_that_shows_noise_is_stuck_if_it_alone_does_not_fall(
    own_v_per_s, peers_v_per_s, channel
):
    """The string's channel says in each case that some jar falls faster than the others."""
    frames = []
    for t in range(260):
        jar_v = [11.9 - peers_v_per_s * t + 0.001 * (t % 2)] * 4
        jar_v[1] = 11.9 - own_v_per_s * t + 0.001 * (t % 2)
        string_v = 4 * (11.9 - peers_v_per_s * t) - 0.002 * t
        frames.append(make_frame(t, jar_v, -48.0, voltage_v=string_v, mains=False))
    assert last_reading(make_spec(), frames).strings[0].checks.channels.proved == channel


def scan(*jars_v, string_v=8.0):
    return StringScan(jars_v, string_v, 2.0)


GOOD, STEPPED = scan(2.0, 2.0, 2.0, 2.0), scan(2.0, 1.9, 2.0, 2.0)
STEADY = Load(True, 2.0, 1.0, steady_frames=9)


@pytest.mark.parametrize(("other_v", "channel"), [(1.981, 1), (1.979, None)])
def test_a_step_is_a_proof_unless_another_channel_moved_by_20_mv(other_v, channel):
    stepped = scan(2.0, 1.9, other_v, 2.0)
    scans = [GOOD, GOOD, stepped, stepped]
    assert find_proof(Rises(), scans, SumCalibration(), STEADY, [25.0] * 4)[1] == channel


@pytest.mark.parametrize(
    ("scans", "agrees"),
    [([GOOD] * 3, True), ([GOOD] * 2, False), ([STEPPED, STEPPED, GOOD, GOOD], False)],
)
def test_a_faulty_channel_agrees_again_after_three_scans_that_fit(scans, agrees):
    assert agrees_again(1, scans, SumCalibration()) is agrees


def test_a_channel_is_frozen_once_it_has_repeated_itself_five_times():
    scans = [
        scan(2.0 - 0.01 * n, 2.0, *[2.0 - 0.01 * n] * 2, string_v=8.0 - 0.04 * n) for n in range(6)
    ]
    stillness, frozen = Stillness(), []
    for before, now in pairwise(scans):
        stillness = stillness.then(before, now, STEADY)
        assert stillness.still == [1]
        frozen.append(stillness.frozen(now, STEADY))
    assert frozen == [None, None, None, None, 1]
