"""The RMS value and dominant frequency of a capture.

The converter's clock may be 10% out, and the host reads it at whatever moments it gets. So the
output is treated as a staircase in the host's time: repeats and gaps do not bias its RMS value,
its spectrum is in true hertz, and the moments at which it steps give the converter's real rate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jarwatch_edge.hardware.drivers.ads1115 import Capture

_GRID_S = 1e-4
_POINTS = 2**14
_LOWEST_HZ = 40.0
_CLOCK_TOLERANCE = 0.11
_FEWEST_READS = 64
_FEWEST_STEPS = 16
_STANDS_OUT = 30.0
"""How many times the median power a peak must have. Noise alone reaches about ten."""

Array = NDArray[np.float64]


class Waveform(NamedTuple):
    rms_v: float
    frequency_hz: float | None
    """None where no frequency stands out of the noise."""


def analyse(capture: Capture) -> Waveform | None:
    """None if the host was too busy to watch the converter."""
    if len(capture.volts) < _FEWEST_READS:
        return None
    times_s = np.array(capture.times_s) - capture.times_s[0]
    volts = np.array(capture.volts)
    steps_s = times_s[1:][np.diff(volts) != 0]
    volts -= volts.mean()
    rms_v = float(np.sqrt(np.mean(volts**2)))
    if len(steps_s) < _FEWEST_STEPS:
        return Waveform(rms_v, None)

    hertz = np.fft.rfftfreq(_POINTS, _GRID_S)
    rate_hz = _true_rate_hz(steps_s, hertz, capture.nominal_rate_hz)
    band = (hertz >= _LOWEST_HZ) & (hertz <= rate_hz / 2)
    hann = np.sin(np.pi * times_s / times_s[-1]) ** 2
    # Averaging over a sample is a sinc filter, and holding it for as long is the same again.
    passed = np.sinc(hertz[band] / rate_hz) ** 2
    sampled = _power(times_s, volts * hann)[band] / passed
    true = sampled / passed
    peak = true.argmax()
    if true[peak] < _STANDS_OUT * np.median(true):
        return Waveform(rms_v, None)
    # Only the lines are corrected for roll-off: the floor is mostly the jitter of our own reads.
    lines = true >= _STANDS_OUT / 3 * np.median(true)
    correction = np.sqrt(true[lines].sum() / sampled[lines].sum())
    return Waveform(rms_v * float(correction), float(hertz[band][peak]))


def _true_rate_hz(steps_s: Array, hertz: NDArray[np.floating], nominal_hz: float) -> float:
    near = np.abs(hertz / nominal_hz - 1) <= _CLOCK_TOLERANCE
    return float(hertz[near][_power(steps_s, np.ones_like(steps_s))[near].argmax()])


def _power(times_s: Array, values: Array) -> Array:
    """The spectrum of values taken at uneven times."""
    grid = np.bincount(np.rint(times_s / _GRID_S).astype(int), values)
    return np.abs(np.fft.rfft(grid, _POINTS)) ** 2
