"""The state machine of the charge stages.

A charge goes through trickle (only if a jar is very low), bulk, absorption and float. Absorption is
`overcharge` on the wire. Equalize runs only on request. `_successor` has the transitions that
measurements cause, and `_time_limit` those that time causes.

The other charge modes use this same machine. They leave a stage out, or end it at another point.
"""

import math
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

from jarwatch_protection.limits import charge_v_per_cell
from jarwatch_protection.policy import takes_no_more
from jarwatch_protection.reading import Finding, Reading, StringReading
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec, ChargeMode

HOLD_S = 2.0
"""A stage's end condition must hold this long, so that one wrong sample does not end it."""
BULK_ENDS_AT = 0.95
"""Bulk ends at this part of the absorption voltage."""
RECHARGE_BELOW = 0.90
"""A new charge starts under this part of the float voltage."""

_WHOLE_V_PER_CELL = 2.0
"""A jar that reaches this voltage has no shorted cell."""
_MISSING_CELL_V = 1.6
"""A jar that stays this far under the others for `_SHORTED_AFTER_S` has a shorted cell."""
_SHORTED_AFTER_S = 600.0
_LOWEST_CEILING_V_PER_CELL = 2.0
_EASING_V_PER_CELL = 0.03
"""A lowered voltage limit rises again once the highest jar is this far under its maximum."""
_EASING_V_PER_CELL_S = 0.0002
"""How fast it then rises."""


class JarId(NamedTuple):
    string: str
    number: int


@dataclass(frozen=True, slots=True)
class Charge:
    """The state of one cabinet's charge. It is saved."""

    stage: Stage | None = None
    """None until the first reading."""
    reason: str = ""
    elapsed_s: float = 0.0
    """Time for which this stage has been able to charge."""
    ending_for_s: float | None = None
    taken_ah: float = 0.0
    """Given to the load since the last charge began."""
    equalize_s: float = 0.0
    ceiling_v: float | None = None
    """A lowered voltage limit that keeps the highest jar at its maximum."""
    short_for_s: float = 0.0
    shorted: JarId | None = None
    timed_out: bool = False
    """This stage was entered because the one before ran into its time limit."""

    def counted(self, elapsed_s: float, taken_ah: float) -> "Charge":
        """A copy with new counters. This runs for every reading, and `replace` is twice as slow."""
        return Charge(
            self.stage,
            self.reason,
            elapsed_s,
            self.ending_for_s,
            taken_ah,
            self.equalize_s,
            self.ceiling_v,
            self.short_for_s,
            self.shorted,
            self.timed_out,
        )

    def enter(self, stage: Stage, reason: str, *, timed_out: bool = False) -> "Charge":
        taken_ah = self.taken_ah if stage is Stage.FLOAT else 0.0
        return Charge(
            stage, reason, taken_ah=taken_ah, ceiling_v=self.ceiling_v, timed_out=timed_out
        )


def step(charge: Charge, reading: Reading, spec: CabinetSpec, *, share: float = 1.0) -> Charge:
    """Advance by one reading.

    `share` is how much of the stage's current the charger is allowed, from 0 (an outage, or an
    alarm's hold) to 1. Time limits run at that pace, and a stage that cannot charge cannot end.
    The trickle can, at rest: its current may be too small to show that an outage is over.
    """
    # In bulk, charge cancels earlier discharge. Otherwise reflex pulses would restart the charge.
    repaying = charge.stage is Stage.BULK and charge.taken_ah > 0
    if (reading.discharging or repaying) and reading.current_a is not None:
        taken_ah = charge.taken_ah - reading.current_a * reading.dt_s / HOUR_S
        charge = charge.counted(charge.elapsed_s, max(taken_ah, 0.0))
    charge = _hold_open_strings(_hold_highest_jar(charge, reading, spec), reading, spec)
    held = share <= 0 and (
        charge.stage is not Stage.TRICKLE or charge.shorted or reading.discharging
    )
    if held or reading.voltage_v is None or not (lowest := _lowest_string(reading)):
        return charge
    if charge.stage is None:
        if takes_no_more(reading, spec):
            return charge.enter(Stage.FLOAT, "the battery is already full")
        return begin(charge, reading, spec, "the controller has started")
    if charge.shorted:
        return Charge() if _is_whole(charge.shorted, reading, spec) else charge
    if charge.stage is Stage.TRICKLE and _has_unread_jar(reading):
        return charge  # The jar with no reading may be the low one.

    charge = _watch_for_short(charge, lowest, reading.dt_s, spec)
    if charge.shorted:
        return charge
    if charge.taken_ah >= spec.profile.recharge_after_pct / 100 * spec.capacity_ah:
        return begin(charge, reading, spec, f"a discharge took {charge.taken_ah:.1f} Ah")
    if charge.stage is Stage.EQUALIZE and reading.after_gap:
        return charge.enter(Stage.FLOAT, "equalizing was interrupted")
    floating = charge.stage is Stage.FLOAT
    if not floating and not _is_starved(charge, reading, spec):
        charge = charge.counted(charge.elapsed_s + share * reading.dt_s, charge.taken_ah)
    after = _successor(charge, reading, reading.voltage_v, lowest, spec)
    ending_for_s = held_for(charge.ending_for_s, after, reading.dt_s)
    if after and has_lasted(ending_for_s, HOLD_S):
        return after
    if ending_for_s != charge.ending_for_s:
        charge = replace(charge, ending_for_s=ending_for_s)
    return charge if floating else _time_limit(charge, lowest, spec)


