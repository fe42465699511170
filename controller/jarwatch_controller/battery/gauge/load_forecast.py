"""Forecast the load until the cutoff, so that amp-hours can be turned into seconds."""

from typing import NamedTuple

from jarwatch_controller.battery.discharge_curve import polarisation_v, typical_curve
from jarwatch_controller.battery.gauge.load_filter import LoadFilter
from jarwatch_controller.battery.rating import effort
from jarwatch_protection.limits import cutoff_v_per_cell
from jarwatch_schemas.profile import HOUR_S, Profile

_MEAN_OF_FALL = 0.62
"""The knee is short, so the mean voltage lies this part of the way from the end to the present."""


class LoadForecast(NamedTuple):
    """How a load will go on until the cutoff."""

    end_v: float
    """The cutoff for a cell at the final current, with the typical polarisation added."""
    ah_per_s: float
    """In rated amp-hours, on average."""


def forecast_load(
    profile: Profile, load: LoadFilter, cell_v: float, lowest_cell_v: float, temperature_c: float
) -> LoadForecast:
    """The current follows the string's voltage, which falls until the lowest jar's cutoff."""
    rate_c = (load.current_a or 0.0) / profile.capacity_ah
    fall_v = max(lowest_cell_v - cutoff_v_per_cell(profile, rate_c, temperature_c), 0.0)
    final_c = load.current_at(cell_v, cell_v - fall_v) / profile.capacity_ah
    mean_a = load.current_at(cell_v, cell_v - (1 - _MEAN_OF_FALL) * fall_v)
    end_v = cutoff_v_per_cell(profile, final_c, temperature_c) + polarisation_v(final_c)
    return LoadForecast(end_v, mean_a * effort(profile, mean_a, temperature_c) / HOUR_S)


def standby_runtime_s(
    profile: Profile, capacity_ah: float, left: float, cell_w: float, temperature_c: float
) -> float:
    """How long a typical curve of this capacity would carry a constant power on each cell."""
    curve = typical_curve(profile)
    rested_v = curve.voltage_v(max(left, 0.01))
    cell_v = max(rested_v - polarisation_v(cell_w / rested_v / profile.capacity_ah), 1.0)
    load_forecast = forecast_load(
        profile, LoadFilter(cell_w / cell_v), cell_v, cell_v, temperature_c
    )
    return (
        max(left - curve.left_at(load_forecast.end_v), 0.0) * capacity_ah / load_forecast.ah_per_s
    )
