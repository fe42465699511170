"""Every jar's voltage through one discharge, cleaned and thinned to a few points."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from jarwatch_controller.battery.gauging.fit import Floats, Points
from jarwatch_schemas.protection.reading import StringReading

_MAX_POINTS = 24
_MAX_SAMPLES = 7
_MIN_SPACING_S = 20.0
_SPACING = (0.003, 0.02)
"""Parts of the capacity between points, at the start and later."""
_FALL_V = 0.007
"""A fall of this much on a cell also makes a point, so they crowd into the knee."""
_JUMP_V = 0.04

_USED, _POLARISATION, _SAMPLES, _JARS = 0, 1, 2, slice(3, None)


class Trace:
    def __init__(
        self, jars: int, cells: int, capacity_ah: float, saved: Sequence[Sequence[float | None]]
    ) -> None:
        self._cells = cells
        self._capacity_ah = capacity_ah
        self._rows = np.array(saved, dtype=float).reshape(-1, 3 + jars)
        self._samples: deque[tuple[float, float, Sequence[float | None]]] = deque(
            maxlen=_MAX_SAMPLES
        )
        self._waited_s = _MIN_SPACING_S / 2
        self._next_ah = 0.0
        self._next_v = 0.0
        self._doubted: list[Floats] = []

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def used_ah(self) -> float:
        return float(self._rows[-1, _USED])

    def add(
        self, string: StringReading, used_ah: float, polarisation_v: float, dt_s: float
    ) -> bool:
        """Take a sample. True if that completed a point."""
        if string.lowest_v is None or used_ah <= 0:
            return False
        self._samples.append((used_ah, polarisation_v, string.best_v))
        self._waited_s += dt_s
        lowest_v = string.lowest_v / self._cells + polarisation_v
        if self._waited_s < _MIN_SPACING_S or (used_ah < self._next_ah and lowest_v > self._next_v):
            return False
        row = self._condense()
        self._samples.clear()
        self._waited_s = 0.0
        if not self._believable(row):
            self._doubted.append(row)
            self._next_ah, self._waited_s = 0.0, _MIN_SPACING_S / 2
            return False
        self._doubted.clear()
        first, later = (part * self._capacity_ah for part in _SPACING)
        self._next_ah = used_ah + min(max(used_ah / 2, first), later)
        self._next_v = lowest_v - _FALL_V
        self._rows = _thinned(np.vstack((self._rows, row)))
        return True

    def points(self, jar: int) -> Points | None:
        """One jar's points, counting from 0; None if it was never read."""
        rows = self._rows[~np.isnan(self._rows[:, _JARS][:, jar])]
        if not len(rows):
            return None
        cell_v = rows[:, _JARS][:, jar]
        return Points(rows[:, _USED], cell_v, rows[:, _POLARISATION], rows[:, _SAMPLES])

    def latest_v(self) -> Floats:
        """Each jar's volts per cell at the last point; NaN where it was not read."""
        return self._rows[-1, _JARS]

    def fallen_v(self) -> Floats:
        """How far each jar has fallen since early on. Calibration and resistance cancel in this."""
        fallen_v: Floats = self._rows[len(self) // 4, _JARS] - self.latest_v()
        return fallen_v

    def saved(self) -> list[list[float | None]]:
        return [[None if x != x else round(x, 6) for x in row] for row in self._rows.tolist()]

    def _believable(self, row: Floats) -> bool:
        """A jump must be seen twice. The first point has nothing to follow, so it takes two."""
        if len(self):
            return bool(self._doubted) or _largest_move(self._rows[-1], row) <= _JUMP_V
        if len(self._doubted) == 1:
            return _largest_move(self._doubted[0], row) <= _JUMP_V
        return bool(self._doubted)

    def _condense(self) -> Floats:
        """The mean of the middle samples, which no spike or brief gap in the readings reaches."""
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
        trimmed = count // 3
        row: Floats = table[trimmed : count - trimmed].sum(axis=0) / (count - 2 * trimmed)
        return row


def _largest_move(before: Floats, after: Floats) -> float:
    return float(np.fmax.reduce(np.abs(after[_JARS] - before[_JARS])))


def _thinned(rows: Floats) -> Floats:
    """Merge the two points that lie closest for their age: the latest matter most."""
    if len(rows) <= _MAX_POINTS:
        return rows
    used_ah = rows[:, _USED]
    ages_ah = np.abs(used_ah[-1] - used_ah[1:-1]) + 0.1 * used_ah[-1]
    n = int((np.abs(used_ah[1:-1] - used_ah[:-2]) / ages_ah).argmin())
    samples = rows[n : n + 2, _SAMPLES]
    merged = samples @ rows[n : n + 2] / samples.sum()
    merged[_SAMPLES] = samples.sum()
    return np.vstack((rows[:n], merged, rows[n + 2 :]))