def begin(charge: Charge, reading: Reading, spec: CabinetSpec, reason: str) -> Charge:
    """Start a charge: gently if any jar is deeply discharged."""
    lowest = _lowest_string(reading)
    if lowest and _needs_trickle(lowest, spec):
        return charge.enter(Stage.TRICKLE, f"{reason}; jar {lowest.lowest_jar} is very low")
    direct = spec.settings.charge_mode is ChargeMode.CONSTANT_VOLTAGE
    return charge.enter(Stage.OVERCHARGE if direct else Stage.BULK, reason)


def equalize(charge: Charge, duration_s: float, reason: str) -> Charge:
    return replace(charge.enter(Stage.EQUALIZE, reason), equalize_s=duration_s)


def in_words(stage: Stage) -> str:
    """The stage's name for people. People would take "Overcharge" for a fault."""
    return "absorption" if stage is Stage.OVERCHARGE else stage.value


def findings(before: Charge, after: Charge) -> list[Finding]:
    if jar := after.shorted:
        return [Finding("shorted_cell", after.reason, jar.string, jar.number)]
    if after.timed_out and after.stage is not before.stage:
        return [Finding("charge_timeout", after.reason.capitalize())]
    return []


def target_v(charge: Charge, stage: Stage, reading: Reading, spec: CabinetSpec) -> float:
    """The cabinet's voltage limit in `stage`, lowered for a shorted cell or a high jar."""
    cells = spec.series_cells - (1 if charge.shorted else 0)
    voltage_v = charge_v_per_cell(spec.profile, stage, reading.hottest_c) * cells
    return min(voltage_v, charge.ceiling_v or voltage_v)


def _successor(
    charge: Charge, reading: Reading, voltage_v: float, lowest: StringReading, spec: CabinetSpec
) -> Charge | None:
    """The stage that the measurements call for, if it is not the present one."""
    profile, mode = spec.profile, spec.settings.charge_mode
    stage = charge.stage or Stage.FLOAT
    limit_v = target_v(charge, stage, reading, spec)
    at_limit = voltage_v >= limit_v * (1 - profile.voltage_tolerance_pct / 100)
    very_low = _needs_trickle(lowest, spec)
    match stage:
        case Stage.FLOAT if not very_low:
            low = voltage_v <= RECHARGE_BELOW * limit_v
            return begin(charge, reading, spec, "the voltage is well under float") if low else None
        case Stage.TRICKLE if not very_low:
            return begin(charge, reading, spec, "every jar is above the trickle threshold")
        case Stage.BULK | Stage.OVERCHARGE | Stage.FLOAT if very_low:
            return begin(charge, reading, spec, "the charge restarts at a low current")
        case Stage.BULK if mode is ChargeMode.CONSTANT_CURRENT:
            return charge.enter(Stage.FLOAT, "the voltage limit is reached") if at_limit else None
        case Stage.BULK if mode is ChargeMode.CC_CV:
            return (
                charge.enter(Stage.OVERCHARGE, "the voltage limit is reached") if at_limit else None
            )
        case Stage.BULK if voltage_v >= BULK_ENDS_AT * limit_v:
            return charge.enter(Stage.OVERCHARGE, "the battery is near the absorption voltage")
        case Stage.OVERCHARGE if at_limit and _has_tapered(reading, spec):
            return charge.enter(Stage.FLOAT, "the current has fallen to the tail current")
    return None


def _time_limit(charge: Charge, lowest: StringReading, spec: CabinetSpec) -> Charge:
    profile = spec.profile
    overcharge_s = profile.max_overcharge_s
    if spec.settings.charge_mode is ChargeMode.CONSTANT_VOLTAGE:
        overcharge_s += profile.bulk_limit_s
    match charge.stage:
        case Stage.TRICKLE if charge.elapsed_s >= profile.max_trickle_s:
            return _shorted(charge, lowest, "did not rise on the trickle current")
        case Stage.BULK if charge.elapsed_s >= profile.bulk_limit_s:
            return charge.enter(Stage.FLOAT, "bulk reached its time limit", timed_out=True)
        case Stage.OVERCHARGE if charge.elapsed_s >= overcharge_s:
            return charge.enter(Stage.FLOAT, "absorption reached its time limit", timed_out=True)
        case Stage.EQUALIZE if charge.elapsed_s >= charge.equalize_s:
            return charge.enter(Stage.FLOAT, "equalizing is complete")
    return charge


def _lowest_string(reading: Reading) -> StringReading | None:
    lowest, lowest_v = None, math.inf
    for string in reading.strings:
        if string.lowest_v is not None and string.lowest_v < lowest_v:
            lowest, lowest_v = string, string.lowest_v
    return lowest


