"""How far a jar's voltage reading can be trusted, worked out from the readings themselves.

A log or another maker's device does not say how noisy it is. At a steady current a jar's voltage
is nearly a straight line over three readings, so their second difference shows the noise. Rounding
can hide the noise and adds an error of its own, so the size of the steps is found too.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jarwatch_protection.reading import StringReading

MAD_TO_SIGMA = 1.4826
"""A normal distribution's standard deviation, over its median absolute deviation."""

_SAMPLES, _LEAST_SAMPLES = 32, 4
_ROUND_STEPS_V = (0.5, 0.25, 0.2, 0.125, 0.1, 0.05, 0.02, 0.01)

JarVoltages = Sequence[float | None]


class Noise(NamedTuple):
    jar_v: list[float]
    """The standard deviation of one reading of each jar, with its rounding."""
    step_v: float
    known: bool
    """False while there are too few readings. Only the rounding is counted then."""


class ChannelNoise:
    """Owns one string's recent voltages. It only keeps them until it is asked."""

    def __init__(self) -> None:
        self._steady: deque[JarVoltages] = deque(maxlen=3)
        self._samples: deque[tuple[JarVoltages, ...]] = deque(maxlen=_SAMPLES)
        self.recent: deque[JarVoltages] = deque(maxlen=_SAMPLES)
        """The latest readings, without those that only repeat the one before."""

    def update(self, string: StringReading) -> None:
        if string.checks.load.steady_frames <= 1:
            self._steady.clear()
        # How a loose wire's shift divides between its two jars is a guess, and so no evidence.
        jar_v = string.jar_v if string.checks.wires.shifts_v else string.best_v
        if self.recent and jar_v == self.recent[-1]:
            return
        self.recent.append(jar_v)
        self._steady.append(jar_v)
        if len(self._steady) == 3:
            self._samples.append(tuple(self._steady))

    def estimate(self, string: StringReading) -> Noise:
        step_v = max(string.quality.jar_v.step, self._round_step_v())
        noise_v = np.zeros(len(string.best_v))
        if known := len(self._samples) >= _LEAST_SAMPLES:
            first, middle, last = np.array(self._samples, dtype=float).swapaxes(0, 1)
            bends_v = np.sort(abs(first - 2 * middle + last), axis=0)  # Gaps are NaN, and go last.
            read = np.isfinite(bends_v).sum(axis=0)
            median_v = np.nan_to_num(bends_v[read // 2, np.arange(len(read))])
            noise_v = MAD_TO_SIGMA * median_v / math.sqrt(6)
        return Noise(np.hypot(noise_v, step_v / math.sqrt(12)).tolist(), step_v, known)

    def _round_step_v(self) -> float:
        """The largest round step of which every recent reading is a multiple."""
        read_v = np.array(self.recent, dtype=float)
        read_v = read_v[np.isfinite(read_v)]
        for step_v in _ROUND_STEPS_V:
            if np.abs(read_v / step_v - np.rint(read_v / step_v)).max(initial=0.0) < 1e-3:
                return step_v
        return 0.0
