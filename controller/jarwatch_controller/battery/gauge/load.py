"""The load on a string: what it is now, and how it will go on until the cutoff.

Charge is used at the load's *mean*, but the cutoff comes at its *peak*. The two differ when the
load repeats, and that happens on two scales. *Pulses* repeat within a minute. *Steps* last for
minutes, and each is the present load for as long as it lasts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from jarwatch_controller.battery.discharge_curve import (
    NEARLY_EMPTY,
    End,
    polarisation_v,
    typical_curve,
)
from jarwatch_controller.battery.rating import effort
from jarwatch_protection.limits import clamp, cutoff_v_per_cell
from jarwatch_schemas.profile import HOUR_S, Profile

STEP = 0.15
"""A current that differs by this part is another load."""
_SETTLE_S = 8.0
"""A new load is accepted once it has lasted this long."""
_MEAN_OVER_S = 30.0
"""The time constant of the mean of a steady load."""
_LONGEST_PERIOD_S = 60.0
"""A load that repeats more slowly makes steps, not pulses."""
_LATE_PULSE = 1.3
"""The pulses have ended when one has not come after this many periods."""
_USUAL_OVER = 0.25
"""The usual load is that of about this part of the capacity, counted back from now."""
_TURNS = 2.0
"""A load that has lately turned round this often is expected to go on doing so."""
_DRIFT = 0.04
"""A larger change of current between two points is a change of load, not an effect of the
voltage."""
_PRIOR_SAG = 0.003
"""Until the voltage has fallen by about this part, assume constant power, as for an inverter."""
_MEAN_OF_FALL = 0.62
"""The knee is short, so the mean voltage lies this part of the way from the end to the present."""


class LoadLevel(NamedTuple):
    """What a load draws. The two differ only if it pulses or steps."""

    mean_a: float
    peak_a: float


class LoadForecast(NamedTuple):
    """How a demand will go on until the cutoff."""

    end: End
    mean_a: float
    effort: float


@dataclass(slots=True)
class Pulses:
    """Measures each cycle of the current, from one rise to the next."""

    lowest_a: float = math.inf
    highest_a: float = 0.0
    charge_as: float = 0.0
    age_s: float = math.inf
    """These four are of the cycle that has not ended yet."""
    period_s: float = math.inf
    demand: LoadLevel | None = None
    """Of the latest cycles; None unless the load pulses."""

    def follow(self, current_a: float, dt_s: float) -> None:
        risen = current_a > (1 + 2 * STEP) * self.lowest_a
        if risen:
            self._end_cycle()
            self.highest_a = self.charge_as = self.age_s = 0.0
            self.lowest_a = math.inf
        elif self.demand and self.age_s > _LATE_PULSE * self.period_s + dt_s:
            self.demand = None
        self.age_s += dt_s
        self.charge_as += current_a * dt_s
        if current_a > self.highest_a:
            self.highest_a = current_a
        elif current_a < self.lowest_a and current_a < (1 - STEP) * self.highest_a:
            self.lowest_a = current_a

    def _end_cycle(self) -> None:
        """Two cycles in a row make pulses, so that two spikes do not."""
        period_s, before_s = self.age_s, self.period_s
        self.period_s = period_s
        if not (period_s and max(period_s, before_s) <= _LONGEST_PERIOD_S):
            return
        mean_a, peak_a = self.charge_as / period_s, self.highest_a
        if before := self.demand:
            kept = _SETTLE_S / (_SETTLE_S + period_s)
            mean_a += kept * (before.mean_a - mean_a)
            peak_a += kept * (before.peak_a - peak_a)
            self.period_s = max(period_s, kept * before_s)
        self.demand = LoadLevel(mean_a, peak_a)


@dataclass
class LoadFilter:
    """Owns one string's load, without its inrush, spikes and noise. It is saved."""

    current_a: float | None = None
    """The present mean, positive. None until the load has settled at the start of the discharge."""
    odd_a: float | None = None
    """While the current stays well to one side of `current_a`: the nearest that it has come."""
    odd_s: float = 0.0
    marked_a: float = 0.0
    marked_v: float = 0.0
    rise: float = 0.0
    sag: float = 0.0
    rising: bool = True
    """The direction of the latest step."""
    turns: float = 0.0
    """How often that direction has changed. This and the three sums fade as charge is drawn."""
    sum_ah: float = 0.0
    sum_a: float = 0.0
    sum_a2: float = 0.0

    def follow(self, current_a: float, dt_s: float) -> None:
        usual_a = self.current_a or 0.0
        change_a = current_a - usual_a
        if abs(change_a) <= STEP * usual_a:
            self.current_a, self.odd_a = usual_a + change_a * dt_s / (dt_s + _MEAN_OVER_S), None
            return
        if self.odd_a is None or (self.odd_a > usual_a) != (change_a > 0):
            self.odd_a, self.odd_s = current_a, dt_s / 2
        else:
            self.odd_a = (min if change_a > 0 else max)(self.odd_a, current_a)
            self.odd_s += dt_s
        if self.odd_s >= _SETTLE_S:
            self.current_a, self.odd_a = self.odd_a, None
            self.turns += self.rising != (change_a > 0)
            self.rising = change_a > 0

    def mark(self, voltage_v: float, drawn_ah: float, capacity_ah: float) -> None:
        """Record the load over the charge since the last mark, and how it followed the voltage."""
        if (current_a := self.current_a) is None:
            return
        if self.marked_a and abs(rise := math.log(current_a / self.marked_a)) < _DRIFT:
            self.rise += rise
            self.sag += math.log(self.marked_v / voltage_v)
        kept = math.exp(-drawn_ah / (_USUAL_OVER * capacity_ah))
        drawn_a = self.marked_a or current_a
        self.turns *= kept
        self.sum_ah = kept * self.sum_ah + drawn_ah
        self.sum_a = kept * self.sum_a + drawn_ah * drawn_a
        self.sum_a2 = kept * self.sum_a2 + drawn_ah * drawn_a**2
        self.marked_a, self.marked_v = current_a, voltage_v

    def usual(self, now: LoadLevel) -> LoadLevel:
        """What a load that steps up and down will come back to. Any other load stays as it is."""
        if self.turns < _TURNS or not self.sum_ah:
            return now
        mean_a = self.sum_a / self.sum_ah
        peak_a = mean_a + math.sqrt(max(self.sum_a2 / self.sum_ah - mean_a**2, 0.0))
        return (
            now if now.mean_a > (1 + STEP) * peak_a else LoadLevel(mean_a, max(peak_a, now.peak_a))
        )

    @property
    def power_like(self) -> float:
        """1 for constant power, which draws more as the voltage falls; 0 for constant current."""
        return clamp((self.rise + _PRIOR_SAG) / (max(self.sag, 0.0) + _PRIOR_SAG), 0.0, 1.0)


