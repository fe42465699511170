"""Bounds on the end of a discharge, from the fall of the voltage alone.

This uses no capacity and no typical curve, so it is an independent check on the count and the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from jarwatch_controller.battery.gauge.voltage_trace import Trace, lengths_ah
from jarwatch_protection.limits import clamp

_EASING = 0.7
"""A fall that slows to this part is the end of a dip or of a load change, and not a knee."""
_NEAR_V = 0.10
"""The fall gives a latest end only this close to the cutoff. Higher up, a knee may yet come."""
_DIP_V = 0.08
"""Much more than the dip at the start of a discharge, which is up to 0.03 V on a cell."""
_LEAST_KNEE_V = 0.02
"""The depth of the sharpest knee that is allowed for: half the usual."""
_UNSEEN_BOW_V = 0.0003
_LEAST_PART, _MOST_PART = 0.2, 0.85
"""The soonest end lies within these parts of the time that a straight line would take."""


class EndBounds(NamedTuple):
    """The rated amp-hours of the discharge between which its end must lie."""

    soonest_ah: float = math.inf
    latest_ah: float = math.inf


def end_bounds(trace: Trace, end_v: float, *, may_dip: bool) -> EndBounds:
    """A fall counts only if it has lasted for two intervals, so that a single step is ignored."""
    if len(trace) < 3:
        return EndBounds()
    used_ah, cell_v = trace.table(end_v)
    befores, nows = (cell_v[-3:-1] - cell_v[-2:]) / lengths_ah(used_ah[-3:])[:, None]
    falls_v_per_ah = np.minimum(befores, nows)
    if not len(falling := np.flatnonzero(falls_v_per_ah > 0)):
        return EndBounds()
    margins_v = np.maximum(cell_v[-1, falling] - end_v, 1e-9)
    straights_ah = margins_v / falls_v_per_ah[falling]
    first = straights_ah.argmin()
    jar, margin_v, straight_ah = falling[first], float(margins_v[first]), float(straights_ah[first])

    dipping = may_dip and cell_v[0, jar] - cell_v[-1, jar] < _DIP_V
    if dipping or nows[jar] < _EASING * befores[jar]:
        return EndBounds(trace.used_ah + _MOST_PART * straight_ah)
    # Either test can show that the end is far: the fall is too gentle for a knee, or too straight.
    by_slope_ah = straight_ah * clamp(_LEAST_KNEE_V / margin_v, _LEAST_PART, 0.5)
    unbent_ah = _unbent_ah(used_ah.tolist(), cell_v[:, jar].tolist())
    tangent_ah = min(margin_v, _NEAR_V) / float(max(befores[jar], nows[jar]))
    by_bow_ah = _MOST_PART * tangent_ah * unbent_ah / math.hypot(tangent_ah, unbent_ah)
    latest_ah = straight_ah if margin_v < _NEAR_V else math.inf
    return EndBounds(trace.used_ah + max(by_slope_ah, by_bow_ah), trace.used_ah + latest_ah)


def _unbent_ah(used_ah: list[float], cell_v: list[float]) -> float:
    """How far off exhaustion must be, for the latest points to bow as little as they do.

    Over a span of 2h that ends x short of it, a knee of depth k bows by about k h² / 2x(x + 2h).
    """
    far_ah = 0.0
    for start in reversed(range(len(cell_v) - 2)):
        fall_v, span_ah = cell_v[start] - cell_v[-1], used_ah[-1] - used_ah[start]
        if not (fall_v > 0 and span_ah > 0):
            break
        bow_v = _UNSEEN_BOW_V + max(
            abs(cell_v[n] - cell_v[-1] - fall_v * (used_ah[-1] - used_ah[n]) / span_ah)
            for n in range(start + 1, len(cell_v) - 1)
        )
        far_ah = max(far_ah, span_ah / 2 * (math.sqrt(1 + _LEAST_KNEE_V / (2 * bow_v)) - 1))
        if bow_v > _LEAST_KNEE_V / 2:
            break
    return far_ah
