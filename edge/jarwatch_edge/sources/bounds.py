"""Leave out numbers that no sensor on this battery can give, such as a device's error code.

The bounds are far wider than a failing battery's readings, because the protection must see those.
"""

import math

from jarwatch_edge.sources.base import Point, PointKind
from jarwatch_protection.thresholds import HIGHEST_RATE_C, HIGHEST_V_PER_CELL
from jarwatch_schemas.site.model import CabinetSpec

_HIGHEST_C = 300.0


class Bounds:
    """The largest size of each kind of point in one cabinet, with either sign."""

    def __init__(self, spec: CabinetSpec) -> None:
        # A jar with an open cell can show the voltage of its whole string.
        highest_v = 2 * HIGHEST_V_PER_CELL * spec.series_cells
        self._highest = {
            PointKind.JAR_V: highest_v,
            PointKind.VOLTAGE_V: highest_v,
            PointKind.CURRENT_A: HIGHEST_RATE_C * spec.profile.capacity_ah,
            PointKind.JAR_C: _HIGHEST_C,
            PointKind.AMBIENT_C: _HIGHEST_C,
        }

    def problem(self, point: Point, value: float) -> str | None:
        """None if the value is possible. Otherwise words that follow the device's name."""
        if abs(value) <= self._highest.get(point.kind, math.inf):
            return None
        return f"gives {value:.4g} for {point}, which is impossible"
