"""The voltages and currents that a profile allows, at a given load and temperature."""

import math
from itertools import pairwise

from jarwatch_protection import thresholds as t
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.model import CabinetSpec


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def cutoff_v_per_cell(profile: Profile, rate_c: float | None, temperature_c: float | None) -> float:
    """Where a discharge must stop: the knee is higher at a light load and in the heat.

    The profile's curve is interpolated on the logarithm of the rate, and its ends are held. An
    unknown rate is the profile's fallback rate, and an unknown temperature 25 °C.
    """
    rate_c = profile.fallback_rate_c if rate_c is None else rate_c
    voltage_v = profile.cutoff[0][1]
    for (light_c, light_v), (heavy_c, heavy_v) in pairwise(profile.cutoff):
        if rate_c >= heavy_c:
            voltage_v = heavy_v
            continue
        if rate_c > light_c:
            along = math.log(rate_c / light_c) / math.log(heavy_c / light_c)
            voltage_v = light_v + along * (heavy_v - light_v)
        break
    if temperature_c is None:
        return voltage_v
    warmer_c = clamp(temperature_c, *t.CUTOFF_RANGE_C) - t.REFERENCE_C
    return voltage_v + warmer_c * profile.cutoff_mv_per_cell_per_c / 1000


def charge_v_per_cell(profile: Profile, stage: Stage, temperature_c: float | None) -> float:
    """A stage's voltage limit, by the maker's linear correction about 25 °C, within bounds."""
    match stage:
        case Stage.OFF:
            return t.REST_V_PER_CELL
        case Stage.BULK | Stage.OVERCHARGE:
            nominal_v = profile.overcharge_v_per_cell
        case Stage.EQUALIZE:
            nominal_v = profile.equalize_v_per_cell or profile.overcharge_v_per_cell
        case _:
            nominal_v = profile.float_v_per_cell
    warmer_c = 0.0 if temperature_c is None else temperature_c - t.REFERENCE_C
    return clamp(
        nominal_v + warmer_c * profile.charge_mv_per_cell_per_c / 1000,
        min(profile.min_charge_v_per_cell, profile.float_v_per_cell),
        profile.max_charge_v_per_cell,
    )


def charge_current_c(profile: Profile, stage: Stage) -> float:
    """A stage's current limit, as a rate."""
    if stage is Stage.OFF:
        return 0.0
    return profile.trickle_current_c if stage is Stage.TRICKLE else profile.bulk_current_c


def deadband_a(spec: CabinetSpec) -> float:
    """The string current that may be nothing but the sensor's offset."""
    if spec.settings.current_deadband_a is not None:
        return spec.settings.current_deadband_a
    least_c, most_c = t.DEADBAND_RANGE_C
    return clamp(
        t.DEADBAND_A, least_c * spec.profile.capacity_ah, most_c * spec.profile.capacity_ah
    )
