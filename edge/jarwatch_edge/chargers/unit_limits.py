"""Convert a demand into a setting that is within the range of this charger (the *unit*)."""

from math import inf
from typing import NamedTuple

from jarwatch_edge.chargers.unit import Setting
from jarwatch_edge.ports import ChargerDemand
from jarwatch_protection.limits import clamp
from jarwatch_protection.thresholds import REST_V_PER_CELL
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.site.charger import Charger
from jarwatch_schemas.site.model import CabinetSpec

_PAST_TRICKLE_V_PER_CELL = 0.10


class Fit(NamedTuple):
    """The setting that comes nearest to a demand."""

    wanted: Setting
    least: Setting
    """Nothing under this may be written: the unit's own minimum, or what the load needs."""
    shortfall: str | None
    """Why `wanted` does not meet the demand, or None if it does."""


def fit(demand: ChargerDemand, charger: Charger, spec: CabinetSpec) -> Fit:
    """If the unit cannot limit its current as low as the demand, its voltage is lowered instead."""
    min_v, max_v, min_a, max_a = charger.rating
    load_a = (charger.load_a or 0.0) if charger.limit_covers_load else 0.0
    voltage_v, current_a, shortfall = demand.voltage_v, demand.current_a + load_a, None
    if current_a < min_a:
        voltage_v = min(voltage_v, spec.series_cells * _limiting_v_per_cell(demand, charger, spec))
        voltage_v = max(voltage_v, min(min_v, demand.voltage_v))
        if demand.stage is not Stage.OFF:
            shortfall = (
                f"cannot limit its current to {current_a:.3g} A for {demand.stage}; "
                f"it gives up to {min_a:.3g} A, and no more than {voltage_v:.1f} V"
            )
    if not min_v <= voltage_v <= max_v:
        shortfall = f"cannot give {voltage_v:.1f} V; its range is {min_v:g} to {max_v:g} V"
    wanted = Setting(clamp(voltage_v, min_v, max_v), clamp(current_a, min_a, max_a))
    return Fit(wanted, Setting(min_v, max(min_a, load_a)), shortfall)


def _limiting_v_per_cell(demand: ChargerDemand, charger: Charger, spec: CabinetSpec) -> float:
    """The voltage at which the battery itself soon limits the current."""
    if demand.stage not in (Stage.TRICKLE, Stage.OFF):
        return inf if demand.stage is Stage.FLOAT else spec.profile.float_v_per_cell
    if charger.feeds_load:
        return REST_V_PER_CELL  # Any lower, and the load would drain the good jars.
    if demand.stage is Stage.OFF:
        return 0.0
    # This lets a healthy jar finish the trickle stage. For a six-cell jar with one shorted cell,
    # it is only about the float voltage.
    return spec.profile.trickle_until_v_per_cell + _PAST_TRICKLE_V_PER_CELL
