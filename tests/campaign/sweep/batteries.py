"""Two models of a cell's true voltage in each second of a discharge at a steady current."""

import math
from functools import cache

from jarwatch_simulator.jar import Jar
from tests.campaign.product import product

LENGTH_S = 600
CUTOFF_V = 1.70
"""Per cell, at 2 C and 25 °C, in the default profile."""

_FORMULA = {1.0: (2.04, 2100), 2.0: (1.99, 900)}
"""By rate: a healthy cell's first voltage, and how many seconds it lasts."""
_SAG_V, _REVERSED_V = 0.13, -0.3


def healthy_v(draw):
    if draw.model == "simulator":
        return _simulated_v(draw.rate_c, 1.0)
    return _formula_v(draw, _FORMULA[draw.rate_c][1])


def weak_v(draw):
    if draw.model == "formula":
        return _formula_v(draw, draw.lasts_s)
    low, high = 200, 800  # Thousandths of the capacity, so that the curves can be cached.
    while high - low > 1:
        middle = (low + high) // 2
        lasted = _simulated_v(draw.rate_c, middle / 1000)[round(draw.lasts_s)] > CUTOFF_V
        low, high = (low, middle) if lasted else (middle, high)
    return _simulated_v(draw.rate_c, high / 1000)


@cache
def _simulated_v(rate_c, capacity_factor):
    jar = Jar(product.Profile(cells=6, capacity_ah=24))
    jar.capacity_factor, cell_v = capacity_factor, []
    for _ in range(LENGTH_S):
        cell_v.append(jar.voltage_v(-24 * rate_c) / 6)
        jar.step(-24 * rate_c, 1.0)
    return cell_v


def _formula_v(draw, lasts_s):
    """A straight fall and an exponential knee, which together reach the cutoff at `lasts_s`."""
    first_v = _FORMULA[draw.rate_c][0]
    knee_v = first_v - _SAG_V - CUTOFF_V
    return [
        max(first_v - _SAG_V * used - knee_v * math.exp((used - 1) / draw.knee_width), _REVERSED_V)
        for used in (time_s / lasts_s for time_s in range(LENGTH_S))
    ]
