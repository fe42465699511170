"""Check a current sensor against the voltage: is it reversed, or has it died?"""

from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.profile import HOUR_S, Profile
from jarwatch_schemas.site.model import CabinetSpec


class Polarity(NamedTuple):
    """Whether a current sensor is fitted the wrong way round.

    A charge does not pull the voltage down, and a discharge does not hold it up. If the reading
    says otherwise for long enough, it is turned round.
    """

    reversed: bool = False
    left_float: bool | None = None
    """A charger held the voltage up, and no discharge has been read since. None after a start."""
    doubted_for_s: float | None = None
    proved_right: bool = False
    """As fitted, it has read a discharge of more than any charger gives."""
    offset: bool = False
    """It is proved right, and yet reads a discharge while a charger holds the voltage up."""

    def then(
        self, read_a: float, cell_v: float, mains: bool | None, dt_s: float, spec: CabinetSpec
    ) -> "Polarity":
        current_a = -read_a if self.reversed else read_a
        rate_c, idle = current_a / spec.profile.capacity_ah, abs(current_a) <= deadband_a(spec)
        held_up = cell_v > t.CHARGER_V_PER_CELL
        no_charger = abs(rate_c) > t.CHARGER_LIMIT_TIMES * spec.profile.bulk_current_c
        if self.left_float is None and held_up and idle:
            return Polarity(False, True)  # The edge may have been stopped to turn the sensor round.

        left_float, doubted, needed_s = held_up, False, 0.0
        if idle:
            left_float |= bool(self.left_float) and cell_v >= t.REST_V_PER_CELL
        elif rate_c > 0 and not held_up:
            left_float = bool(self.left_float) and dt_s <= t.COMPARABLE_S
            too_low = cell_v < t.DRAINED_V_PER_CELL + t.LEAST_RISE_V_PER_C * rate_c
            pulled_down = left_float and cell_v < t.REST_V_PER_CELL and rate_c >= t.REAL_LOAD_C / 2
            doubted, needed_s = (no_charger and too_low) or (pulled_down and not mains), t.SCAN_S
        elif rate_c < 0 and held_up:
            # Surface charge can keep the voltage up for a while, but cannot bring it there.
            left_float, doubted = self.left_float is not False, mains is not False
            needed_s = t.SURFACE_DEPTH * HOUR_S / -rate_c if left_float else 2 * t.SCAN_S

        doubted_for_s = held_for(self.doubted_for_s, doubted, dt_s)
        wrong = has_lasted(doubted_for_s, needed_s)
        if wrong and not (held_up and self.proved_right):
            return Polarity(not self.reversed, False)
        right = self.proved_right or (no_charger and rate_c < 0 and not (held_up or self.reversed))
        return Polarity(self.reversed, left_float, doubted_for_s, right, wrong)


class Sag(NamedTuple):
    """A voltage that has stayed down since its load's current vanished: the sensor has died."""

    lowest_v: float
    for_s: float


def lasting_sag(
    sag: Sag | None,
    was: tuple[float | None, float | None],
    lowest_v: float,
    profile: Profile,
    dt_s: float,
) -> Sag | None:
    """For a string that reads no load. `was` is its current and lowest jar in the last frame."""
    sag = sag and Sag(sag.lowest_v, sag.for_s + dt_s)
    if was[1] and (was[0] or 0.0) <= -t.REBOUNDING_C * profile.capacity_ah:
        sag = Sag(was[1], 0.0)
    if sag is None or dt_s > t.REBOUND_S[1]:
        return None
    rebounded = lowest_v > sag.lowest_v + t.REBOUND_V_PER_CELL * profile.cells
    return None if rebounded else Sag(min(sag.lowest_v, lowest_v), sag.for_s)
