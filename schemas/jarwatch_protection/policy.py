"""When a load whose hosts were told to stop may have its power back."""

from dataclasses import dataclass

from jarwatch_protection.limits import charge_v_per_cell
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Stage, Supply
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_SPARE = 1.25
_SHORTEST_SHUTDOWN_S = 30.0
_NEAR_FLOAT_V_PER_CELL = 0.05
_LONGEST_STEP_S = 900.0
"""One reading of the current says nothing of a longer silence before it."""


@dataclass(frozen=True, slots=True)
class Recovery:
    load_a: float
    """The load when hosts were told, which the next shutdown will have to carry."""
    reserve_ah: float
    """What the battery can give before its cutoff."""
    told_for_s: float = 0.0
    mains_for_s: float = 0.0


def is_on_battery(reading: Reading, was_on_battery: bool, supply: Supply) -> bool:
    """Settle what a reading leaves open.

    A battery at rest under a running load is on mains. Once hosts have been told, rest proves
    nothing, so the outage lasts until a charger shows itself: rebound restores nothing.
    """
    if reading.on_battery is not None:
        return reading.on_battery
    return was_on_battery and (supply is not Supply.ON or reading.current_a is None)


def follow_recovery(
    before: Recovery | None, reading: Reading, supply: Supply, on_battery: bool, spec: CabinetSpec
) -> Recovery | None:
    """Count time and charge from the moment that hosts are told. None while the load runs."""
    if supply is Supply.ON:
        return None
    if before is None:
        load_a = spec.profile.fallback_rate_c * spec.capacity_ah
        if reading.discharging and reading.current_a:
            load_a = -reading.current_a
        lead_ah = load_a * spec.settings.shutdown_lead_s / HOUR_S
        return Recovery(load_a, lead_ah if supply is Supply.SHUTTING_DOWN else 0.0)
    counted_s = min(reading.dt_s, _LONGEST_STEP_S)
    reserve_ah = before.reserve_ah + (reading.current_a or 0.0) * counted_s / HOUR_S
    return Recovery(
        load_a=before.load_a,
        reserve_ah=max(reserve_ah, 0.0),
        told_for_s=before.told_for_s + reading.dt_s,
        mains_for_s=0.0 if on_battery else before.mains_for_s + reading.dt_s,
    )


def hosts_have_stopped(recovery: Recovery, spec: CabinetSpec) -> bool:
    return recovery.told_for_s >= _shutdown_s(spec)


def may_restore(recovery: Recovery, reading: Reading, spec: CabinetSpec) -> bool:
    """Mains is steady, hosts have had their time, and the battery could see them down again."""
    steady = recovery.mains_for_s > 0 and recovery.mains_for_s >= spec.settings.restore_delay_s
    if not steady or not hosts_have_stopped(recovery, spec):
        return False
    return (
        recovery.reserve_ah >= _SPARE * recovery.load_a * _shutdown_s(spec) / HOUR_S
        or takes_no_more(reading, spec)
        or recovery.mains_for_s >= spec.settings.restore_timeout_s
    )


def takes_no_more(reading: Reading, spec: CabinetSpec) -> bool:
    """The battery stands at its float voltage, or above, and draws only a tail current."""
    if reading.voltage_v is None or reading.current_a is None:
        return False
    profile = spec.profile
    float_v = charge_v_per_cell(profile, Stage.FLOAT, reading.hottest_c) - _NEAR_FLOAT_V_PER_CELL
    tail_a = profile.tail_fraction * profile.bulk_current_c * spec.capacity_ah
    return reading.voltage_v >= float_v * spec.series_cells and reading.current_a <= tail_a


def _shutdown_s(spec: CabinetSpec) -> float:
    return max(spec.settings.shutdown_lead_s, _SHORTEST_SHUTDOWN_S)
