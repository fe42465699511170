"""Every jar's curve, in bounded memory however long the discharge lasts."""

import math
from array import array
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jarwatch_controller.battery.discharges.record import Curves, StringCurves
from jarwatch_protection.reading import Reading

MAX_POINTS = 320
_FIRST_STEP_S = 1.0
_STEP_V_PER_CELL = 0.004
_COARSER = 1.3
_POINTS_BY_TIME = MAX_POINTS // 2


class _CurvePoint(NamedTuple):
    elapsed_s: float
    lowest_v: float
    values: "array[float]"
    """For each string its current, its cutoff per cell and its jars; NaN where missing."""


class CurveBuffer:
    """Keeps a point whenever time or the lowest jar has moved a step, and widens both to fit."""

    def __init__(self, strings: Mapping[str, int], cells: int, start_s: float) -> None:
        self._strings, self._cells, self._start_s = strings, cells, start_s
        self._step_s, self._step_v = _FIRST_STEP_S, _STEP_V_PER_CELL * cells
        self._points: list[_CurvePoint] = []
        self._last: Reading | None = None
        self._minimum: Reading | None = None
        self._minimum_v = math.inf

    def add(self, reading: Reading) -> None:
        lowest_v = _lowest_v(reading)
        self._last = reading
        if lowest_v < self._minimum_v:
            self._minimum, self._minimum_v = reading, lowest_v
        if self._has_moved(reading.time_s - self._start_s, lowest_v):
            self._points.append(self._point(reading))
            while len(self._points) > MAX_POINTS - 2:
                self._thin()

    def curves(self) -> Curves:
        pinned = [self._point(reading) for reading in (self._minimum, self._last) if reading]
        points = sorted({p.elapsed_s: p for p in (*self._points, *pinned)}.values())
        if not points:
            return Curves()
        columns = iter(np.array([point.values for point in points], dtype=float).T)
        strings = [
            StringCurves(
                id=name,
                current_a=_rounded(next(columns)),
                cutoff_v=(next(columns) * self._cells).round(3).tolist(),
                jar_v=[_rounded(next(columns)) for _ in range(jars)],
            )
            for name, jars in self._strings.items()
        ]
        return Curves(elapsed_s=[round(p.elapsed_s, 2) for p in points], strings=strings)

    def _has_moved(self, elapsed_s: float, lowest_v: float) -> bool:
        if not self._points:
            return True
        kept = self._points[-1]
        return (
            elapsed_s - kept.elapsed_s >= self._step_s
            or self._step_v <= abs(lowest_v - kept.lowest_v) < math.inf
        )

    def _thin(self) -> None:
        points, self._points = self._points, []
        # Widen the time step first, so that a long flat part leaves points for the knee.
        if self._step_s * _POINTS_BY_TIME < points[-1].elapsed_s - points[0].elapsed_s:
            self._step_s *= _COARSER
        else:
            self._step_v *= _COARSER
        for point in points:
            if self._has_moved(point.elapsed_s, point.lowest_v):
                self._points.append(point)

    def _point(self, reading: Reading) -> _CurvePoint:
        values: list[float | None] = []
        for string in reading.strings:
            values += (string.current_a, string.cutoff_v_per_cell, *string.jar_v)
        packed = array("f", [math.nan if value is None else value for value in values])
        return _CurvePoint(reading.time_s - self._start_s, _lowest_v(reading), packed)


def _lowest_v(reading: Reading) -> float:
    lowest_v = math.inf
    for string in reading.strings:
        if string.lowest_v is not None and string.lowest_v < lowest_v:
            lowest_v = string.lowest_v
    return lowest_v


def _rounded(column: NDArray[np.float64]) -> list[float | None]:
    """Round with numpy: a record has ten thousand values, and all cabinets finish together."""
    values: list[float | None] = column.round(3).tolist()
    for missing in np.flatnonzero(np.isnan(column)):
        values[missing] = None
    return values
