"""The load on a string, without its inrush, spikes and noise."""

import math
from dataclasses import dataclass

from jarwatch_protection.limits import clamp

_SETTLE_S = 8.0
"""A new load is accepted once it has lasted this long."""
_STEP = 0.15
_SMOOTHING_S = 45.0
_DRIFT = 0.04
"""A larger change of current between two points is a change of load, not an effect of the
voltage."""
_PRIOR_SAG = 0.003
"""Until the voltage has fallen by about this part, assume constant power, as for an inverter."""


@dataclass
class LoadFilter:
    """Owns one string's smoothed load, and how its current depends on the voltage. It is saved."""

    current_a: float | None = None
    """Positive. None until the load has settled at the start of the discharge."""
    odd_a: float | None = None
    """While the current stays well to one side of `current_a`: the nearest that it has come."""
    odd_s: float = 0.0
    marked_a: float = 0.0
    marked_v: float = 0.0
    rise: float = 0.0
    sag: float = 0.0

    def follow(self, current_a: float, dt_s: float) -> None:
        usual_a = self.current_a or 0.0
        change_a = current_a - usual_a
        weight = dt_s / (dt_s + _SMOOTHING_S)
        if abs(change_a) <= _STEP * usual_a:
            self.current_a, self.odd_a = usual_a + weight * change_a, None
            return
        if self.odd_a is None or (self.odd_a > usual_a) != (change_a > 0):
            self.odd_a, self.odd_s = current_a, 0.0
        else:
            self.odd_a = (min if change_a > 0 else max)(self.odd_a, current_a)
            self.odd_s += dt_s
        if self.odd_s >= _SETTLE_S:
            self.current_a, self.odd_a = self.odd_a, None
        elif self.current_a:
            # A pulsed load never settles, and must still be averaged.
            self.current_a += min(weight, 0.05) * min(change_a, usual_a)

    def mark(self, voltage_v: float) -> None:
        """Record how much the current rose for the fall in voltage since the last mark."""
        if self.current_a is None:
            return
        if self.marked_a and abs(rise := math.log(self.current_a / self.marked_a)) < _DRIFT:
            self.rise += rise
            self.sag += math.log(self.marked_v / voltage_v)
        self.marked_a, self.marked_v = self.current_a, voltage_v

    def current_at(self, now_v: float, later_v: float) -> float:
        """A constant-power load draws more as the voltage falls. Constant current does not."""
        power_like = clamp((self.rise + _PRIOR_SAG) / (max(self.sag, 0.0) + _PRIOR_SAG), 0.0, 1.0)
        return (self.current_a or 0.0) * math.pow(now_v / later_v, power_like)
