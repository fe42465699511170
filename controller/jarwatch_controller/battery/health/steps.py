"""Find the steps of a string's current, with each jar's voltage on either side."""

from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from jarwatch_schemas.protection.reading import StringReading

_SIDE = 3
"""The median of three readings drops a spike, and also a scan that the step cut in two."""
_QUICK_S = 5.0
"""Readings further apart than this drift too much to be pooled."""
_LONGEST_S = 300.0
_RAMP_S = 6.0
"""A UPS may take this long to move its load."""
_STEADY = 0.15
"""Readings belong to one side while they differ by less than this part of the step."""


class Side(NamedTuple):
    time_s: float
    current_a: float
    jar_v: Sequence[float | None]


class Step(NamedTuple):
    before: Side
    after: Side
    readings: int
    """How many the thinner side rests on."""
    steady_s: float
    """How long the current had been without a step."""


class StepFinder:
    def __init__(self, least_a: float) -> None:
        self._least_a = least_a
        self._recent: deque[tuple[float, float, Sequence[float | None]]] = deque(maxlen=_SIDE)
        self._before: list[Side] = []
        self._after: list[Side] = []
        self._steady_s = 0.0
        self._stepped_s = float("-inf")

    def update(self, string: StringReading, time_s: float) -> Step | None:
        recent, current_a = self._recent, string.current_a
        if current_a is None:
            recent.clear()
            self._before = []
            return None
        step = None
        if self._before:
            step = self._follow(Side(time_s, current_a, string.jar_v))
        if not self._before and recent and abs(current_a - recent[-1][1]) >= self._least_a:
            step = self._begin(Side(time_s, current_a, string.jar_v)) or step
        recent.append((time_s, current_a, string.jar_v))
        return step

    def _begin(self, now: Side) -> Step | None:
        recent = [Side(*side) for side in self._recent]
        last = recent[-1]
        self._steady_s, self._stepped_s = last.time_s - self._stepped_s, now.time_s
        gap_s = now.time_s - last.time_s
        if gap_s > _QUICK_S:
            return Step(last, now, 1, self._steady_s) if gap_s <= _LONGEST_S else None
        steady_a = _STEADY * abs(now.current_a - last.current_a)
        self._before = [
            side
            for side in recent
            if abs(side.current_a - last.current_a) <= steady_a
            and last.time_s - side.time_s <= 2 * _QUICK_S
        ]
        self._after = [now]
        return None

    def _follow(self, now: Side) -> Step | None:
        last, first = self._before[-1], self._after[0]
        steady_a = _STEADY * abs(first.current_a - last.current_a)
        in_time = now.time_s - self._after[-1].time_s <= _QUICK_S
        if in_time and abs(now.current_a - first.current_a) <= steady_a:
            self._after.append(now)
            if len(self._after) < _SIDE:
                return None
        elif len(self._after) == 1 and now.time_s - last.time_s <= _RAMP_S:
            self._after = [now]
            if abs(now.current_a - last.current_a) < self._least_a:
                self._before = []  # It was a spike.
            return None
        before, self._before = self._before, []
        readings = min(len(before), len(self._after))
        if readings < 2:
            return None
        return Step(_pooled(before), _pooled(self._after), readings, self._steady_s)


def _pooled(sides: Sequence[Side]) -> Side:
    by_jar = zip(*(side.jar_v for side in sides), strict=True)
    return Side(
        median(side.time_s for side in sides),
        median(side.current_a for side in sides),
        [None if None in jar_v else median(jar_v) for jar_v in by_jar],
    )
