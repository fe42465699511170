"""How far each point of a trace may lie from its jar's true curve. Voltages are per cell.

There are three causes: the noise and the step size of the readings, a change of load that has not
settled, and a sudden step that is no part of the curve. The fit weighs each point by them.
"""

import math

import numpy as np

from jarwatch_controller.battery.gauge.curve_fit import Floats, JarPoints
from jarwatch_protection.limits import clamp

NEGLIGIBLE_V = 0.003
"""A smaller difference between two points means nothing."""
JUMP_V = 0.04
"""A move of this much between two points, beyond what the load explains, may be a wrong reading."""
LOAD_MOVES = 4.0
"""A change of load may move a jar by this many times the typical change of polarisation more."""

_LEAST_ERROR_V = 0.0002
"""Readings that show no noise are still not exact."""
_ROUNDING = 1 / math.sqrt(12)
"""The standard deviation of a rounded value, in steps."""
_ZIGZAG = 0.36
"""The mean turn that `measure_noise_v` finds in Gaussian noise, in standard deviations."""
_SETTLES_OVER = 0.015
"""After a change of load, the voltage settles while about this part of the capacity is drawn."""
_LASTS = 3
"""A fall is part of the curve if it lasts for this many intervals between points."""


def measure_noise_v(cell_v: Floats) -> Floats:
    """Each jar's noise, from how far its readings turn back. A fall, a step or one spike has none.

    `cell_v` has a row for each reading, and a column for each jar.
    """
    moves_v = cell_v[1:] - cell_v[:-1]
    sizes_v = np.abs(moves_v)
    turns_v = np.minimum(sizes_v[1:], sizes_v[:-1]) * (moves_v[1:] * moves_v[:-1] < 0)
    noise_v: Floats = (turns_v.sum(axis=0) - turns_v.max(axis=0)) / (_ZIGZAG * (len(turns_v) - 1))
    return noise_v


def with_errors(
    used_ah: Floats,
    cell_v: Floats,
    drop_v: Floats,
    samples: Floats,
    *,
    noise_v: float,
    coarse_v: float,
    capacity_ah: float,
) -> JarPoints:
    """One jar's points. `drop_v` is the typical polarisation at each."""
    error_v = np.hypot(max(noise_v, _LEAST_ERROR_V), _ROUNDING * coarse_v) / np.sqrt(samples)
    unsettled_v = _unsettled_v(used_ah / (_SETTLES_OVER * capacity_ah), drop_v)
    steps_v = _steps_v(used_ah, cell_v, drop_v, error_v + np.abs(unsettled_v) / 2)
    return JarPoints(used_ah, cell_v, drop_v, samples, error_v, unsettled_v, steps_v)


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
        changes_v = LOAD_MOVES * np.abs(drop_v[1:] - drop_v[:-1])
        slopes = moves_v / apart_ah
        usual_v = _usual_slopes(slopes.tolist(), (changes_v < JUMP_V / 2).tolist()) * apart_ah
        odd_v = moves_v - usual_v
        errors_v = 2 * (error_v[1:] + error_v[:-1])
        allowed_v = np.abs(usual_v) / 2 + NEGLIGIBLE_V + changes_v + errors_v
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