def forecast_load(
    profile: Profile, demand: LoadLevel, growth: float, temperature_c: float
) -> LoadForecast:
    """`growth` is the factor by which the current will have grown at the cutoff."""
    final_c = growth * demand.peak_a / profile.capacity_ah
    end = End.at(final_c, cutoff_v_per_cell(profile, final_c, temperature_c))
    mean_a = demand.mean_a * math.pow(growth, 1 - _MEAN_OF_FALL)
    return LoadForecast(end, mean_a, effort(profile, mean_a, temperature_c))


def standby_runtime_s(
    profile: Profile, capacity_ah: float, left: float, cell_w: float, temperature_c: float
) -> float:
    """How long a typical curve of this capacity would carry a constant power on each cell."""
    curve = typical_curve(profile)
    rested_v = curve.voltage_v(max(left, NEARLY_EMPTY))
    cell_v = max(rested_v - polarisation_v(cell_w / rested_v / profile.capacity_ah), 1.0)
    current_a = cell_w / cell_v
    cutoff_v = cutoff_v_per_cell(profile, current_a / profile.capacity_ah, temperature_c)
    growth = max(cell_v / cutoff_v, 1.0)
    load = forecast_load(profile, LoadLevel(current_a, current_a), growth, temperature_c)
    left_ah = max(left - curve.left_at(load.end.cell_v), 0.0) * capacity_ah
    return HOUR_S * left_ah / (load.mean_a * load.effort)
