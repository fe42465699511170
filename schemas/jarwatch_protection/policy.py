"""When to signal the servers, disconnect the load and restore it. Edge and controller both ask.

supply         what holds                                            action
any            a jar is at its cutoff                                disconnect
on             the battery has only the warning time left, or the    shutdown
               UPS itself reports a low battery in an outage
shutting down  a command holds the load off, and servers have        disconnect
               had their time
not on         no command holds it, mains is steady, and the         restore
               battery can carry another shutdown
"""

from dataclasses import dataclass

from jarwatch_protection import thresholds as t
from jarwatch_protection.limits import charge_v_per_cell
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Action, Stage, Supply
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec


@dataclass(frozen=True, slots=True)
class Recovery:
    """What has happened since the shutdown signal."""

    load_a: float
    """The highest load while servers stopped, which the next shutdown will have to carry."""
    reserve_ah: float
    """What the battery can give before its cutoff."""
    told_for_s: float = 0.0
    mains_for_s: float = 0.0


def next_action(
    supply: Supply,
    recovery: Recovery | None,
    reading: Reading,
    spec: CabinetSpec,
    *,
    at_cutoff: bool,
    running_out: bool,
    held_by_command: bool,
) -> Action | None:
    """The table above. Each side has its own estimate for `running_out`."""
    if at_cutoff:
        return Action.DISCONNECT
    if running_out and supply is Supply.ON:
        return Action.SHUTDOWN
    if recovery is None:
        return None
    if held_by_command:
        due = supply is Supply.SHUTTING_DOWN and servers_have_stopped(recovery, spec)
        return Action.DISCONNECT if due else None
    return Action.RESTORE if _may_restore(recovery, reading, spec) else None


def is_on_battery(reading: Reading, was_on_battery: bool, supply: Supply) -> bool:
    """Settle what a reading leaves open.

    A battery at rest under a running load is on mains. Once servers are signalled, rest proves
    nothing, so the outage lasts until a charger shows. A voltage that rebounds restores nothing.
    """
    if reading.on_battery is not None:
        return reading.on_battery
    return was_on_battery and (supply is not Supply.ON or reading.current_a is None)


def follow_recovery(
    before: Recovery | None, reading: Reading, supply: Supply, on_battery: bool, spec: CabinetSpec
) -> Recovery | None:
    """Count time and charge from the shutdown signal on. None while the load runs."""
    if supply is Supply.ON:
        return None
    if before is None:
        load_a = spec.profile.fallback_rate_c * spec.capacity_ah
        if reading.discharging and reading.current_a:
            load_a = -reading.current_a
        warning_ah = load_a * spec.settings.shutdown_lead_s / HOUR_S
        return Recovery(load_a, warning_ah if supply is Supply.SHUTTING_DOWN else 0.0)
    stopping = reading.discharging and not servers_have_stopped(before, spec)
    counted_s = min(reading.dt_s, t.LONGEST_STEP_S)
    reserve_ah = before.reserve_ah + (reading.current_a or 0.0) * counted_s / HOUR_S
    return Recovery(
        load_a=max(before.load_a, -(reading.current_a or 0.0)) if stopping else before.load_a,
        reserve_ah=max(reserve_ah, 0.0),
        told_for_s=before.told_for_s + reading.dt_s,
        mains_for_s=0.0 if on_battery else before.mains_for_s + reading.dt_s,
    )


def servers_have_stopped(recovery: Recovery, spec: CabinetSpec) -> bool:
    return recovery.told_for_s >= _shutdown_s(spec)


def _may_restore(recovery: Recovery, reading: Reading, spec: CabinetSpec) -> bool:
    """Mains is steady, servers have had their time, and the battery can carry another shutdown."""
    steady = recovery.mains_for_s > 0 and recovery.mains_for_s >= spec.settings.restore_delay_s
    if not steady or not servers_have_stopped(recovery, spec):
        return False
    return (
        recovery.reserve_ah >= recovery.load_a * _reserve_s(spec) / HOUR_S
        or takes_no_more(reading, spec)
        or recovery.mains_for_s >= spec.settings.restore_timeout_s
    )


def takes_no_more(reading: Reading, spec: CabinetSpec) -> bool:
    """The battery is at its float voltage, or above, and draws only a tail current.

    With no current sensor, the voltage alone decides.
    """
    has_sensor = any(string.quality.current_a.fitted for string in reading.strings)
    if reading.voltage_v is None or (reading.current_a is None and has_sensor):
        return False
    profile, current_a = spec.profile, reading.current_a or 0.0
    float_v = charge_v_per_cell(profile, Stage.FLOAT, reading.hottest_c) - t.NEAR_FLOAT_V_PER_CELL
    tail_a = profile.tail_fraction * profile.bulk_current_c * spec.capacity_ah
    return reading.voltage_v >= float_v * spec.series_cells and current_a <= tail_a


def _reserve_s(spec: CabinetSpec) -> float:
    """For how long the battery must carry the next outage: until it is noticed, and then the
    shutdown."""
    noticed_s = t.FIRST_RUNTIME_S if spec.settings.shutdown_lead_s else 0.0
    return noticed_s + t.RESERVE_SHUTDOWNS * _shutdown_s(spec)


def _shutdown_s(spec: CabinetSpec) -> float:
    return max(spec.settings.shutdown_lead_s, t.SHORTEST_SHUTDOWN_S)
