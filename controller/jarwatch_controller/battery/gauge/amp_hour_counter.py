"""Count the amp-hours of one string, and correct the count whenever the battery shows its charge.

A count alone drifts with its sensor's offset: 86 Ah in a month at 0.12 A. So the count stops on
float, is reset when a charge finishes, and is checked against the voltage at rest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from jarwatch_controller.battery.discharge_curve import EXTRA_POLARISATION, polarisation_v
from jarwatch_protection.limits import clamp
from jarwatch_schemas.profile import HOUR_S, Profile

FULL_DOUBT = 0.01
"""The doubt in the count when a charge has just finished."""
LOADED_DOUBT = 0.15
"""The doubt in a state of charge that is read from a voltage under load."""
_RESTED_DOUBT, _UNRESTED_DOUBT = 0.08, 0.12
"""The same from a voltage without load: after a rest, and before it."""
_DOUBT_PER_CAPACITY = 0.05
"""The doubt grows by this much each time that a whole capacity has been counted."""
_NOT_SURELY_FULL = 0.95
"""An allowance for extra polarisation raises a state of charge to this part at most."""
_CHARGE_EFFICIENCY = 0.97
"""The part of the charging current that is stored. The rest makes gas and heat."""
_UNFINISHED = 0.01
"""The last part of the charge is not counted. Only a lasting tail current shows a full battery."""

_FLOATING_V_PER_CELL = 2.18
"""Only a charger holds a cell at or above this voltage."""
_FLOAT_TAIL_C = 0.004
"""On float, a rate up to this is a tail current."""
_ABSORBING_WITHIN_V, _ABSORPTION_TAIL_MARGIN = 0.05, 1.25
"""This near the absorption voltage, a tail current may be this many times the profile's."""
_TAPERING = 0.95
"""A current that has fallen to this part since the tail began is still tapering."""
_NOT_FULL_C, _NOT_FULL_V = 0.01, 2.16
"""A cell that takes this current under this voltage is not full, whatever the count says."""
_STEADY_V = 0.004
"""A charger that holds its voltage moves less than this; one at its current limit climbs."""
_SMOOTHING_S = 120.0
"""The time constant of the mean voltage and current, which hides noise and ripple."""
_TOPPED_UP_S, _TAIL_S, _LONG_FLOAT_S = 60.0, 1800.0, 24 * HOUR_S
"""A string is full after a tail current of 1 min (if little was drawn) or 30 min, or after a day
on float."""
_LEFT_AT_FLOAT, _FLOAT_CHARGE_S = 0.8, 5 * HOUR_S
"""With no measured current: the charge assumed on first reaching float, and the time in which the
rest shrinks by a factor e."""
_RESTED_S = 2 * HOUR_S
"""After this long without current, the voltage shows the charge."""
_FULL_SPREAD_V = 0.02
"""Full jars of different makes rest this far to either side of the profile's voltage."""
_DRIFTED, _FAR_OFF = 0.02, 0.25
"""The voltage at rest replaces the count if it differs this much: from an uncertain count, and
from a good one."""
_RECOVERY_S = 3000.0
"""After a change of load, the locked charge takes about this long to follow."""
_SETTLED = 0.01
"""Locked charge that is off by less than this part of what is left does not change a runtime."""


class StringRating(NamedTuple):
    profile: Profile
    capacity_ah: float
    """Of the string's weakest jar."""
    deadband_a: float


