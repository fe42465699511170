"""Every jar's voltage through one discharge, cleaned and thinned to a few points.

A *sample* is one frame's voltages. A point is due after some charge, or some fall of the voltage.
It is made in four steps:

1. The earlier points are corrected to the jars' present temperatures.
2. The latest samples give the point: their median, or the sample at which a coarse reading stepped.
3. A point that has jumped is held back until the next one confirms it.
4. If there are now too many points, two old ones are merged.

Voltages are per cell, with the typical polarisation added back. Jars count from 0.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jarwatch_controller.battery.gauge.curve_fit import Floats, JarPoints
from jarwatch_controller.battery.gauge.point_errors import (
    JUMP_V,
    LOAD_MOVES,
    NEGLIGIBLE_V,
    measure_noise_v,
    with_errors,
)
from jarwatch_controller.battery.gauge.resolution import COARSEST_V, ReadingChange, Resolution
from jarwatch_protection.limits import clamp
from jarwatch_protection.reading import StringReading
from jarwatch_protection.thresholds import PEERS_V_PER_CELL

_MAX_POINTS = 24
"""This bounds the cost of a fit, and the size of the saved state."""
_MAX_SAMPLES = 7
"""A point is the median of at most this many."""
_LEAST_NOISE_SAMPLES = 4
"""With fewer, noise cannot be told from one spike."""

_MIN_SPACING_S = 15.0
"""The least time between points, since each may cost a fit."""
_PICK_UP_S = 12.0
"""The least wait for the first point, which leaves out most of the surface charge."""
_NEW_LOAD_S = 3.0
"""The wait for the first point under a new load."""
_FIRST_SPACING, _LATER_SPACING = 0.003, 0.02
"""Parts of the capacity between points, at the start and later."""
_FALL_V = 0.007
"""A fall of this much also makes a point, so the knee gets many points."""

_NOISE_KEPT = 0.8
"""The measured noise rises at once. From each point to the next, it keeps at least this part."""
_UNSEEN_KEPT = 0.85
"""The same for `unseen_v`. A fault that has just been found is still in the last points."""
_ONE_STEP = 1.5
"""Coarse readings less than this many steps apart are at most one step apart."""
_POLARISATION_PER_C = -0.014
"""The polarisation changes by this part for each degree: warm acid conducts and reacts better."""
_LEAST_AGE = 0.1
"""For merging, each point counts as older by this part of the discharge so far."""

_USED, _POLARISATION, _SAMPLES, _JARS = 0, 1, 2, slice(3, None)
"""The columns of a point: rated amp-hours, typical polarisation, weight in samples, and voltages.
They are saved in this order."""


@dataclass
class ReadingErrors:
    """What the readings have shown of their own error. It is saved."""

    step_v: float = COARSEST_V
    repeats: bool = False
    """These two are as in `Resolution`."""
    noise_v: list[float] = field(default_factory=list)
    """Each jar's, as a standard deviation."""


class _Sample(NamedTuple):
    used_ah: float
    polarisation_v: float
    jar_v: Sequence[float | None]


