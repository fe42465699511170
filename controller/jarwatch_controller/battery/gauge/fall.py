"""Check the fit against the plain fall of the voltage, before it may signal the servers.

This is the voltage-slope rule: extend the present fall in a straight line to the cutoff. The curve
only bends down, so the end comes before that line's, but not very long before. The rule uses no
capacity and no typical curve, so a wrong setting or a wrong current does not mislead it.
"""

import math
from typing import NamedTuple

from jarwatch_controller.battery.gauge.curve_fit import Floats, JarPoints
from jarwatch_protection.limits import clamp

_SURE = 3.0
"""A fall counts when it is this many times the error of its two points."""
_STEEPENS = 1.5
"""A fall that is more than this much steeper than the one before it is a step."""
NEAR_V = 0.10
"""A cell this close to its cutoff is near its end. Higher up, a fall may be a sag that passes, or a
sensor fault."""
_SHALLOWEST_KNEE_V = 0.02
"""The depth of the sharpest knee that is allowed for: half the usual."""
_SPANS = (2, 4, 8, 16)
"""The bow is measured over this many intervals between points."""
_UNSEEN_BOW_V = 0.0001
"""Points that lie on a straight line may still hide a bow of this much."""
_LEAST_PART, _MOST_PART = 0.2, 0.5
"""The soonest end, as parts of the line: far from the cutoff, and near it."""
_STRAIGHT_PART = 0.85
"""The same, for a fall that shows no knee at all."""


class EndBounds(NamedTuple):
    """The rated amp-hours of the discharge between which its end must lie."""

    soonest_ah: float = math.inf
    latest_ah: float = math.inf


def end_bounds(points: JarPoints, doubtful_v: Floats, extra: float) -> EndBounds:
    """From one jar's points, as volts per cell above its cutoff.

    The voltage must have fallen twice in a row, so that a single step is ignored. `doubtful_v` is
    left out of the fall since each point. `extra` is the jar's `EXTRA_POLARISATION`, which widens
    its knee.
    """
    used_ah, margin_v = points.used_ah.tolist(), points.cell_v.tolist()
    error_v, unsettled_v = points.error_v.tolist(), points.unsettled_v.tolist()

    def fall_to(last: int, left_out_v: list[float]) -> tuple[int, float]:
        """The nearest earlier point that surely differs, and the volts per amp-hour from it."""
        for first in reversed(range(last)):
            fall_v = margin_v[first] - margin_v[last]
            doubt_v = math.hypot(error_v[first], error_v[last])
            doubt_v += abs(unsettled_v[first] - unsettled_v[last]) / 2
            if abs(fall_v) > _SURE * doubt_v + (2 if first else 1) * left_out_v[first]:
                length_ah = abs(used_ah[last] - used_ah[first]) + 1e-9
                return first, (fall_v - doubt_v - left_out_v[first]) / length_ah
        return 0, 0.0

    middle, slope = fall_to(len(used_ah) - 1, doubtful_v.tolist())
    slopes = [slope]
    if middle or not doubtful_v.any():
        slopes.append(fall_to(middle, [0.0] * middle)[1])
    if min(slopes) <= 0:
        return EndBounds()
    above_v = max(margin_v[-1], 1e-9)
    line_ah = above_v / min(slope, _STEEPENS * slopes[-1])
    knee_v = _SHALLOWEST_KNEE_V * (1 + extra)
    soonest_ah = line_ah * clamp(knee_v / above_v, _LEAST_PART, _MOST_PART)
    # A second sign that the end is far: the fall is too straight for a knee.
    unbent_ah = _unbent_ah(used_ah, margin_v, error_v)
    tangent_ah = min(above_v, NEAR_V) / max(slopes)
    by_bow_ah = _STRAIGHT_PART * tangent_ah * unbent_ah / math.hypot(tangent_ah, unbent_ah)
    latest_ah = line_ah if above_v < NEAR_V else math.inf
    return EndBounds(used_ah[-1] + max(soonest_ah, by_bow_ah), used_ah[-1] + latest_ah)


def _unbent_ah(used_ah: list[float], cell_v: list[float], error_v: list[float]) -> float:
    """How far off exhaustion must be, for the latest points to bow as little as they do.

    Over a span of 2h that ends x short of it, a knee of depth k bows by about k h² / 2x(x + 2h).
    """
    far_ah, last = 0.0, len(cell_v) - 1
    for start in [last - span for span in _SPANS if span <= last]:
        fall_v, span_ah = cell_v[start] - cell_v[-1], used_ah[-1] - used_ah[start]
        if not (fall_v > 0 and span_ah > 0):
            break
        seen_v = max(
            abs(cell_v[n] - cell_v[-1] - fall_v * (used_ah[-1] - used_ah[n]) / span_ah)
            for n in range(start + 1, last)
        )
        bow_v = _UNSEEN_BOW_V + error_v[-1] + seen_v
        far_ah = max(far_ah, span_ah / 2 * (math.sqrt(1 + _SHALLOWEST_KNEE_V / (2 * bow_v)) - 1))
        if bow_v > _SHALLOWEST_KNEE_V / 2:
            break
    return far_ah