@dataclass
class AmpHourCounter:
    """Owns one string's count, and the timers that detect a full or rested battery. It is saved."""

    drawn_ah: float | None = None
    """Since the string was full; None if that is not known."""
    locked_ah: float = 0.0
    """Not available after a fast or cold discharge. It returns as the acid evens out."""
    doubt: float = FULL_DOUBT
    full: bool = False
    offset_a: float = 0.0
    mean_a: float = 0.0
    mean_v: float = 0.0
    tail_s: float = 0.0
    tail_v: float = 0.0
    tail_a: float = 0.0
    floated_s: float = 0.0
    rested_s: float = 0.0

    @property
    def spent_ah(self) -> float | None:
        """In rated amp-hours."""
        return None if self.drawn_ah is None else self.drawn_ah + self.locked_ah

    def left(self, capacity_ah: float) -> float | None:
        spent_ah = self.spent_ah
        return None if spent_ah is None else clamp(1 - spent_ah / capacity_ah, 0.0, 1.0)

    def full_in_s(self, capacity_ah: float) -> float | None:
        """How much longer the tail current must last. None until the current is that low."""
        if self.full:
            return 0.0
        return self._needed_tail_s(capacity_ah) - self.tail_s if self.tail_s else None

    def assume(self, left: float, doubt: float, capacity_ah: float) -> None:
        """Start the count again from this part of the capacity."""
        spent_ah = (1 - clamp(left, 0.0, 1.0)) * capacity_ah
        self.locked_ah = min(self.locked_ah, spent_ah)
        self.drawn_ah, self.doubt = spent_ah - self.locked_ah, doubt

    def forget(self) -> None:
        self.drawn_ah, self.locked_ah, self.full = None, 0.0, False
        self.mean_v = self.tail_s = self.floated_s = self.rested_s = 0.0

    def discharge(self, current_a: float, effort: float, dt_s: float) -> None:
        """`current_a` is positive. See `rating.effort`."""
        self.full = False
        self.mean_v = self.tail_s = self.floated_s = self.rested_s = 0.0
        if self.drawn_ah is None:
            return
        drawn_ah = current_a * dt_s / HOUR_S
        self.drawn_ah += drawn_ah
        self.locked_ah += drawn_ah * (effort - 1)
        self.locked_ah += self._excess_ah(effort) * math.expm1(-dt_s / _RECOVERY_S)

    def time_to_spend_s(self, rated_ah: float, current_a: float, effort: float) -> float:
        """How long `discharge` at this current takes to add so much to `spent_ah`."""
        ah_per_s, excess_ah = current_a * effort / HOUR_S, self._excess_ah(effort)
        if rated_ah <= 0 or abs(excess_ah) < _SETTLED * rated_ah:
            return max(rated_ah, 0.0) / ah_per_s
        # Newton's method, from the side on which it converges.
        time_s = (rated_ah + excess_ah) / ah_per_s if excess_ah > 0 else 0.0
        for _ in range(3):
            kept = math.exp(-time_s / _RECOVERY_S)
            over_ah = ah_per_s * time_s - excess_ah * (1 - kept) - rated_ah
            time_s -= over_ah / (ah_per_s - excess_ah * kept / _RECOVERY_S)
        return time_s

    def _excess_ah(self, effort: float) -> float:
        """How much more is locked than if the whole discharge had been at this effort."""
        return self.locked_ah - (self.drawn_ah or 0.0) * (effort - 1)

    def charge(self, current_a: float, capacity_ah: float, dt_s: float) -> None:
        if not self.drawn_ah or current_a <= self.offset_a:
            return
        stored_ah = _CHARGE_EFFICIENCY * (current_a - self.offset_a) * dt_s / HOUR_S
        least_ah = min(self.drawn_ah, _UNFINISHED * capacity_ah)
        self.drawn_ah = max(self.drawn_ah - stored_ah, least_ah)
        more = _DOUBT_PER_CAPACITY * stored_ah / capacity_ah
        self.doubt = min(self.doubt + more, _UNRESTED_DOUBT)

    def stand_by(
        self, rating: StringRating, current_a: float | None, cell_v: float | None, dt_s: float
    ) -> None:
        """Watch a string that is not discharging, for the end of its charge or for a long rest."""
        if self.locked_ah:
            self.locked_ah *= math.exp(-dt_s / _RECOVERY_S)
        if cell_v is None:
            return
        weight = dt_s / (dt_s + _SMOOTHING_S) if self.mean_v else 1.0
        self.mean_v += weight * (cell_v - self.mean_v)
        if current_a is not None:
            self.mean_a += weight * (current_a - self.mean_a)
        if self.mean_v >= _FLOATING_V_PER_CELL:
            self._float(rating, current_a is not None, dt_s)
            return
        self.tail_s = self.floated_s = 0.0
        charging_a = rating.deadband_a + _NOT_FULL_C * rating.profile.capacity_ah
        if self.full and min(current_a or 0.0, self.mean_a) > charging_a and cell_v < _NOT_FULL_V:
            self.forget()
        elif current_a is None or abs(current_a) > rating.deadband_a:
            self.rested_s = 0.0
        else:
            self._rest(rating, dt_s)

    def _float(self, rating: StringRating, measured: bool, dt_s: float) -> None:
        self.rested_s = 0.0
        self.floated_s += dt_s
        if not (measured or self.full):
            self._charge_unmeasured(rating.capacity_ah, dt_s)
        long_float = self.floated_s >= _LONG_FLOAT_S
        if long_float and measured and abs(self.mean_a) <= rating.deadband_a:
            # By now the true current is a thousandth of the capacity at most.
            self.offset_a += (self.mean_a - self.offset_a) * dt_s / (dt_s + _LONG_FLOAT_S)
        if not self.full and (long_float or (measured and self._tail_has_lasted(rating, dt_s))):
            self.drawn_ah, self.locked_ah, self.doubt, self.full = 0.0, 0.0, FULL_DOUBT, True

    def _charge_unmeasured(self, capacity_ah: float, dt_s: float) -> None:
        """At a constant voltage, the charge that is missing shrinks about exponentially."""
        if self.drawn_ah is None:
            self.assume(_LEFT_AT_FLOAT, _UNRESTED_DOUBT, capacity_ah)
        elif self.drawn_ah > _UNFINISHED * capacity_ah:
            self.drawn_ah *= math.exp(-dt_s / _FLOAT_CHARGE_S)
            self.doubt = _UNRESTED_DOUBT

    def _tail_has_lasted(self, rating: StringRating, dt_s: float) -> bool:
        """A small current is a tail current only at a steady voltage, not at a current limit."""
        profile = rating.profile
        tail_c = _FLOAT_TAIL_C
        if self.mean_v >= profile.overcharge_v_per_cell - _ABSORBING_WITHIN_V:
            absorbing_c = _ABSORPTION_TAIL_MARGIN * profile.tail_fraction * profile.bulk_current_c
            tail_c = max(tail_c, absorbing_c)
        excess_a = self.mean_a - self.offset_a - tail_c * profile.capacity_ah
        if excess_a > rating.deadband_a:
            self.tail_s = 0.0
            return False
        if self.drawn_ah is None:
            self.assume(1.0, _RESTED_DOUBT, rating.capacity_ah)
        # An excess may be the sensor's offset, but not while it is still shrinking.
        tapering = excess_a > 0 and self.mean_a < _TAPERING * self.tail_a
        if not self.tail_s or tapering or self.mean_v > self.tail_v + _STEADY_V:
            self.tail_s, self.tail_v, self.tail_a = 0.0, self.mean_v, self.mean_a
        self.tail_s += dt_s
        return self.tail_s >= self._needed_tail_s(rating.capacity_ah)

    def _needed_tail_s(self, capacity_ah: float) -> float:
        topped_up = (self.drawn_ah or 0.0) < _UNFINISHED / 2 * capacity_ah
        return _TOPPED_UP_S if topped_up else _TAIL_S

    def _rest(self, rating: StringRating, dt_s: float) -> None:
        """The voltage at rest is inexact, so it corrects only a count that is far off."""
        self.rested_s += dt_s
        counted = self.left(rating.capacity_ah)
        if counted is not None and self.rested_s < _RESTED_S:
            return
        left = rested_left(rating.profile, self.mean_v)
        if counted is None:
            # In a pause of the charge, the mean voltage is still the charger's.
            if self.mean_a <= rating.deadband_a:
                self.assume(left, _UNRESTED_DOUBT, rating.capacity_ah)
            return
        # A current inside the deadband may be a weak charger, which lifts the voltage.
        lifted = self.mean_a - self.offset_a > rating.deadband_a / 3
        off_by = counted - left if lifted else abs(counted - left)
        if off_by > (_DRIFTED if self.doubt >= _RESTED_DOUBT else _FAR_OFF):
            self.assume(left, _RESTED_DOUBT, rating.capacity_ah)
            self.full = False


def rested_left(profile: Profile, cell_v: float) -> float:
    """The part of the charge that is left. The open-circuit voltage is linear in it."""
    full_v = profile.rested_full_v_per_cell - _FULL_SPREAD_V
    empty_v = profile.rested_empty_v_per_cell
    return clamp((cell_v - empty_v) / (full_v - empty_v), 0.0, 1.0)


def loaded_left(profile: Profile, cell_v: float, current_a: float) -> float:
    """As `rested_left`, under a load. A jar is not taken for full on its extra polarisation."""
    drop_v = polarisation_v(current_a / profile.capacity_ah)
    extra_v = EXTRA_POLARISATION[profile.construction] * drop_v
    likely = min(rested_left(profile, cell_v + drop_v + extra_v), _NOT_SURELY_FULL)
    return max(rested_left(profile, cell_v + drop_v), likely)
