"""A string on float: whether it has settled there, at what voltage, and how evenly."""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median
from typing import Literal

from jarwatch_protection.limits import charge_v_per_cell, deadband_a
from jarwatch_protection.reading import StringReading
from jarwatch_protection.scans import known
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

DAY_S = 24 * HOUR_S

_OFFSET_READINGS, _LEAST_OFFSET_READINGS = 15, 5
"""A jar's offset is the median of its latest readings, so a spike or two change nothing."""
_SMOOTHING_S = 1800.0
_TAPER_S = HOUR_S
"""The current is still that of a recharge for this long after the voltage stops rising."""
_LEAST_HOLD = 0.02
"""Even the shortest outage pauses the checks for this part of `recovery_s`."""
_DEEP = 0.1
"""A discharge of this part of the capacity, or a boost this long, pauses them for all of it."""
_LONG_BOOST_S = 8 * HOUR_S
_CHARGING_C = 0.005

# In volts per cell.
_BAND = 0.05
_RISING = 0.02
"""This far above its recent mean, the voltage is rising. One step of a coarse sensor is less."""
_RESTING = (2.08, 2.20)

FloatState = Literal["settled", "recovering", "resting", "off_float"]


@dataclass(frozen=True, slots=True)
class FloatMemory:
    hold_s: float | None = None
    """Time on float still needed to settle; None until the string has been seen."""
    boosted_s: float = 0.0
    rested_s: float = 0.0
    floated: bool = False
    """The string has settled on float at some time."""
    offsets_v_per_cell: tuple[float | None, ...] = ()


