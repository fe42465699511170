"""The RMS value and dominant frequency of a capture.

The converter's clock may be 10% out, and the host reads it at whatever moments it gets. So the
output is treated as a staircase in the host's time: repeats and gaps do not bias its RMS value,
its spectrum is in true hertz, and the moments at which it steps give the converter's real rate.

The transform is written out here because numpy would add a third to the edge's memory.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import pairwise
from operator import add, mul, sub
from statistics import fmean, median
from typing import NamedTuple

from jarwatch_edge.hardware.drivers.ads1115 import Capture

_GRID_S = 1.25e-4
_POINTS = 2**12
_BIN_HZ = 1 / (_GRID_S * _POINTS)
_LOWEST_HZ = 40.0
_CLOCK_TOLERANCE = 0.11
_FEWEST_READS = 64
_FEWEST_STEPS = 16
_PEAK_OVER_MEDIAN = 30.0
"""How many times the median power a peak must have. Noise alone reaches about ten."""


class Waveform(NamedTuple):
    rms_v: float
    frequency_hz: float | None
    """None where no frequency is clearly above the noise."""


def analyse(capture: Capture) -> Waveform | None:
    """None if the host was too busy to watch the converter."""
    if len(capture.volts) < _FEWEST_READS:
        return None
    times_s = [time_s - capture.times_s[0] for time_s in capture.times_s]
    mean_v = fmean(capture.volts)
    reads = [(time_s, v - mean_v) for time_s, v in zip(times_s, capture.volts, strict=True)]
    rms_v = math.sqrt(fmean(v * v for _, v in reads))
    steps_s = [time_s for (_, before_v), (time_s, v) in pairwise(reads) if v != before_v]
    if len(steps_s) < _FEWEST_STEPS:
        return Waveform(rms_v, None)

    rate_hz = _true_rate_hz(steps_s, capture.nominal_rate_hz)
    # The squared sine is a Hann window.
    power = _power((t, v * math.sin(math.pi * t / times_s[-1]) ** 2) for t, v in reads)
    band = range(math.ceil(_LOWEST_HZ / _BIN_HZ), int(rate_hz / 2 / _BIN_HZ) + 1)
    # The converter's averaging is a sinc filter. Holding each result applies that filter again.
    passed = {n: _sinc(n * _BIN_HZ / rate_hz) ** 2 for n in band}
    true = {n: power[n] / passed[n] ** 2 for n in band}
    peak, floor = max(band, key=true.__getitem__), median(true.values())
    if true[peak] < _PEAK_OVER_MEDIAN * floor:
        return Waveform(rms_v, None)
    # Only the peaks are corrected for that filter. The noise floor is mostly our reads' jitter.
    lines = [n for n in band if true[n] >= _PEAK_OVER_MEDIAN / 3 * floor]
    correction = math.sqrt(sum(true[n] for n in lines) / sum(true[n] * passed[n] for n in lines))
    return Waveform(rms_v * correction, _between_bins(power, peak) * _BIN_HZ)


def _true_rate_hz(steps_s: Sequence[float], nominal_hz: float) -> float:
    """The converter's real rate. Shifted down by the nominal rate, the steps peak at the error."""
    power = _power((t, cmath.exp(-2j * math.pi * nominal_hz * t)) for t in steps_s)
    reach = int(_CLOCK_TOLERANCE * nominal_hz / _BIN_HZ)
    return nominal_hz + _BIN_HZ * max(range(-reach, reach + 1), key=power.__getitem__)


def _between_bins(power: Sequence[float], peak: int) -> float:
    """The top of the parabola through a peak and its neighbours."""
    below, top, above = power[peak - 1 : peak + 2]
    bend = 2 * top - below - above
    return peak + (above - below) / (2 * bend) if top > max(below, above) else peak


def _sinc(x: float) -> float:
    return math.sin(math.pi * x) / (math.pi * x)


def _power(values: Iterable[tuple[float, complex]]) -> list[float]:
    """The spectrum of values taken at uneven times."""
    grid = [0j] * _POINTS
    for time_s, value in values:
        grid[round(time_s / _GRID_S) % _POINTS] += value
    return [abs(line) ** 2 for line in _fft(grid)]


def _fft(values: list[complex]) -> list[complex]:
    """Radix-2 Cooley–Tukey."""
    if len(values) == 1 or not any(values):
        return values
    even = _fft(values[::2])
    odd = list(map(mul, _turns(len(values)), _fft(values[1::2])))
    return [*map(add, even, odd), *map(sub, even, odd)]


@cache
def _turns(length: int) -> list[complex]:
    return [cmath.exp(-2j * math.pi * n / length) for n in range(length // 2)]
