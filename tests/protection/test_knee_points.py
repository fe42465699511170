"""Each limit of the knee, on points made by hand. Voltages here are per cell."""

import pytest

from jarwatch_protection.knee import LoadPoint, jar_in_knee, with_point
from jarwatch_protection.mismatch import Mismatch, SumCalibration
from jarwatch_protection.reading import Checks
from jarwatch_protection.scans import Load
from jarwatch_protection.voltages import Channels
from tests.support.frames import last_reading, make_frame, make_spec

CELLS, DEPTH_PER_POINT = 6, 0.001
LOADED = last_reading(make_spec(), [make_frame(0, [11.4] * 4, -48.0)]).strings[0]
"""Its jars are at 1.9 V, and its cutoff is 1.7 V."""


def string(rate_c=2.0, dt_s=1.0, depth=0.5, noise_v=0.0, mismatch_v=0.0, **fields):
    channels = Channels(mismatch=Mismatch(SumCalibration(noise_v=noise_v), mismatch_v))
    checks = Checks(load=Load(True, rate_c, dt_s, depth), channels=channels)
    return LOADED._replace(checks=checks, **fields)


def at_rates(*rates_c):
    return tuple(LoadPoint(100.0 + n, rate_c, 0.4, [], 1.9) for n, rate_c in enumerate(rates_c))


@pytest.mark.parametrize(
    ("now", "lower_v"),
    [
        ({}, 1.9),
        ({"mismatch_v": 0.02}, 1.9),
        ({"mismatch_v": -0.02}, 1.88),
        ({"worst_v": 9.6}, 1.6),
    ],
)
def test_a_point_holds_the_lower_measurement_even_before_there_is_a_worst_case(now, lower_v):
    [point] = with_point((), string(**now), 0.0, CELLS)
    assert point.lower_v == pytest.approx(lower_v)


@pytest.mark.parametrize(
    ("now", "time_s", "times_s"),
    [
        ({}, 102, [100, 101, 102]),
        ({"depth": 0.009}, 102, [102]),
        ({"rate_c": 2.2}, 102, [102]),
        ({"rate_c": 1.8}, 130.9, [100, 101]),
        ({"rate_c": 1.8}, 131.1, [131.1]),
    ],
    ids=["steady", "surface charge", "a heavier load", "between pulses", "a lighter load"],
)
def test_only_points_at_the_load_s_peak_are_kept(now, time_s, times_s):
    points = with_point(at_rates(2.0, 2.0), string(**now), time_s, CELLS)
    assert [point.time_s for point in points] == times_s


def test_a_string_with_no_voltages_shows_no_knee():
    unread = string(best_v=[None, None], lowest_v=None)
    points = with_point(points_of(straight(0.05)), unread, 15.0, CELLS)
    assert jar_in_knee(points, unread, CELLS) is None


def test_the_last_60_points_are_kept():
    points = with_point(at_rates(*[2.0] * 60), string(), 160.0, CELLS)
    assert [point.time_s for point in points] == list(range(101, 161))


def points_of(cells_v, depth_per_point=DEPTH_PER_POINT, rate_c=lambda left: 2.0):
    """Jar 2 has these voltages, by both measurements. `rate_c` takes the points still to come."""
    return tuple(
        LoadPoint(
            n, rate_c(len(cells_v) - 1 - n), 0.4 + n * depth_per_point, [12.0, v * CELLS], 1.6
        )
        for n, v in enumerate(cells_v)
    )


def straight(fall_v, count=15, to_v=1.8):
    """It falls this much in 10 points, which is a depth of 0.01. The limit is 0.026 V."""
    return [to_v + fall_v / 10 * (count - 3 - n) for n in range(count)]


def in_steps(first_v, second_v):
    return [1.8 + second_v + first_v] * 5 + [1.8 + second_v] * 5 + [1.8] * 5


def rising(left):
    return 2.0 - 0.01 * left


