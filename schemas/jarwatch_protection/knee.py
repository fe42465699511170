"""Recognise the knee, the end of a discharge, while a jar's two measurements disagree.

The lower measurement is under the cutoff, and no proof says which of the two is faulty. A drift is
a straight line, and it reaches only one of them. So the cutoff counts in two cases:
- the higher measurement also falls as steeply as only a knee does, or
- the lower one falls ever faster, while the higher one does not fall at all, as no loaded jar can.
Voltages here are per cell.
"""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.reading import Checks, StringReading
from jarwatch_protection.scans import is_steady, known


class LoadPoint(NamedTuple):
    time_s: float
    rate_c: float
    depth: float
    jars_v: Sequence[float | None]
    """The valid voltages of whole jars, which are the higher measurement."""
    lower_v: float
    """The lowest jar, by its lower measurement."""


LoadPoints = tuple[LoadPoint, ...]


def with_point(points: LoadPoints, string: StringReading, time_s: float, cells: int) -> LoadPoints:
    """Only points at the load's peak are kept, so that they can be compared."""
    if points and (not string.checks.renewed or _is_skewed(string.checks)):
        return points
    load, mismatch_v = string.checks.load, string.checks.channels.mismatch.value_v
    lower_v = (string.worst_v or (string.lowest_v or 0.0) + min(mismatch_v, 0.0) * cells) / cells
    point = LoadPoint(time_s, load.rate_c, load.depth, string.best_v, lower_v)
    if load.depth < t.SURFACE_DEPTH or not points:
        return (point,)
    if is_steady(points[-1].rate_c, load.rate_c):
        return (*points[1 - t.KNEE_POINTS :], point)
    between_pulses = load.rate_c < points[-1].rate_c and time_s - points[-1].time_s < t.UNSTEADY_S
    return points if between_pulses else (point,)


def _is_skewed(checks: Checks) -> bool:
    """The load steps, and this scan's mismatch is not that of the scans around it."""
    mismatch = checks.channels.mismatch
    if not (checks.load.unsteady_for_s and mismatch.recent_v and checks.scan):
        return False
    apart_v = abs(mismatch.recent_v[-1] - mismatch.value_v)
    return apart_v > mismatch.calibration.tolerance_v(checks.scan)


def jar_in_knee(points: LoadPoints, string: StringReading, cells: int) -> int | None:
    """The jar, counted from 1, that the points show in its knee."""
    load = string.checks.load
    size = t.KNEE_FRAMES if load.dt_s <= t.SCAN_S else 1
    if len(points) < 3 * size or not is_steady(points[-1].rate_c, load.rate_c):
        return None
    noise_v = t.NOISE_LIMIT / 2 * string.checks.channels.calibration.noise_v
    latest, is_pair = points[-3 * size :], len(string.best_v) == 2 and string.checks.wires.shifts_v
    if is_pair and all(None not in point.jars_v for point in latest):
        latest = _by_their_sum(latest)
    steep = _steep_jar(latest, string.cutoff_v_per_cell, noise_v, cells)
    return steep or _stuck_jar(points[-12 * size :], noise_v, cells)


def _by_their_sum(points: LoadPoints) -> LoadPoints:
    """Behind a loose wire only the sum is measured. Give all of its fall to the lower jar."""
    first_v, second_v = known(points[-1].jars_v)
    lower_v = [sum(known(point.jars_v)) - max(first_v, second_v) for point in points]
    return tuple(
        point._replace(jars_v=(v, None) if first_v < second_v else (None, v))
        for point, v in zip(points, lower_v, strict=True)
    )


def _steep_jar(points: LoadPoints, cutoff_v: float, noise_v: float, cells: int) -> int | None:
    """Its fall neither stops as a step does, nor eases as a dip does."""
    size = len(points) // 3
    first, last = points[size - 1], points[-1]
    depth = last.depth - first.depth
    doubt_v = noise_v + t.MOST_SAG_V_PER_C * max(last.rate_c - first.rate_c, 0.0)
    for jar, jar_v in enumerate(zip(*(point.jars_v for point in points), strict=True), 1):
        if None in jar_v:
            continue
        first_v, second_v, third_v = (
            median(jar_v[n : n + size]) / cells for n in (0, size, 2 * size)
        )
        fallen_v, latest_v = first_v - third_v - doubt_v, second_v - third_v
        lasts = latest_v / t.KNEE_STEEPENS <= first_v - second_v <= latest_v / t.MIRROR_SHARE
        near = (third_v - cutoff_v) * depth <= t.KNEE_WITHIN_DEPTH * fallen_v
        if lasts and near and fallen_v >= t.KNEE_V_PER_DEPTH * depth > 0:
            return jar
    return None


def _stuck_jar(points: LoadPoints, noise_v: float, cells: int) -> int | None:
    """A channel can be stuck and still show noise. The lower measurement then shows the knee."""
    # Four spans, the last two half as long. A drift that starts in them speeds up only twice.
    marks = [points[(len(points) - 1) * sixths // 6] for sixths in (0, 2, 4, 5, 6)]
    if any(later.depth <= earlier.depth for earlier, later in pairwise(marks)):
        return None
    paces = [(a.lower_v - b.lower_v) / (b.depth - a.depth) for a, b in pairwise(marks)]
    doubt = noise_v / (marks[-1].depth - marks[-2].depth)
    faster = all(later > t.KNEE_SPEEDS_UP * earlier for earlier, later in pairwise(paces))
    faster &= paces[-2] > max(doubt, paces[-1] / t.KNEE_STEEPENS)  # Or it is a step.
    if not (faster and paces[-1] - doubt > max(t.KNEE_V_PER_DEPTH, t.KNEE_SPEEDS_UP * paces[-2])):
        return None
    least_v = t.LEAST_FALL_V_PER_DEPTH * (marks[-1].depth - marks[0].depth) * cells
    pairs = enumerate(zip(marks[0].jars_v, marks[-1].jars_v, strict=True), 1)
    return next((jar for jar, (was, now) in pairs if was and now and was - now < least_v), None)
