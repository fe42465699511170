"""Find the steps of a string's current, with each jar's voltage on either side."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import StringReading
from jarwatch_protection.scans import known
from jarwatch_protection.thresholds import SCAN_S
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_SIDE = 3
"""The median of three readings drops a spike, and also a scan taken during the step."""
_QUICK_S = 5.0
"""Readings further apart than this drift too much to be pooled across a step."""
_LONGEST_S = 300.0
_RAMP_S = 6.0
"""A UPS may take this long to move its load."""
_STEADY = 0.15
"""Readings belong to one side while they differ by less than this part of the step."""

_FULL_V_PER_CELL, _FULL_C = 2.20, 0.005
"""A jar is full when this voltage drives no more than this into it."""
_ONSET_DEPTHS_PCT = (0.15, 2.5)
"""The depths at which an onset is read: after the surface charge, and after the dip."""
_ONSET_ENDS_PCT = 8.0


class Side(NamedTuple):
    time_s: float
    current_a: float
    jar_v: Sequence[float | None]
    string_v: float | None = None
    """The string's own channel, unless it is proved faulty. It is the jars' second measurement."""


class CurrentStep(NamedTuple):
    before: Side
    after: Side
    alone: bool
    """A side is a single reading, so it may be a spike."""
    steady_s: float
    """How long the current had been without a step or, for an onset, the string had been full."""
    onset_depth_pct: float | None = None
    """Where `before` is the full string on float: the charge drawn by the time of `after`."""


class StepFinder:
    """Finds each change of load, and reads the start of each discharge from full at set depths."""

    def __init__(self, spec: CabinetSpec) -> None:
        capacity_ah = spec.profile.capacity_ah
        self._least_a = max(spec.settings.health.min_step_c * capacity_ah, 2 * deadband_a(spec))
        self._full_a = deadband_a(spec) + _FULL_C * capacity_ah
        self._full_v = _FULL_V_PER_CELL * spec.series_cells
        self._cells = spec.profile.cells
        self._pct_per_as = 100 / (capacity_ah * HOUR_S)
        self._recent: deque[Side] = deque(maxlen=_SIDE)
        self._before: list[Side] = []
        self._after: list[Side] = []
        self._steady_s = self._was_steady_s = 0.0
        self._full: Side | None = None
        self._full_for_s = self._depth_pct = self._read_pct = 0.0
        self._filling_s = -math.inf
        """When the string was last seen short of full."""
        self._stepped_s = -math.inf
        """When the current was measured that showed the latest change of load."""

    def update(self, string: StringReading, time_s: float) -> Sequence[CurrentStep]:
        recent, current_a = self._recent, string.current_a
        if current_a is None or string.quality.current_a.estimated:
            recent.clear()
            self._before, self._full = [], None
            return ()
        if not self._belong_together(string, time_s):
            return ()
        now = Side(time_s, current_a, string.jar_v, _string_v(string, self._cells))
        last = recent[-1] if recent else now
        step = self._follow(now) if self._before else None
        if not self._before and abs(current_a - last.current_a) >= self._least_a:
            step = self._begin(now) or step
        else:
            self._steady_s += time_s - last.time_s
        recent.append(now)

        onset = None
        if abs(current_a) <= self._full_a and (string.total_v or 0.0) >= self._full_v:
            self._full, self._full_for_s = now, time_s - self._filling_s
            self._depth_pct = self._read_pct = 0.0
        else:
            self._filling_s = time_s
            onset = self._full and self._onset(self._full, now, time_s - last.time_s)
        return [found for found in (step, onset) if found] if step or onset else ()

    def _belong_together(self, string: StringReading, time_s: float) -> bool:
        """Whether the voltages are new, and were measured at this current. A slow source's may
        not be."""
        voltages, current = string.quality.jar_v, string.quality.current_a
        if string.checks.load.steady_frames <= 1:
            self._stepped_s = time_s - current.age_s
        measured_s = time_s - voltages.age_s
        return string.checks.renewed and (
            self._stepped_s - SCAN_S <= measured_s <= time_s - current.age_s + SCAN_S
        )

    def _begin(self, now: Side) -> CurrentStep | None:
        last = self._recent[-1]
        self._was_steady_s, self._steady_s = self._steady_s, 0.0
        gap_s = now.time_s - last.time_s
        if gap_s > _QUICK_S:
            return CurrentStep(last, now, True, self._was_steady_s) if gap_s <= _LONGEST_S else None
        steady_a = _STEADY * abs(now.current_a - last.current_a)
        self._before = [
            side
            for side in self._recent
            if abs(side.current_a - last.current_a) <= steady_a
            and last.time_s - side.time_s <= 2 * _QUICK_S
        ]
        self._after = [now]
        return None

    def _follow(self, now: Side) -> CurrentStep | None:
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
                # The current is back where it was, so that was a spike and not a step.
                self._before = []
            return None
        before, self._before = self._before, []
        readings = min(len(before), len(self._after))
        if readings < 2:
            return None
        return CurrentStep(
            _pooled(before), _pooled(self._after), readings < _SIDE, self._was_steady_s
        )

    def _onset(self, full: Side, now: Side, dt_s: float) -> CurrentStep | None:
        # The depth before this update belongs to the middle one of the recent readings.
        depth_pct = self._depth_pct
        if now.current_a < -self._full_a:
            self._depth_pct -= now.current_a * dt_s * self._pct_per_as
        if depth_pct > _ONSET_ENDS_PCT or now.current_a > self._full_a or dt_s > 3 * _LONGEST_S:
            self._full = None
            return None
        if not any(self._read_pct < due_pct <= depth_pct for due_pct in _ONSET_DEPTHS_PCT):
            return None
        load_a = -now.current_a
        steady = all(abs(s.current_a + load_a) <= _STEADY * load_a for s in self._recent)
        if load_a < self._least_a or not steady:
            return None
        self._read_pct = depth_pct
        return CurrentStep(full, _pooled(self._recent), False, self._full_for_s, depth_pct)


def _string_v(string: StringReading, cells: int) -> float | None:
    scan = string.checks.scan
    if scan is None or scan.string_v is None or string.checks.channels.proved == len(scan.jars_v):
        return None
    return scan.string_v * cells


def _pooled(sides: Sequence[Side]) -> Side:
    by_jar = zip(*(side.jar_v for side in sides), strict=True)
    return Side(
        median(side.time_s for side in sides),
        median(side.current_a for side in sides),
        [_median(jar_v) for jar_v in by_jar],
        _median([side.string_v for side in sides]),
    )


def _median(values: Sequence[float | None]) -> float | None:
    return None if None in values else median(known(values))