class Trace:
    """Owns the points of one discharge: for each, the rated amp-hours and every jar's voltage.

    `phase`, from 0 to 1, shifts the points in time. Each point may cost a fit, and without the
    shift every cabinet of a site would fit in the same second of an outage.
    """

    def __init__(
        self,
        jars: int,
        cells: int,
        capacity_ah: float,
        saved: tuple[Sequence[Sequence[float | None]], ReadingErrors],
        phase: float,
    ) -> None:
        rows, errors = saved
        self._cells = cells
        self._capacity_ah = capacity_ah
        self._rows = np.array(rows, dtype=float).reshape(-1, _JARS.start + jars)
        self._by_jar: dict[int, JarPoints | None] = {}
        """What `points` has returned since the rows last changed."""
        self._jar_c = np.full(jars, np.nan)
        """The temperatures that the rows are corrected to."""
        self._noise_v = np.array(errors.noise_v or [0.0] * jars)
        self.unseen_v = 0.0
        """A sensor fault that is too small to be found may have moved a jar by this much."""

        self._samples: deque[_Sample] = deque(maxlen=_MAX_SAMPLES)
        self._fresh = 0
        """How many of the samples are in no point yet."""
        self._jumped: Floats | None = None
        """A point that waits to be confirmed."""
        self._wait_s = _PICK_UP_S + phase * _MIN_SPACING_S
        self._due_ah = self._due_v = 0.0
        """After the wait, the next point is due at this charge or at this lowest voltage."""

        self._resolution = Resolution(errors.step_v, repeats=errors.repeats)
        self._at_step: Floats | None = None
        """The point at which a coarse reading stepped, until it is taken."""
        self._has_stepped = False
        """Such a point was taken under the present load."""
        self._between_steps_v: float | None = None
        """The coarse reading in the latest point, unless that point is at a step."""

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def cell_v(self) -> Floats:
        """A row for each point and a column for each jar; NaN where it was not read."""
        return self._rows[:, _JARS]

    @property
    def drops_v(self) -> Floats:
        """The typical polarisation at each point."""
        return self._rows[:, _POLARISATION]

    @property
    def used_ah(self) -> float:
        """At the latest point."""
        return float(self._rows[-1, _USED])

    @property
    def polarisation_v(self) -> float:
        """At the latest point."""
        return float(self._rows[-1, _POLARISATION])

    @property
    def coarse_v(self) -> float:
        return self._resolution.coarse_v

    @property
    def ends_between_steps(self) -> bool:
        """Whether the latest point is a coarse reading that has not changed since it stepped."""
        return self._between_steps_v is not None and self._has_stepped

    def first_v(self) -> float:
        """The highest jar at the start."""
        return float(np.fmax.reduce(self._rows[:2, _JARS], axis=None, initial=0.0))

    def latest_v(self) -> Floats:
        """Each jar at the latest point; NaN where it was not read."""
        return self._rows[-1, _JARS]

    def fallen_v(self) -> Floats:
        """How far each jar has fallen since early on. Calibration and resistance cancel in this."""
        fallen_v: Floats = self._rows[len(self) // 4, _JARS] - self.latest_v()
        return fallen_v

    def points(self, jar: int) -> JarPoints | None:
        """One jar's points with their errors; None if it was never read."""
        if jar not in self._by_jar:
            self._by_jar[jar] = self._points_of(jar)
        return self._by_jar[jar]

    def saved(self) -> tuple[list[list[float | None]], ReadingErrors]:
        rows = self._rows.round(6).astype(object)
        rows[np.isnan(self._rows)] = None
        steps = self._resolution
        errors = ReadingErrors(steps.step_v, steps.repeats, self._noise_v.round(6).tolist())
        return rows.tolist(), errors

    def wait(self, dt_s: float) -> None:
        self._wait_s -= dt_s

    def add(self, string: StringReading, used_ah: float, polarisation_v: float) -> bool:
        """Take a sample. True if that completed a point, and it is not the only one."""
        if string.lowest_v is None or used_ah <= 0:
            return False
        self._samples.append(_Sample(used_ah, polarisation_v, string.best_v))
        self._fresh += 1
        read_v = string.lowest_v / self._cells
        if string.checks.renewed and (change := self._resolution.follow(read_v)):
            self._at_step = self._point_at_step(change)
        due = used_ah >= self._due_ah or read_v + polarisation_v <= self._due_v
        if self._wait_s > 0 or not (due or self._at_step is not None):
            return False

        self.unseen_v = max(_unseen_v(string), _UNSEEN_KEPT * self.unseen_v)
        self._by_jar = {}
        self._correct_to(np.array(string.jar_c, dtype=float))
        if not self._append_if_confirmed(self._next_point(read_v)):
            self._wait_s, self._due_ah = _MIN_SPACING_S / 2, 0.0
            return False
        first_ah, later_ah = _FIRST_SPACING * self._capacity_ah, _LATER_SPACING * self._capacity_ah
        self._wait_s = _MIN_SPACING_S
        self._due_ah = used_ah + clamp(used_ah / 2, first_ah, later_ah)
        self._due_v = read_v + polarisation_v - _FALL_V
        return len(self) > 1

    def start_afresh(self) -> None:
        """The readings so far belong in no point with those to come. Take the next one soon."""
        self._samples.clear()
        self._resolution.forget_reading()
        self._between_steps_v = self._at_step = None
        self._fresh, self._due_ah, self._has_stepped = 0, 0.0, False
        if len(self):
            self._wait_s = _NEW_LOAD_S

    def look_again_before(self, used_ah: float) -> None:
        """Take the next point a quarter of the way to this charge, so that it is checked early."""
        self._due_ah = min(self._due_ah, (3 * self.used_ah + used_ah) / 4)

    def expect(self, cell_v: float) -> None:
        """Say where the last fit puts the lowest jar at the latest point.

        Between two steps, a coarse reading shows only that the voltage has not reached the next.
        """
        if self.ends_between_steps:
            latest_v, half_v = self.latest_v(), self._resolution.step_v / 2
            lowest_v = np.fmin.reduce(latest_v)
            latest_v[latest_v == lowest_v] += clamp(cell_v - lowest_v, -half_v, half_v)
            self._by_jar = {}

    def _points_of(self, jar: int) -> JarPoints | None:
        rows = self._rows[~np.isnan(self.cell_v[:, jar])]
        if not len(rows):
            return None
        cell_v, samples = rows[:, _JARS][:, jar], rows[:, _SAMPLES]
        if coarse_v := self.coarse_v:
            # Only the lowest jar's steps are timed. A higher jar's point is one rounded reading.
            is_lowest = cell_v < np.fmin.reduce(rows[:, _JARS], axis=1) + coarse_v / 2
            samples = np.where(is_lowest, samples, 1.0)
        return with_errors(
            rows[:, _USED],
            cell_v,
            rows[:, _POLARISATION],
            samples,
            noise_v=self._noise_v[jar],
            coarse_v=coarse_v,
            capacity_ah=self._capacity_ah,
        )

    def _correct_to(self, jar_c: Floats) -> None:
        """Correct the earlier points to the jars' present temperatures.

        Warming raises a jar's voltage and hides its fall. When the warming stops, that would look
        like a knee.
        """
        warmer_c = jar_c - self._jar_c
        warmer_c[np.isnan(warmer_c)] = 0.0
        gained = -np.expm1(_POLARISATION_PER_C * warmer_c)
        self._rows[:, _JARS] += self._rows[:, _POLARISATION, None] * gained
        self._jar_c = jar_c

    def _as_points(self, samples: Sequence[_Sample]) -> Floats:
        table = np.array([(used, drop, 1.0, *jar_v) for used, drop, jar_v in samples], float)
        table[:, _JARS] = table[:, _JARS] / self._cells + table[:, _POLARISATION, None]
        if coarse_v := self.coarse_v:
            # Jars that read one step apart may be equal, and only the lowest jar's steps are timed.
            cell_v = table[:, _JARS]
            lowest_v = np.fmin.reduce(cell_v, axis=1)[:, None]
            table[:, _JARS] = np.where(cell_v < lowest_v + _ONE_STEP * coarse_v, lowest_v, cell_v)
        return table

    def _point_at_step(self, change: ReadingChange) -> Floats | None:
        """The latest sample, with its lowest jars at their likely true voltage.

        After a value that was read n times, the error is about 1/n of a step. That is the weight
        of n² samples. A value that was read only once tells nothing of when it stepped.
        """
        if change.frames < 2 or not self.coarse_v:
            return None
        point: Floats = self._as_points([self._samples[-1]])[0]
        cell_v = point[_JARS]
        cell_v[cell_v == np.fmin.reduce(cell_v)] += change.back_v
        point[_SAMPLES] = min(change.frames, _MAX_SAMPLES) ** 2
        return point

    def _next_point(self, read_v: float) -> Floats:
        """Use up the fresh samples. `read_v` is the lowest jar's latest reading."""
        table, fresh = self._as_points(self._samples), min(self._fresh, _MAX_SAMPLES)
        if len(table) >= _LEAST_NOISE_SAMPLES:
            self._noise_v = np.fmax(measure_noise_v(table[:, _JARS]), _NOISE_KEPT * self._noise_v)
        at_step, self._at_step, self._fresh = self._at_step, None, 0
        was_v = self._between_steps_v
        if was_v is not None and (at_step is not None or read_v == was_v):
            self._rows = self._rows[:-1]  # A repeated coarse reading is no second measurement.
        if at_step is not None:
            self._has_stepped, self._between_steps_v = True, None
            return at_step
        self._between_steps_v = read_v if self.coarse_v and len(self) > 1 else None
        # The median of an odd number ignores a spike, and lies on one side of a step.
        count = fresh if fresh % 2 else fresh - 1
        point: Floats = np.sort(table[-count:], axis=0)[count // 2]
        point[_SAMPLES] = 1 if self.coarse_v else count
        return point

    def _append_if_confirmed(self, point: Floats) -> bool:
        """A point that has jumped waits for the next. It is dropped if a jar has risen by then."""
        jumped, self._jumped = self._jumped, None
        if jumped is None and self._has_jumped(point):
            self._jumped = point
            return False
        if jumped is not None and not (point[_JARS] > jumped[_JARS] + NEGLIGIBLE_V).any():
            self._rows = _thinned(np.vstack((self._rows, jumped)))
        self._rows = _thinned(np.vstack((self._rows, point)))
        return True

    def _has_jumped(self, point: Floats) -> bool:
        if not len(self):
            return False
        moves = np.abs(point - self._rows[-1])
        explained_v = self.coarse_v + LOAD_MOVES * moves[_POLARISATION]
        return bool(np.fmax.reduce(moves[_JARS]) > JUMP_V + explained_v)


def _unseen_v(string: StringReading) -> float:
    """A string channel that is wrong by a wide margin, and known to be, puts no jar in doubt."""
    unseen_v = string.unseen_v_per_cell
    explained = string.voltage_v is None and None not in string.jar_v
    return unseen_v - PEERS_V_PER_CELL if explained and unseen_v >= PEERS_V_PER_CELL else unseen_v


def _thinned(rows: Floats) -> Floats:
    """Merge the two points that lie closest for their age: the latest matter most.

    A step in the voltage keeps its two sides apart.
    """
    if len(rows) <= _MAX_POINTS:
        return rows
    used_ah = rows[:, _USED]
    ages_ah = np.abs(used_ah[-1] - used_ah[1:-1]) + _LEAST_AGE * used_ah[-1]
    moves = np.abs(rows[1:-1] - rows[:-2])
    stepped = np.fmax.reduce(moves[:, _JARS], axis=1) > JUMP_V / 2
    n = int((moves[:, _USED] / ages_ah + stepped).argmin())
    samples = rows[n : n + 2, _SAMPLES]
    merged = samples @ rows[n : n + 2] / samples.sum()
    merged[_SAMPLES] = samples.sum()
    return np.vstack((rows[:n], merged, rows[n + 2 :]))
