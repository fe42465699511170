"""The step size of a string's voltage readings, and the moments at which a coarse reading steps.

A coarse reading says little while it stays the same. But at the moment when it steps, the true
voltage is half-way between the two values. Voltages are per cell.
"""

import math
from typing import NamedTuple

COARSEST_V = 0.25 / 6
"""The step size that is assumed until a smaller change has been seen: 0.25 V on a 12 V jar."""
_FINE_V = 0.003
"""A step size up to this is too small to matter."""
_NO_CHANGE_V = 1e-6
"""A smaller change is an error of floating-point arithmetic, and no step."""


class ReadingChange(NamedTuple):
    frames: int
    """For how many frames the value before it was read."""
    back_v: float
    """Added to the new reading, this gives the likely true voltage."""


class Resolution:
    """Owns what the lowest jar's readings have shown of their step size."""

    def __init__(self, step_v: float, *, repeats: bool) -> None:
        self.step_v = step_v
        """The smallest change so far."""
        self.repeats = repeats
        """A reading has been repeated. Without that, the smallest change may be a true fall."""
        self._read_v: float | None = None
        self._frames = 0

    @property
    def coarse_v(self) -> float:
        """The step size; 0 if it is too fine to matter."""
        return self.step_v if self.repeats and self.step_v > _FINE_V else 0.0

    def forget_reading(self) -> None:
        """The next reading is not to be compared with the last, as after a change of load."""
        self._read_v = None

    def follow(self, read_v: float) -> ReadingChange | None:
        """Take a reading. None if it has not changed, or the readings are known to be fine."""
        if self.step_v <= _FINE_V:
            return None
        before_v, self._read_v = self._read_v, read_v
        if read_v == before_v:
            self._frames += 1
            self.repeats = True
            return None
        frames, self._frames = self._frames, 1
        if before_v is None:
            return None
        if _NO_CHANGE_V < (change_v := abs(read_v - before_v)) < self.step_v:
            self.step_v = change_v
        # The longer the last value was read, the less the voltage has moved since it stepped.
        half_step_v = math.copysign(self.step_v / 2, before_v - read_v)
        return ReadingChange(frames, half_step_v * (1 - 1 / frames))
