"""Discharges that nobody measured, made from those that somebody did.

Each bends a measured curve as another rate, a kind of wear or a poor sensor is known to. They show
how the gauge degrades; they are no evidence of its accuracy on a real worn battery.
"""

import numpy as np

from tests.support.gauge import BBOXX, PYBAMM, bboxx, pybamm

NAMEPLATE_AH = 17


def _depth(log):
    """Each row's place in the first discharge, 1 being its end; and whether it is under load."""
    start_s, end_s = next(log.discharges())
    return np.maximum((log.time_s - start_s) / (end_s - start_s), 0.0), log.current_a < -0.2


def _shifted(log, cell_v):
    """`cell_v` gives the shift of each cell at a depth."""
    depth, loaded = _depth(log)
    return log._replace(voltage_v=log.voltage_v + 6 * loaded * cell_v(depth))


def _modelled(rate_c, depth):
    """PyBaMM's jar voltages at these depths and its amp-hours, linear in the rate."""
    low_c, high_c = map(float, PYBAMM[:2])
    ends = []
    for rate in PYBAMM[:2]:
        log = pybamm(rate)
        _, end_s = next(log.discharges())
        ends.append([*np.interp(depth, log.time_s / end_s, log.voltage_v), end_s * float(rate)])
    low, high = np.array(ends)
    mixed = low + (high - low) * (rate_c - low_c) / (high_c - low_c)
    return mixed[:-1], mixed[-1]


def at_rate(log, rate_c):
    """PyBaMM's change of shape and capacity between two rates, laid on a measured curve."""
    depth, loaded = _depth(log)
    was_c = -np.median(log.current_a[loaded]) / NAMEPLATE_AH
    (was_v, was_ah), (new_v, new_ah) = (_modelled(c, np.minimum(depth, 1)) for c in (was_c, rate_c))
    log = _shifted(log, lambda _: (new_v - was_v) / 6)
    return log.scaled(time=new_ah / was_ah * was_c / rate_c, current=rate_c / was_c)


def with_lost_acid(log, part):
    """The same fall over fewer amp-hours."""
    return log.scaled(time=part)


def with_lost_plate(log, part):
    """The knee comes while the acid is still strong, so the line before it falls less."""
    unused_v = 0.17 * (1 - part)
    log = _shifted(log, lambda depth: unused_v * depth * (1 - np.minimum(depth, 1) ** 30))
    return log.scaled(time=part)


def sulphated(log, part):
    """Acid is bound in the plates: the discharge starts lower, and ends as before."""
    log = _shifted(log, lambda depth: -0.2 * (1 - part) * np.maximum(1 - depth, 0))
    return log.scaled(time=part)


def with_uneven_cells(log, spread):
    """Six cells whose capacities run evenly over this spread."""
    depth, loaded = _depth(log)
    last = log.voltage_v[loaded].argmin()
    known, cell_v = depth[loaded][:last], log.voltage_v[loaded][:last] / 6
    aheads = [depth / part for part in np.linspace(1 - spread, 1, 6)]
    mixed_v = sum(np.interp(x, known, cell_v) - 8 * np.maximum(x - known[-1], 0) for x in aheads)
    return log._replace(voltage_v=np.where(loaded, np.maximum(mixed_v, 9.0), log.voltage_v))


def miscalibrated(log, gain):
    return log._replace(voltage_v=log.voltage_v * gain)


def with_daily_swing(log, peak_h):
    """±3 °C, at about half a millivolt a degree on a loaded cell."""
    return _shifted(log, lambda _: 0.0015 * np.cos(2 * np.pi * (log.time_s / 3600 - peak_h) / 24))


def slow_discharges():
    """The three measured discharges, moved to 0.09, 0.06 and 0.03 C."""
    return [at_rate(bboxx(name), c) for name, c in zip(BBOXX, (0.09, 0.06, 0.03), strict=True)]