class FloatMonitor:
    """Owns one string's float state, and each jar's offset from the median jar.

    The offsets are kept while the string is off float, so that an outage clears no alarm.
    """

    def __init__(self, spec: CabinetSpec, jars: int, memory: FloatMemory) -> None:
        self._spec, self._settings = spec, spec.settings.health
        self._cells = spec.series_cells
        self._charging_a = deadband_a(spec) + _CHARGING_C * spec.profile.capacity_ah
        self._hold_s, self._boosted_s = memory.hold_s, memory.boosted_s
        self._rested_s, self._floated = memory.rested_s, memory.floated
        kept = memory.offsets_v_per_cell
        self.offsets_v_per_cell: list[float | None] = (
            list(kept) if len(kept) == jars else [None] * jars
        )
        self._read_v_per_cell = [deque[float](maxlen=_OFFSET_READINGS) for _ in range(jars)]
        self._mean_v: float | None = None
        self._level_s = math.inf
        """For how long the voltage has been neither rising nor under float."""
        self.state: FloatState = "off_float"
        self.error_v_per_cell: float | None = None
        """The string's voltage less its target, while it ought to be at that target."""

    @property
    def spread_v_per_cell(self) -> float | None:
        offsets_v = known(self.offsets_v_per_cell)
        return max(offsets_v) - min(offsets_v) if len(offsets_v) > 1 else None

    def discharged(self, current_a: float | None, dt_s: float) -> None:
        profile = self._spec.profile
        rate_c = profile.fallback_rate_c if current_a is None else -current_a / profile.capacity_ah
        self._unsettle(max(rate_c, 0.0) * dt_s / HOUR_S / _DEEP)
        self.state, self.error_v_per_cell = "off_float", None
        self._boosted_s = self._rested_s = 0.0

    def survey(
        self, string: StringReading, dt_s: float, stage: Stage | None, mains: bool | None
    ) -> None:
        """Look at a string that carries no load, `dt_s` after the last look."""
        self.state, self.error_v_per_cell = "off_float", None
        if string.total_v is None:
            return
        profile = self._spec.profile
        cell_v = string.total_v / self._cells
        error_v = cell_v - charge_v_per_cell(profile, Stage.FLOAT, string.temperature_c)
        charging = string.current_a is not None and string.current_a > self._charging_a
        if self._hold_s is None:
            self._hold_s = self._settings.recovery_s if charging else 0.0
        self._follow_recharge(cell_v, error_v, string.current_a if charging else None, dt_s)

        ours = stage is not None and stage is not Stage.FLOAT
        if ours or (stage is None and self._boosts(cell_v, error_v, string, dt_s)):
            self._unsettle(dt_s / _LONG_BOOST_S)
        elif stage is None and self._rests(cell_v, charging, dt_s):
            self._unsettle(dt_s / _LONG_BOOST_S)
            self.state = "resting"
        elif error_v < -_BAND:
            # Low voltage is normal while the charger refills the battery, and a fault if it gives
            # nothing.
            refilling = charging or (string.current_a is None and self._hold_s > 0)
            # With no sign of a charger, a full or recently used battery may simply not have one.
            has_charger = mains or stage or self._floated
            idle = not has_charger and (cell_v > _RESTING[0] or self._hold_s > 0)
            self.error_v_per_cell = None if refilling or idle else error_v
        else:
            self._hold_s = max(0.0, self._hold_s - dt_s)
            self.state = "recovering" if self._hold_s else "settled"
            if not self._hold_s or self._boosted_s:
                self.error_v_per_cell = error_v
            if not self._hold_s:
                self._floated = True
                self._follow_offsets(string)

    def forget_offsets(self) -> None:
        for index in range(len(self.offsets_v_per_cell)):
            self.forget_offset(index)

    def forget_offset(self, index: int) -> None:
        self.offsets_v_per_cell[index] = None
        self._read_v_per_cell[index].clear()

    def replace_jar(self, index: int) -> None:
        self.forget_offset(index)
        self._unsettle(1.0)

    def memory(self) -> FloatMemory:
        offsets = tuple(self.offsets_v_per_cell)
        return FloatMemory(self._hold_s, self._boosted_s, self._rested_s, self._floated, offsets)

    def _unsettle(self, part: float) -> None:
        whole_s = self._settings.recovery_s
        hold_s = max(self._hold_s or 0.0, _LEAST_HOLD * whole_s)
        self._hold_s = min(whole_s, hold_s + part * whole_s)

    def _follow_recharge(
        self, cell_v: float, error_v: float, charge_a: float | None, dt_s: float
    ) -> None:
        """Charge that goes in under the float voltage, or while the voltage rises, is a recharge.

        It counts as the discharge that came before it, which may not have been seen.
        """
        mean_v = cell_v if self._mean_v is None else self._mean_v
        self._mean_v = mean_v - math.expm1(-dt_s / _SMOOTHING_S) * (cell_v - mean_v)
        rising = error_v < -_BAND or cell_v > mean_v + _RISING
        self._level_s = 0.0 if rising else self._level_s + dt_s
        if charge_a and self._level_s <= _TAPER_S:
            self._unsettle(charge_a * dt_s / HOUR_S / self._spec.profile.capacity_ah / _DEEP)

    def _boosts(self, cell_v: float, error_v: float, string: StringReading, dt_s: float) -> bool:
        """Whether another maker's charger is at a raised voltage, and not yet for too long."""
        raised = error_v > _BAND and cell_v + _BAND > charge_v_per_cell(
            self._spec.profile, Stage.OVERCHARGE, string.temperature_c
        )
        self._boosted_s = self._boosted_s + dt_s if raised else 0.0
        return raised and self._boosted_s <= self._settings.max_boost_s

    def _rests(self, cell_v: float, charging: bool, dt_s: float) -> bool:
        if cell_v >= _RESTING[1] or charging:
            self._rested_s = 0.0
            return False
        self._rested_s += dt_s
        return cell_v > _RESTING[0] and self._rested_s < self._settings.rest_days * DAY_S

    def _follow_offsets(self, string: StringReading) -> None:
        known_v = known(string.jar_v)
        if len(known_v) < 2:
            return
        middle_v, cells = median(known_v), self._spec.profile.cells
        for index, (read, v) in enumerate(zip(self._read_v_per_cell, string.jar_v, strict=True)):
            if v is not None:
                read.append((v - middle_v) / cells)
                if len(read) >= _LEAST_OFFSET_READINGS:
                    self.offsets_v_per_cell[index] = median(read)