STEEP = {
    "steep enough": (points_of(straight(0.027)), {}, 2),
    "not steep enough": (points_of(straight(0.025)), {}, None),
    "after a flat stretch": (points_of(straight(0.027)[:1] * 30 + straight(0.027)), {}, 2),
    "too few points": (points_of(straight(0.05, 14)), {}, None),
    "beyond the noise": (points_of(straight(0.037)), {"noise_v": 0.005}, 2),
    "within the noise": (points_of(straight(0.035)), {"noise_v": 0.005}, None),
    "beyond a rising load's sag": (points_of(straight(0.042), rate_c=rising), {}, 2),
    "within a rising load's sag": (points_of(straight(0.040), rate_c=rising), {}, None),
    "near the cutoff": (points_of(straight(0.027, to_v=2.02)), {}, 2),
    "far from the cutoff": (points_of(straight(0.027, to_v=2.03)), {}, None),
    "it steepens": (points_of(in_steps(0.0101, 0.03)), {}, 2),
    "a step": (points_of(in_steps(0.0099, 0.03)), {}, None),
    "it eases a little": (points_of(in_steps(0.049, 0.03)), {}, 2),
    "a dip": (points_of(in_steps(0.051, 0.03)), {}, None),
    "no charge was drawn": (points_of(straight(0.05), 0.0), {}, None),
    "between pulses": (points_of(straight(0.05)), {"rate_c": 1.0}, None),
    "the load has eased": (points_of(straight(0.05), rate_c=lambda n: 2.2 if n else 2.0), {}, 2),
    "three slow frames": (points_of(straight(0.05, 3)), {"dt_s": 2.1}, 2),
    "three quick frames": (points_of(straight(0.05, 3)), {"dt_s": 2.0}, None),
}


@pytest.mark.parametrize("case", STEEP)
def test_a_knee_by_the_higher_measurement(case):
    points, now, jar = STEEP[case]
    assert jar_in_knee(points, string(**now), CELLS) == jar


def stuck(paces, fell_v=0.0, marks=(0, 19, 39, 49, 59)):
    """The lower measurement falls at these paces, in volts per depth, from one mark to the next.

    Jar 1 falls as a loaded jar does. Jar 2 falls by `fell_v`. Between the marks there is noise.
    """
    points, lower_v = [], 1.8
    for n in range(marks[-1] + 1):
        if n:
            lower_v -= paces[sum(n > mark for mark in marks[1:])] * DEPTH_PER_POINT
        jars_v = [12.0 - 0.003 * n, 12.0 - fell_v * CELLS * n / marks[-1]]
        noise_v = 0.0 if n in marks else 0.01
        points.append(LoadPoint(n, 2.0, 0.4 + n * DEPTH_PER_POINT, jars_v, lower_v + noise_v))
    return points


def changed(points, indexes, **fields):
    return [p._replace(**fields) if n in indexes else p for n, p in enumerate(points)]


KNEE = (2.2, 2.33, 2.47, 2.61)
NOISY = {"noise_v": 0.001}
"""Over the last span, this leaves the pace in doubt by 0.2."""
STUCK = {
    "ever faster": (stuck(KNEE), {}, 2),
    "not at first": (stuck((2.25, 2.33, 2.47, 2.61)), {}, None),
    "not steep enough": (stuck((1.0, 1.5, 2.0, 2.59)), {}, None),
    "steep beyond the noise": (stuck((1.0, 1.5, 2.0, 2.81)), NOISY, 2),
    "steep within the noise": (stuck((1.0, 1.5, 2.0, 2.79)), NOISY, None),
    "faster beyond the noise": (stuck((1.0, 2.0, 4.0, 4.41)), NOISY, 2),
    "faster within the noise": (stuck((1.0, 2.0, 4.0, 4.39)), NOISY, None),
    "the jar hardly falls": (stuck(KNEE, 0.0088), {}, 2),
    "the jar falls": (stuck(KNEE, 0.0089), {}, None),
    "it was unread": (changed(stuck(KNEE), {0}, jars_v=[12.0, None]), {}, None),
    "it is unread": (changed(stuck(KNEE), {59}, jars_v=[11.8, None]), {}, None),
    "no charge in one span": (changed(stuck(KNEE), {49, 59}, depth=0.46), {}, None),
    "slow frames": ([*at_rates(2.0), *stuck(KNEE, marks=(0, 3, 7, 9, 11))], {"dt_s": 5}, 2),
}


@pytest.mark.parametrize("case", STUCK)
def test_a_knee_by_the_lower_measurement_behind_a_stuck_channel(case):
    points, now, jar = STUCK[case]
    assert jar_in_knee(tuple(points), string(**now), CELLS) == jar
