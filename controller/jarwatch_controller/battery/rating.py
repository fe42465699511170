"""What a new, full jar should give: its maker's table, or Peukert's law from its nameplate."""

import math
from bisect import bisect_left
from collections.abc import Sequence

from jarwatch_controller.battery.discharge_curve import usable_part
from jarwatch_protection.limits import clamp, cutoff_v_per_cell
from jarwatch_protection.thresholds import REFERENCE_C
from jarwatch_schemas.profile import HOUR_S, Profile, TableRow

RATED_S = 20 * HOUR_S

_EXHAUSTED_V_PER_CELL = 1.60
"""Peukert's law has no end voltage. It describes a complete discharge, taken to be to here."""
_STARVED_C = 3.5
"""Makers' tables fall below Peukert's line at high rates: by 13% at 2 C and a third at 4 C."""
_MOST_OVER_RATING = 1.05
"""At a light load the law gives ever more capacity, but the acid in a jar is limited."""

_TEMPERATURES_C = (-15.0, 0.0, 25.0, 40.0)
_SLOW_FACTORS = (0.65, 0.85, 1.0, 1.02)
_FAST_FACTORS = (0.45, 0.72, 1.0, 1.07)
_SLOW_C, _FAST_C = 0.05, 2.0


def rated_runtime_s(
    profile: Profile,
    *,
    current_a: float | None = None,
    power_w: float | None = None,
    end_v_per_cell: float | None = None,
    temperature_c: float = REFERENCE_C,
) -> float:
    """How long one jar carries a constant current or power; by default, to the profile's cutoff."""
    load = power_w if current_a is None else current_a
    if load is None or (current_a is not None and power_w is not None):
        raise ValueError("give either a current or a power")
    if not 0 < load < math.inf:
        raise ValueError(f"the load is {load:g}; it must be above zero")
    unit = "W" if current_a is None else "A"
    if current_a is None:
        current_a = _mean_current_a(profile, load)
    rate_c = current_a / profile.capacity_ah
    if power_w is None:
        power_w = current_a * profile.cells * _mean_v_per_cell(rate_c)
    if end_v_per_cell is None:
        end_v_per_cell = cutoff_v_per_cell(profile, rate_c, temperature_c)

    if profile.table:
        loads = {"A": current_a, "W": power_w}
        known_v, runtime_s = _from_table(profile, loads, unit, end_v_per_cell)
    else:
        known_v = _EXHAUSTED_V_PER_CELL
        runtime_s = peukert_runtime_s(profile.capacity_ah, current_a, profile.peukert_exponent)
        runtime_s /= math.hypot(1.0, rate_c / _STARVED_C)
    runtime_s = min(runtime_s, _MOST_OVER_RATING * HOUR_S / rate_c)
    if known_v != end_v_per_cell:
        usable = usable_part(profile, rate_c, known_v)
        runtime_s *= usable_part(profile, rate_c, end_v_per_cell) / usable if usable else 0.0
    return runtime_s * temperature_factor(temperature_c, rate_c)


def peukert_runtime_s(
    capacity_ah: float, current_a: float, exponent: float, rated_s: float = RATED_S
) -> float:
    """Peukert's law: the rated time, scaled by the rated *current* over this one, to a power."""
    rated_a = capacity_ah * HOUR_S / rated_s
    return rated_s * math.pow(rated_a / current_a, exponent)


def temperature_factor(temperature_c: float, rate_c: float) -> float:
    """Capacity over that at 25 °C. Cold costs more at a high rate.

    The 20-hour figures are Panasonic's for its AGM jars; the 15-minute ones follow the usual
    correction table for standby batteries. Outside their range, the end values apply.
    """
    temperature_c = clamp(temperature_c, _TEMPERATURES_C[0], _TEMPERATURES_C[-1])
    slow = _along(_TEMPERATURES_C, _SLOW_FACTORS, temperature_c)
    fast = _along(_TEMPERATURES_C, _FAST_FACTORS, temperature_c)
    speed = math.log(clamp(rate_c, _SLOW_C, _FAST_C) / _SLOW_C) / math.log(_FAST_C / _SLOW_C)
    return slow + speed * (fast - slow)


def effort(profile: Profile, current_a: float, temperature_c: float) -> float:
    """The rated amp-hours that each real amp-hour uses up, at this load and temperature.

    With this factor, a typical curve reaches the cutoff at the rated runtime.
    """
    rate_c = clamp(current_a / profile.capacity_ah, 0.001, 6.0)
    end_v = min(cutoff_v_per_cell(profile, rate_c, REFERENCE_C), 1.80 - 0.02 * rate_c)
    runtime_s = rated_runtime_s(
        profile,
        current_a=rate_c * profile.capacity_ah,
        end_v_per_cell=end_v,
        temperature_c=temperature_c,
    )
    usable = usable_part(profile, rate_c, end_v)
    return usable * HOUR_S / (rate_c * runtime_s) if usable and runtime_s else 1.0


def _from_table(
    profile: Profile, loads: dict[str, float], unit: str, end_v: float
) -> tuple[float, float]:
    """The nearest end voltage that the table covers, and the runtime to it.

    A row in the `unit` that was asked for is preferred to one that needs a conversion.
    """
    rows = {row.end_v_per_cell: row for row in sorted(profile.table, key=lambda r: r.unit == unit)}
    ends_v = sorted(rows)
    end_v = clamp(end_v, ends_v[0], ends_v[-1])
    above = bisect_left(ends_v, end_v)
    ends_v = ends_v[max(above - 1, 0) : above + 1]
    logs = [_log_runtime(profile, rows[v], loads[rows[v].unit]) for v in ends_v]
    return end_v, math.exp(_along(ends_v, logs, end_v))


def _log_runtime(profile: Profile, row: TableRow, load: float) -> float:
    """Interpolate a row by a power law. The 20-hour rating extends a row that ends early."""
    figures = [(minutes * 60, each) for minutes, each in zip(row.minutes, row.loads, strict=True)]
    rated_load = profile.capacity_ah * HOUR_S / RATED_S
    if row.unit == "W":
        rated_load *= profile.cells * _mean_v_per_cell(_SLOW_C)
    if figures[-1][0] < RATED_S / 1.5 and figures[-1][1] > rated_load:
        figures.append((RATED_S, rated_load))
    if len(figures) == 1:
        return math.log(figures[0][0]) + profile.peukert_exponent * math.log(figures[0][1] / load)
    log_times = [math.log(time_s) for time_s, _ in figures]
    return _along([-math.log(each) for _, each in figures], log_times, -math.log(load))


def _along(xs: Sequence[float], ys: Sequence[float], x: float) -> float:
    """Linear interpolation that extends the first and last segments."""
    if len(xs) == 1:
        return ys[0]
    n = min(max(bisect_left(xs, x), 1), len(xs) - 1)
    return ys[n - 1] + (ys[n] - ys[n - 1]) * (x - xs[n - 1]) / (xs[n] - xs[n - 1])


def _mean_v_per_cell(rate_c: float) -> float:
    """Watts over amperes in the UP-PW1245P1's two tables, from 20 hours to 3 minutes."""
    return 2.0 - 0.042 * math.pow(min(rate_c, 10.0), 0.8)


def _mean_current_a(profile: Profile, power_w: float) -> float:
    current_a = 0.0
    for _ in range(4):
        current_a = power_w / (profile.cells * _mean_v_per_cell(current_a / profile.capacity_ah))
    return current_a
