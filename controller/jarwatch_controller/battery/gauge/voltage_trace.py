"""Every jar's voltage through one discharge, cleaned and thinned to a few points.

A point is the median of a few readings under one load. Its error comes from the readings too:
their noise, and their step size. Where the steps are coarse, a reading says little while it stays
the same. But at the moment when it steps, the true voltage is half-way between the two values.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jarwatch_controller.battery.gauge.curve_fit import Floats, JarPoints
from jarwatch_protection.limits import clamp
from jarwatch_protection.reading import StringReading
from jarwatch_protection.thresholds import PEERS_V_PER_CELL

_MAX_POINTS = 24
_MAX_SAMPLES = 7
_MIN_SPACING_S = 15.0
_PICK_UP_S = 12.0
"""The least wait for the first point, which leaves out most of the surface charge."""
_NEW_LOAD_S = 3.0
"""The wait for the first point under a new load."""
_SPACING = (0.003, 0.02)
"""Parts of the capacity between points, at the start and later."""
_FALL_V = 0.007
"""A fall of this much on a cell also makes a point, so the knee gets many points."""
_COARSEST_V = 0.25 / 6
"""The step size that is assumed until a smaller change has been seen."""
_ROUNDING = 1 / math.sqrt(12)
"""The standard deviation of a rounded value, in steps."""
_ZIGZAG = 0.36
"""What `_noise_v` measures in Gaussian noise, in standard deviations."""
_NOISE_KEPT = 0.8
"""The measured noise rises at once. From each point to the next, it keeps at least this part."""
_LEAST_ERROR_V = 0.0002
_JUMP_V = 0.04
"""A move of this much between two points, beyond what the load explains, must be seen twice."""
_LOAD_MOVES = 4.0
"""A change of load may move a jar by this many times the typical change of polarisation more."""
_SETTLES_OVER = 0.015
"""After a change of load, the voltage settles while about this part of the capacity is drawn."""
_LASTS = 3
"""A fall is part of the curve if it lasts for this many intervals between points."""
_NOISE_V = 0.003
"""A smaller difference, or a smaller step size, does not matter."""
_UNSEEN_MARGIN = 2.5
"""A jar must leave its peers by this many times what an unseen sensor fault could explain."""
_DOUBT_KEPT = 0.85
"""From each point to the next. A fault that has just been found is still in the last points."""
_APART_V, _CLEAR_V = 0.015, 0.10
"""A jar has left its peers by the first, and is clear of its cutoff by the second."""
_RISEN_V, _SAME_LOAD = 0.01, 0.1
"""No jar rises this much under a load that stays within this part."""
_POLARISATION_PER_C = -0.014
"""The acid conducts, and the plates react, this much better for each degree."""

_USED, _POLARISATION, _SAMPLES, _JARS = 0, 1, 2, slice(3, None)
"""The columns of a point."""


@dataclass
class ReadingErrors:
    """What the readings have shown of their own error, in volts per cell. It is saved."""

    step_v: float = _COARSEST_V
    """The smallest change of the lowest jar."""
    repeats: bool = False
    """Without a repeated reading, the smallest change may be the true fall between two frames."""
    noise_v: list[float] = field(default_factory=list)
    """Each jar's, as a standard deviation."""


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
        self._rows = np.array(rows, dtype=float).reshape(-1, 3 + jars)
        self._step_v, self._repeats = errors.step_v, errors.repeats
        self._noise_v = np.array(errors.noise_v or [0.0] * jars)
        self._samples: deque[tuple[float, float, Sequence[float | None]]] = deque(
            maxlen=_MAX_SAMPLES
        )
        self._points: dict[int, JarPoints | None] = {}
        self._fresh = 0
        """How many of the samples are in no point yet."""
        self._read_v: float | None = None
        self._same = 0
        """The lowest jar's latest reading, and for how many frames it has been that."""
        self._stepped: Floats | None = None
        """The point at which a coarse reading stepped, until it is taken."""
        self._loose_v: float | None = None
        """The coarse reading in the latest point, unless that point is at a step."""
        self._has_stepped = False
        """Such a point was taken under the present load."""
        self._wait_s = _PICK_UP_S + phase * _MIN_SPACING_S
        self._next_ah = 0.0
        self._next_v = 0.0
        self._doubted: Floats | None = None
        self._jar_c = np.full(jars, np.nan)
        self._unseen_v = 0.0

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def used_ah(self) -> float:
        return float(self._rows[-1, _USED])

    @property
    def polarisation_v(self) -> float:
        return float(self._rows[-1, _POLARISATION])

    @property
    def coarse_v(self) -> float:
        """The step size of the readings; 0 if it is too fine to matter."""
        return self._step_v if self._repeats and self._step_v > _NOISE_V else 0.0

    @property
    def ends_between_steps(self) -> bool:
        """Whether the latest point is a coarse reading that has stood since it last stepped."""
        return self._loose_v is not None and self._has_stepped

    def start_afresh(self) -> None:
        """The readings so far belong in no point with those to come. Take the next one soon."""
        self._samples.clear()
        self._read_v = self._loose_v = self._stepped = None
        self._fresh, self._next_ah, self._has_stepped = 0, 0.0, False
        if len(self):
            self._wait_s = _NEW_LOAD_S

    def wait(self, dt_s: float) -> None:
        self._wait_s -= dt_s

    def add(self, string: StringReading, used_ah: float, polarisation_v: float) -> bool:
        """Take a sample. True if that completed a point, and it is not the only one."""
        if string.lowest_v is None or used_ah <= 0:
            return False
        self._samples.append((used_ah, polarisation_v, string.best_v))
        self._fresh += 1
        read_v = string.lowest_v / self._cells
        if self._step_v > _NOISE_V and string.checks.renewed:
            self._follow_steps(read_v)
        due = used_ah >= self._next_ah or read_v + polarisation_v <= self._next_v
        if self._wait_s > 0 or not (due or self._stepped is not None):
            return False
        self._unseen_v = max(_unseen_v(string), _DOUBT_KEPT * self._unseen_v)
        self._points = {}
        self._restate(np.array(string.jar_c, dtype=float))
        if not self._confirm(row := self._condense(read_v)):
            return False
        self._wait_s = _MIN_SPACING_S
        first, later = (part * self._capacity_ah for part in _SPACING)
        self._next_ah = used_ah + min(max(used_ah / 2, first), later)
        self._next_v = read_v + polarisation_v - _FALL_V
        self._rows = _thinned(np.vstack((self._rows, row)))
        return len(self) > 1

    def expect(self, cell_v: float) -> None:
        """Say where the last fit puts the lowest jar at the latest point.

        Between two steps, a coarse reading shows only that the voltage has not reached the next.
        """
        if self.ends_between_steps:
            latest_v, half_v = self.latest_v(), self._step_v / 2
            lowest_v = np.fmin.reduce(latest_v)
            latest_v[latest_v == lowest_v] += clamp(cell_v - lowest_v, -half_v, half_v)
            self._points = {}

    def look_again_before(self, used_ah: float) -> None:
        """Take the next points well before this charge is used, so that it is checked in time."""
        self._next_ah = min(self._next_ah, (3 * self.used_ah + used_ah) / 4)

    def points(self, jar: int) -> JarPoints | None:
        """One jar's points, counting from 0; None if it was never read."""
        if jar not in self._points:
            self._points[jar] = self._make_points(jar)
        return self._points[jar]

    def _make_points(self, jar: int) -> JarPoints | None:
        rows = self._rows[~np.isnan(self._rows[:, _JARS][:, jar])]
        if not len(rows):
            return None
        used_ah, drop_v, samples = rows[:, _USED], rows[:, _POLARISATION], rows[:, _SAMPLES]
        cell_v = rows[:, _JARS][:, jar]
        error_v = np.full(len(rows), max(self._noise_v[jar], _LEAST_ERROR_V))
        if self.coarse_v:
            timed = cell_v < np.fmin.reduce(rows[:, _JARS], axis=1) + self.coarse_v / 2
            samples = np.where(timed, samples, 1.0)
        error_v = np.hypot(error_v, _ROUNDING * self.coarse_v) / np.sqrt(samples)
        unsettled_v = _unsettled_v(used_ah / (_SETTLES_OVER * self._capacity_ah), drop_v)
        steps_v = _steps_v(used_ah, cell_v, drop_v, error_v + np.abs(unsettled_v) / 2)
        return JarPoints(used_ah, cell_v, drop_v, samples, error_v, unsettled_v, steps_v)

    def doubtful_v(self, jar: int, end_v: float, dip_v: float) -> Floats:
        """How much of a jar's fall since each of its points may not be a loss of charge.

        What it has lost against its peers may be a sensor fault that is still too small to be
        found, or a loose wire that has lifted its neighbour. What it shares with them may be a dip,
        of up to `dip_v`. Near the cutoff the fall is real in any case.
        """
        cell_v = self._rows[:, _JARS][:, jar]
        read = ~np.isnan(cell_v)
        if not ((self._unseen_v or dip_v) and cell_v[-1] + self._unseen_v > end_v + _CLEAR_V):
            return np.zeros(read.sum())
        lost_v = self._lost_v(jar)
        shared_v = cell_v - cell_v[-1] - lost_v
        near_v = self._rows[:, _JARS][:, max(jar - 1, 0) : jar + 2]
        lifted_v = np.fmax.reduce(near_v[-1] - near_v, axis=1)
        unseen_v = self._unseen_v + (lifted_v - _NOISE_V).clip(0.0)
        doubtful_v: Floats = (lost_v.clip(0.0, unseen_v) + shared_v.clip(0.0, dip_v))[read]
        return doubtful_v

    def may_be_faulty(self, jar: int, end_v: float) -> bool:
        """Whether this jar has left its peers, but a fault could have taken it there.

        That is an unseen fault of its channel, or a loose sense wire, which lifts a neighbour.
        """
        lost_v = float(np.fmax.reduce(self._lost_v(jar)))
        if not (lost_v > _APART_V and self.latest_v()[jar] > end_v + _CLEAR_V):
            return False
        later = self._rows[len(self) // 3 :]
        alike = later[np.abs(later[:, _POLARISATION] / self.polarisation_v - 1) < _SAME_LOAD]
        risen_v = (self.latest_v() - alike[:, _JARS].min(axis=0))[max(jar - 1, 0) : jar + 2]
        lifted = bool((risen_v > _RISEN_V + self.coarse_v).any())
        return lifted or lost_v < _UNSEEN_MARGIN * self._unseen_v + _NOISE_V

    def first_v(self) -> float:
        """The highest jar's volts per cell at the start."""
        return float(np.fmax.reduce(self._rows[:2, _JARS], axis=None, initial=0.0))

    def latest_v(self) -> Floats:
        """Each jar's volts per cell at the last point; NaN where it was not read."""
        return self._rows[-1, _JARS]

    def fallen_v(self) -> Floats:
        """How far each jar has fallen since early on. Calibration and resistance cancel in this."""
        fallen_v: Floats = self._rows[len(self) // 4, _JARS] - self.latest_v()
        return fallen_v

    def saved(self) -> tuple[list[list[float | None]], ReadingErrors]:
        rows = [[None if x != x else round(x, 6) for x in row] for row in self._rows.tolist()]
        return rows, ReadingErrors(self._step_v, self._repeats, self._noise_v.round(6).tolist())

    def _lost_v(self, jar: int) -> Floats:
        """How far a jar has fallen since each point, against the median of the others."""
        cell_v = self._rows[:, _JARS]
        peers = ~np.isnan(cell_v).any(axis=0)
        peers[jar] = False
        if not peers.any():
            return np.zeros(len(self))
        offsets_v = cell_v[:, jar] - np.sort(cell_v[:, peers], axis=1)[:, peers.sum() // 2]
        lost_v: Floats = offsets_v - offsets_v[-1]
        return lost_v

    def _follow_steps(self, read_v: float) -> None:
        before_v, self._read_v = self._read_v, read_v
        if read_v == before_v:
            self._same += 1
            self._repeats = True
            return
        same, self._same, self._stepped = self._same, 1, None
        if before_v is None:
            return
        if 1e-6 < (change_v := abs(read_v - before_v)) < self._step_v:
            self._step_v = change_v
        if same > 1 and self.coarse_v:
            # The longer the last value stood, the less the voltage has moved since it stepped.
            row = self._stepped = self._table()[-1]
            back_v = math.copysign(self._step_v / 2, before_v - read_v) * (1 - 1 / same)
            row[_JARS][row[_JARS] == np.fmin.reduce(row[_JARS])] += back_v
            row[_SAMPLES] = min(same, _MAX_SAMPLES) ** 2

    def _confirm(self, row: Floats) -> bool:
        """Whether to take this point now. A jump must be seen twice."""
        doubted, self._doubted = self._doubted, None
        if doubted is not None:
            if not (row[_JARS] > doubted[_JARS] + _NOISE_V).any():
                self._rows = _thinned(np.vstack((self._rows, doubted)))
        elif len(self):
            last = self._rows[-1]
            explained_v = self.coarse_v + _LOAD_MOVES * abs(
                row[_POLARISATION] - last[_POLARISATION]
            )
            if np.fmax.reduce(np.abs(row[_JARS] - last[_JARS])) > _JUMP_V + explained_v:
                self._doubted, self._next_ah, self._wait_s = row, 0.0, _MIN_SPACING_S / 2
        return self._doubted is None

    def _restate(self, jar_c: Floats) -> None:
        """Correct the earlier points to the jars' present temperatures.

        Warming raises a jar's voltage and hides its fall. When the warming stops, that would look
        like a knee.
        """
        warmer_c = jar_c - self._jar_c
        warmer_c[np.isnan(warmer_c)] = 0.0
        gained = -np.expm1(_POLARISATION_PER_C * warmer_c)
        self._rows[:, _JARS] += self._rows[:, _POLARISATION, None] * gained
        self._jar_c = jar_c

    def _table(self) -> Floats:
        """The samples, each as a point."""
        table = np.array([(used, drop, 1.0, *jar_v) for used, drop, jar_v in self._samples], float)
        table[:, _JARS] = table[:, _JARS] / self._cells + table[:, _POLARISATION, None]
        if coarse_v := self.coarse_v:
            # Jars that read one step apart may be equal, and only the lowest jar's steps are timed.
            cell_v = table[:, _JARS]
            lowest_v = np.fmin.reduce(cell_v, axis=1)[:, None]
            table[:, _JARS] = np.where(cell_v < lowest_v + 1.5 * coarse_v, lowest_v, cell_v)
        return table

    def _condense(self, read_v: float) -> Floats:
        """The next point. The median of the samples ignores a spike, and lies on one side of a
        step."""
        table, count = self._table(), min(self._fresh, _MAX_SAMPLES)
        if len(table) > 3:
            noise_v = _noise_v(table[:, _JARS])
            self._noise_v = np.fmax(noise_v, _NOISE_KEPT * self._noise_v)
        row, self._stepped, self._fresh = self._stepped, None, 0
        self._has_stepped |= row is not None
        if self._loose_v is not None and (row is not None or read_v == self._loose_v):
            self._rows = self._rows[:-1]  # A repeated coarse reading is no second measurement.
        self._loose_v = read_v if row is None and self.coarse_v and len(self) > 1 else None
        if row is None:
            count -= 1 - count % 2
            row = np.sort(table[-count:], axis=0)[count // 2]
            row[_SAMPLES] = 1 if self.coarse_v else count
        return row


def _unseen_v(string: StringReading) -> float:
    """A string channel that is wrong by a wide margin, and known to be, puts no jar in doubt."""
    unseen_v = string.unseen_v_per_cell
    explained = string.voltage_v is None and None not in string.jar_v
    return unseen_v - PEERS_V_PER_CELL if explained and unseen_v >= PEERS_V_PER_CELL else unseen_v


def _noise_v(cell_v: Floats) -> Floats:
    """Each jar's noise, from how far its readings turn back. A fall, a step or one spike has
    none."""
    moves_v = cell_v[1:] - cell_v[:-1]
    sizes_v = np.abs(moves_v)
    turns_v = np.minimum(sizes_v[1:], sizes_v[:-1]) * (moves_v[1:] * moves_v[:-1] < 0)
    noise_v: Floats = (turns_v.sum(axis=0) - turns_v.max(axis=0)) / (_ZIGZAG * (len(turns_v) - 1))
    return noise_v


def _unsettled_v(used: Floats, drop_v: Floats) -> Floats:
    """Each change of polarisation, shrunk by a factor e for each unit of `used` since it came."""
    unsettled_v = [0.0]
    lengths, changes_v = np.abs(used[1:] - used[:-1]), drop_v[1:] - drop_v[:-1]
    for kept, change_v in zip(np.exp(-lengths).tolist(), changes_v.tolist(), strict=True):
        unsettled_v.append(kept * unsettled_v[-1] + math.sqrt(kept) * change_v)
    return np.array(unsettled_v)


def _steps_v(used_ah: Floats, cell_v: Floats, drop_v: Floats, error_v: Floats) -> Floats:
    """How far each point moved beyond what the load, and the slope on either side, explain.

    A knee goes on falling. A single step is something else: charge that was drawn unseen, a change
    of load that the sensor missed, or a wrong reading.
    """
    steps_v = np.zeros_like(cell_v)
    if len(cell_v) > 2:
        # The count runs backwards for a while after a heavy load.
        moves_v, apart_ah = cell_v[1:] - cell_v[:-1], np.abs(used_ah[1:] - used_ah[:-1]) + 1e-9
        changes_v = _LOAD_MOVES * np.abs(drop_v[1:] - drop_v[:-1])
        slopes = moves_v / apart_ah
        usual_v = _usual_slopes(slopes.tolist(), (changes_v < _JUMP_V / 2).tolist()) * apart_ah
        odd_v = moves_v - usual_v
        allowed_v = np.abs(usual_v) / 2 + _NOISE_V + changes_v + 2 * (error_v[1:] + error_v[:-1])
        # Two points at one count make any slope, which would leave the fit singular.
        steps_v[1:] = (odd_v - odd_v.clip(-allowed_v, allowed_v)).clip(-1.0, 1.0)
    return steps_v


def _usual_slopes(slopes: list[float], steady: list[bool]) -> Floats:
    """For each interval, the slope that its neighbours confirm.

    A fall is confirmed as far as it lasts through the intervals before it, or those after it.
    """
    usual = []
    for n, own in enumerate(slopes):
        sides = (
            [slopes[k] for k in range(max(n - _LASTS, 0), n) if steady[k]],
            [slopes[k] for k in range(n + 1, min(n + 1 + _LASTS, len(slopes))) if steady[k]],
        )
        steepest = min((max(side) for side in sides if side), default=0.0)
        usual.append(clamp(own, min(steepest, 0.0), 0.0))
    return np.array(usual)


def _thinned(rows: Floats) -> Floats:
    """Merge the two points that lie closest for their age: the latest matter most.

    A step in the voltage keeps its two sides apart.
    """
    if len(rows) <= _MAX_POINTS:
        return rows
    used_ah = rows[:, _USED]
    ages_ah = np.abs(used_ah[-1] - used_ah[1:-1]) + 0.1 * used_ah[-1]
    moves = np.abs(rows[1:-1] - rows[:-2])
    stepped = np.fmax.reduce(moves[:, _JARS], axis=1) > _JUMP_V / 2
    n = int((moves[:, _USED] / ages_ah + stepped).argmin())
    samples = rows[n : n + 2, _SAMPLES]
    merged = samples @ rows[n : n + 2] / samples.sum()
    merged[_SAMPLES] = samples.sum()
    return np.vstack((rows[:n], merged, rows[n + 2 :]))