def _has_unread_jar(reading: Reading) -> bool:
    return any(None in string.best_v and not string.is_open for string in reading.strings)


def _is_starved(charge: Charge, reading: Reading, spec: CabinetSpec) -> bool:
    """Whether the charger gives no trickle current. That time does not count against the jar."""
    least_a = spec.profile.trickle_current_c * spec.capacity_ah / 4
    return (
        charge.stage is Stage.TRICKLE
        and reading.current_a is not None
        and reading.current_a < least_a
    )


def _needs_trickle(lowest: StringReading, spec: CabinetSpec) -> bool:
    return (lowest.lowest_v or 0.0) < spec.profile.trickle_until_v_per_cell * spec.profile.cells


def _has_tapered(reading: Reading, spec: CabinetSpec) -> bool:
    profile = spec.profile
    tail_a = profile.tail_fraction * profile.bulk_current_c * profile.capacity_ah
    return all(s.current_a is not None and s.current_a <= tail_a for s in reading.strings)


def _is_whole(jar: JarId, reading: Reading, spec: CabinetSpec) -> bool:
    """Whether the jar has all its cells again. Only its direct measurement can show this."""
    string = next(string for string in reading.strings if string.id == jar.string)
    profile = spec.profile
    # A jar of one cell has no other cells whose voltage could hide the short.
    least_v = _WHOLE_V_PER_CELL if profile.cells > 1 else profile.trickle_until_v_per_cell
    return (string.jar_v[jar.number - 1] or 0.0) >= least_v * profile.cells


def _watch_for_short(
    charge: Charge, lowest: StringReading, dt_s: float, spec: CabinetSpec
) -> Charge:
    """Compare the lowest jar with the others: five full cells can pass the trickle threshold."""
    lowest_v = lowest.lowest_v or 0.0
    whole = lowest_v >= _WHOLE_V_PER_CELL * spec.profile.cells
    others_v = [] if whole else sorted(v for v in lowest.best_v if v is not None)[1:]
    if not others_v or median(others_v) - lowest_v < _MISSING_CELL_V:
        return replace(charge, short_for_s=0.0) if charge.short_for_s else charge
    if charge.short_for_s + dt_s >= _SHORTED_AFTER_S:
        return _shorted(charge, lowest, "stays one cell's voltage under the others")
    return replace(charge, short_for_s=charge.short_for_s + dt_s)


def _shorted(charge: Charge, lowest: StringReading, symptom: str) -> Charge:
    jar = JarId(lowest.id, lowest.lowest_jar or 1)
    reason = f"Jar {jar.number} of string {jar.string} {symptom}: {lowest.lowest_v:.2f} V"
    return replace(charge.enter(Stage.TRICKLE, reason), shorted=jar)


def _hold_open_strings(charge: Charge, reading: Reading, spec: CabinetSpec) -> Charge:
    """A current sensor that is stuck at zero makes a full jar look like an open cell.

    So give no more than float. With no other string to charge give no less, because only a
    charger's voltage shows a repair.
    """
    opened, profile = [string for string in reading.strings if string.is_open], spec.profile
    if not opened:
        return charge
    float_v = charge_v_per_cell(profile, Stage.FLOAT, reading.hottest_c) * spec.series_cells
    if len(opened) == len(reading.strings):
        return replace(charge, ceiling_v=float_v)
    highest_v = max(v or 0.0 for string in opened for v in string.jar_v)
    if highest_v <= profile.jar_max_v_per_cell * profile.cells:
        return charge
    return replace(charge, ceiling_v=min(float_v, charge.ceiling_v or float_v))


def _hold_highest_jar(charge: Charge, reading: Reading, spec: CabinetSpec) -> Charge:
    """Lower the ceiling at once when a jar passes its maximum, and raise it again slowly."""
    profile = spec.profile
    highest_v = max([string.highest_v or 0.0 for string in reading.strings])
    if not highest_v or reading.voltage_v is None:
        return charge
    over_v = highest_v / profile.cells - profile.jar_max_v_per_cell
    if over_v <= 0 and charge.ceiling_v is None:
        return charge
    cells, charging = spec.series_cells, reading.current_a is None or reading.current_a > 0
    if over_v > 0 and charging:
        lowered_v = min(reading.voltage_v, charge.ceiling_v or reading.voltage_v)
        lowered_v -= (over_v + _EASING_V_PER_CELL / 2) * profile.cells
        return replace(charge, ceiling_v=max(lowered_v, _LOWEST_CEILING_V_PER_CELL * cells))
    if charge.ceiling_v is None or (over_v > -_EASING_V_PER_CELL and not reading.discharging):
        return charge
    # The whole rise may fall on the one full jar, so rise by less than that jar's margin.
    room_v = max(-over_v, _EASING_V_PER_CELL) * profile.cells
    rise_v = min(_EASING_V_PER_CELL_S * cells * reading.dt_s, room_v / 2)
    raised_v = charge.ceiling_v + rise_v
    return replace(
        charge, ceiling_v=raised_v if raised_v < profile.max_charge_v_per_cell * cells else None
    )
