"""Every jar's voltage through one discharge, cleaned and thinned to a few points."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from jarwatch_controller.battery.gauge.curve_fit import Floats, JarPoints
from jarwatch_protection.reading import StringReading

_MAX_POINTS = 24
_MAX_SAMPLES = 7
_MIN_SPACING_S = 15.0
_PICK_UP_S = 12.0
"""The least wait for the first point, which leaves out most of the surface charge."""
_SPACING = (0.003, 0.02)
"""Parts of the capacity between points, at the start and later."""
_FALL_V = 0.007
"""A fall of this much on a cell also makes a point, so the knee gets many points."""
_JUMP_V = 0.04
_NOISE_V = 0.003
_UNSEEN_MARGIN = 2.5
"""A jar must leave its peers by this many times what an unseen sensor fault could explain."""
_DOUBT_KEPT = 0.85
"""From each point to the next. A fault that has just been found is still in the last points."""
_APART_V, _CLEAR_V = 0.015, 0.10
_POLARISATION_PER_C = -0.014
"""The acid conducts, and the plates react, this much better for each degree."""

_USED, _POLARISATION, _SAMPLES, _JARS = 0, 1, 2, slice(3, None)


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
        saved: Sequence[Sequence[float | None]],
        phase: float,
    ) -> None:
        self._cells = cells
        self._capacity_ah = capacity_ah
        self._rows = np.array(saved, dtype=float).reshape(-1, 3 + jars)
        self._samples: deque[tuple[float, float, Sequence[float | None]]] = deque(
            maxlen=_MAX_SAMPLES
        )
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

    def add(
        self, string: StringReading, used_ah: float, polarisation_v: float, dt_s: float
    ) -> bool:
        """Take a sample. True if that completed a point, and it is not the only one."""
        self._wait_s -= dt_s
        if string.lowest_v is None or used_ah <= 0:
            return False
        self._samples.append((used_ah, polarisation_v, string.best_v))
        lowest_v = string.lowest_v / self._cells + polarisation_v
        if self._wait_s > 0 or (used_ah < self._next_ah and lowest_v > self._next_v):
            return False
        unseen_v = _UNSEEN_MARGIN * string.unseen_v_per_cell + _NOISE_V
        self._unseen_v = max(unseen_v, _DOUBT_KEPT * self._unseen_v)
        self._restate(np.array(string.jar_c, dtype=float))
        row = self._condense()
        self._samples.clear()
        if self._doubted is None and len(self) and _largest_move(self._rows[-1], row) > _JUMP_V:
            # A jump must be seen twice.
            self._doubted, self._next_ah, self._wait_s = row, 0.0, _MIN_SPACING_S / 2
            return False
        if self._doubted is not None and not (row[_JARS] > self._doubted[_JARS] + _NOISE_V).any():
            self._rows = _thinned(np.vstack((self._rows, self._doubted)))
        self._doubted, self._wait_s = None, _MIN_SPACING_S
        first, later = (part * self._capacity_ah for part in _SPACING)
        self._next_ah = used_ah + min(max(used_ah / 2, first), later)
        self._next_v = lowest_v - _FALL_V
        self._rows = _thinned(np.vstack((self._rows, row)))
        return len(self) > 1

    def look_again_before(self, used_ah: float) -> None:
        """Take the next points well before this charge is used, so that it is checked in time."""
        self._next_ah = min(self._next_ah, (3 * self.used_ah + used_ah) / 4)

    def points(self, jar: int) -> JarPoints | None:
        """One jar's points, counting from 0; None if it was never read."""
        rows = self._rows[~np.isnan(self._rows[:, _JARS][:, jar])]
        if not len(rows):
            return None
        used_ah, cell_v = rows[:, _USED], rows[:, _JARS][:, jar]
        steps_v = _steps_v(used_ah, cell_v)
        return JarPoints(used_ah, cell_v, rows[:, _POLARISATION], rows[:, _SAMPLES], steps_v)

    def table(self, end_v: float) -> tuple[Floats, Floats]:
        """The rated amp-hours at each point, and the volts per cell there with a column a jar.

        A jar whose difference from its peers is in doubt moves as they do.
        """
        cell_v, offsets_v = self._rows[:, _JARS], self._offsets_v()
        as_peers_v = cell_v - offsets_v + offsets_v[-1]
        return self._rows[:, _USED], np.where(self._in_doubt(offsets_v, end_v), as_peers_v, cell_v)

    def may_be_faulty(self, jar: int, end_v: float) -> bool:
        """Whether this jar has left its peers, but no further than a fault could take it."""
        offsets_v = self._offsets_v()
        return bool(self._in_doubt(offsets_v, end_v)[jar] and np.ptp(offsets_v[:, jar]) > _APART_V)

    def _offsets_v(self) -> Floats:
        cell_v = self._rows[:, _JARS]
        whole_v = cell_v[:, ~np.isnan(cell_v).any(axis=0)]
        if whole_v.shape[1] < 2:
            return np.zeros_like(cell_v)
        offsets_v: Floats = cell_v - np.sort(whole_v, axis=1)[:, [whole_v.shape[1] // 2]]
        return offsets_v

    def _in_doubt(self, offsets_v: Floats, end_v: float) -> Floats:
        """Near the cutoff the fall is real in any case, because no unseen fault is that large."""
        doubtful: Floats = np.ptp(offsets_v, axis=0) < self._unseen_v
        return np.logical_and(doubtful, self.latest_v() > end_v + _CLEAR_V)

    def latest_v(self) -> Floats:
        """Each jar's volts per cell at the last point; NaN where it was not read."""
        return self._rows[-1, _JARS]

    def fallen_v(self) -> Floats:
        """How far each jar has fallen since early on. Calibration and resistance cancel in this."""
        fallen_v: Floats = self._rows[len(self) // 4, _JARS] - self.latest_v()
        return fallen_v

    def saved(self) -> list[list[float | None]]:
        return [[None if x != x else round(x, 6) for x in row] for row in self._rows.tolist()]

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

    def _condense(self) -> Floats:
        """The median of the samples. It ignores a spike, and lies on one side of a step."""
        if len(self._samples) % 2 == 0:
            self._samples.popleft()
        used_ah, polarisation_v, jar_v = zip(*self._samples, strict=True)
        count = len(used_ah)
        table = np.empty((count, 3 + len(jar_v[0])))
        table[:, _USED], table[:, _POLARISATION], table[:, _SAMPLES] = (
            used_ah,
            polarisation_v,
            count,
        )
        table[:, _JARS] = np.array(jar_v, dtype=float) / self._cells + table[:, [_POLARISATION]]
        table.sort(axis=0)
        row: Floats = table[count // 2]
        return row


def lengths_ah(used_ah: Floats) -> Floats:
    """From each point to the next. The count runs backwards for a while after a heavy load."""
    lengths: Floats = np.abs(used_ah[1:] - used_ah[:-1]) + 1e-9
    return lengths


def _steps_v(used_ah: Floats, cell_v: Floats) -> Floats:
    """How far each point moved beyond what the slope on either side of it explains.

    A knee goes on falling. A single step is something else: charge that was drawn unseen, a change
    of load that the sensor missed, or a wrong reading.
    """
    steps_v = np.zeros_like(cell_v)
    if len(cell_v) > 2:
        moves_v, apart_ah = cell_v[1:] - cell_v[:-1], lengths_ah(used_ah)
        slopes = moves_v / apart_ah
        mirrored = np.concatenate((slopes[1:2], slopes, slopes[-2:-1]))
        usual_v = np.sort((mirrored[:-2], slopes, mirrored[2:]), axis=0)[1] * apart_ah
        odd_v, allowed_v = moves_v - usual_v, np.abs(usual_v) / 2 + _NOISE_V
        # Two points at one count make any slope, which would leave the fit singular.
        steps_v[1:] = (odd_v - odd_v.clip(-allowed_v, allowed_v)).clip(-1.0, 1.0)
    return steps_v


def _largest_move(before: Floats, after: Floats) -> float:
    return float(np.fmax.reduce(np.abs(after[_JARS] - before[_JARS])))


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
