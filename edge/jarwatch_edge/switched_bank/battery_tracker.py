"""Follow one battery of a bank: is it within its limits, is it drained, has its charge ended?"""

from dataclasses import dataclass

from jarwatch_protection.reading import Reading, StringReading
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.bank_relays import Bank
from jarwatch_schemas.commands import DAY_S
from jarwatch_schemas.messages import BankFault, BankVerdict, ChargeEnd
from jarwatch_schemas.profile import HOUR_S

_COOLED_C = 5.0
_WELL_WITHIN = 0.75
"""The part of the voltage window that an isolated battery must be back in."""
_BLIND_S = 10.0
_TAPERED_S = 60.0
_HELD_UP_V_PER_CELL = 0.05
"""A small current means "full" only this near the float voltage. Below, the charger is weak."""
_REFILLED_PART = 0.3
_REPLACED_PCT = 80.0
"""A drained battery never recovers this far at rest. So it was overloaded, or was replaced."""


@dataclass(slots=True)
class _Timer:
    """How long something has been true, counted from the first reading that showed it."""

    for_s: float | None = None

    def lasted(self, true: bool, dt_s: float, needed_s: float) -> bool:
        self.for_s = held_for(self.for_s, true, dt_s)
        return has_lasted(self.for_s, needed_s)


class BatteryTracker:
    """Owns one battery's faults, whether it is drained, and the progress of its charge."""

    def __init__(self, bank: Bank, number: int, confirm_s: float, *, drained: bool) -> None:
        self._bank = bank
        self._number = number
        self._profile = bank.profiles[number]
        self._confirm_s = confirm_s
        self._seen = False
        self._faults = set[BankFault]()
        self._changing = {fault: _Timer() for fault in BankFault}
        self._drained = drained
        self._refilled_ah = self._on_charge_s = 0.0
        self._ended: ChargeEnd | None = None
        self._flat, self._replaced, self._unread = _Timer(), _Timer(), _Timer()
        self._tapered, self._overcharged, self._since_end = _Timer(), _Timer(), _Timer()

    def observe(
        self, string: StringReading, reading: Reading, *, loaded: bool, charging: bool
    ) -> BankVerdict:
        voltage_v, dt_s = string.jar_v[0], reading.dt_s
        # Isolating an idle battery is harmless, so its first reading needs no confirmation.
        confirm_s = self._confirm_s if self._seen or loaded or charging else 0.0
        self._seen |= voltage_v is not None
        self._follow_limits(string, dt_s, confirm_s, charging=charging)
        if charging:
            self._follow_charge(string, dt_s, mains=reading.mains is not False)
        else:
            self._follow_discharge(string, dt_s, confirm_s, loaded=loaded)
        probe_failed = string.jar_c[0] is None and string.held_c[0] is not None
        unread = voltage_v is None or string.current_a is None or probe_failed
        return BankVerdict(
            faults=sorted(self._faults),
            drained=self._drained,
            blind=self._unread.lasted(unread, dt_s, _BLIND_S if confirm_s else 0.0),
            charge_ended=self._ended,
        )

    def _follow_limits(
        self, string: StringReading, dt_s: float, confirm_s: float, *, charging: bool
    ) -> None:
        """A missing reading neither raises a fault nor clears one."""
        settings, temperature_c = self._bank.settings, string.jar_c[0]
        # For each fault that can be judged: whether it is past its limit, and whether well within.
        judged = {}
        if temperature_c is not None:
            over_c = temperature_c - settings.hot_c
            judged[BankFault.HOT] = over_c >= 0, over_c <= -_COOLED_C
        if (voltage_v := string.jar_v[0]) is not None:
            off = (voltage_v - self._bank.rated_v(self._number)) / settings.window_v
            judged[BankFault.LOW] = off < -1, off >= -_WELL_WITHIN
            judged[BankFault.HIGH] = off > 1 and not charging, off <= _WELL_WITHIN
        for fault, timer in self._changing.items():
            past, within = judged.get(fault, (False, False))
            changing, needed_s = (
                (within, settings.rejoin_s) if fault in self._faults else (past, confirm_s)
            )
            if timer.lasted(changing, dt_s, needed_s):
                self._faults ^= {fault}
                timer.for_s = None

    def _follow_charge(self, string: StringReading, dt_s: float, *, mains: bool) -> None:
        profile, voltage_v, current_a = self._profile, string.jar_v[0], string.current_a
        cell_v = (voltage_v or 0.0) / profile.cells
        tail_a = profile.tail_fraction * profile.bulk_current_c * profile.capacity_ah
        held_up = cell_v >= profile.float_v_per_cell - _HELD_UP_V_PER_CELL
        tapered = held_up and current_a is not None and current_a <= tail_a
        self._flat.for_s = self._replaced.for_s = None
        self._on_charge_s += dt_s * mains
        self._refilled_ah += max(current_a or 0.0, 0.0) * dt_s / HOUR_S
        if self._overcharged.lasted(cell_v > profile.jar_max_v_per_cell, dt_s, self._confirm_s):
            self._ended = ChargeEnd.OVER_VOLTAGE
        elif self._tapered.lasted(tapered, dt_s, _TAPERED_S):
            self._ended, self._drained = ChargeEnd.FULL, False
        elif self._on_charge_s >= profile.bulk_limit_s + profile.max_overcharge_s:
            self._ended = ChargeEnd.TIMEOUT
        if self._refilled_ah >= _REFILLED_PART * profile.capacity_ah:
            self._drained = False

    def _follow_discharge(
        self, string: StringReading, dt_s: float, confirm_s: float, *, loaded: bool
    ) -> None:
        voltage_v, cutoff_v = string.jar_v[0], string.cutoff_v_per_cell * self._profile.cells
        self._tapered.for_s = self._overcharged.for_s = None
        if self._flat.lasted(voltage_v is not None and voltage_v <= cutoff_v, dt_s, confirm_s):
            self._drained, self._refilled_ah = True, 0.0
        rests_full = self._bank.rested_pct(self._number, voltage_v or 0.0) >= _REPLACED_PCT
        if self._replaced.lasted(rests_full and not loaded, dt_s, self._bank.settings.rejoin_s):
            self._drained = False
        # After a charge has ended, the next waits until the battery has been on load, or a day.
        if self._since_end.lasted(self._ended is not None, dt_s, DAY_S) or loaded:
            self._ended, self._on_charge_s = None, 0.0
