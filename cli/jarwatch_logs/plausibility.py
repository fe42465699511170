"""Compare a log's values with what a lead-acid battery can do, to find units and misreads."""

import numpy as np

from jarwatch_logs.column_parsers import Floats, Mask
from jarwatch_logs.headings import Heading
from jarwatch_logs.options import LogError
from jarwatch_logs.units import UNITS, Quantity, Unit

_WORKING_V_PER_CELL = (1.75, 2.70)
"""The range of any log's high readings, from a heavy discharge to an equalizing charge."""
ON_CHARGE_V_PER_CELL = 2.22
"""A cell that stays above this voltage is on a charger."""
AT_REST_V_PER_CELL = 2.14
"""A full cell at rest. Under a load, a cell is below this."""
_USUAL_V_PER_CELL = 2.15
_MILLIVOLTS_ABOVE = 1500.0
_MAX_RATE_C = 15.0
_MAX_CAPACITIES = 20.0
"""The largest discharge that is accepted, as a multiple of the capacity.

It is high so that a wrong --capacity-ah still passes, and only a wrong unit is refused.
"""


def convert(values: Floats, unit: Unit) -> Floats:
    return values if unit[1:] == (1, 0) else np.round(values * unit.scale + unit.offset, 9)


def upper_value(values: Floats) -> float:
    """A typical high reading. It ignores spikes, and the zeros from a loose sense wire."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0
    live = known[known >= 0.5 * np.percentile(known, 98, method="lower")]
    return float(np.percentile(live if len(live) else known, 90))


def to_volts(values: Floats, unit: Unit | None, notes: list[str]) -> Floats:
    if upper_value(-values) > 2 * abs(upper_value(values)) or upper_value(values) < 0:
        notes.append("Voltages are negative, as on a positive-earth plant; the sign is dropped.")
        values = -values
    if unit is None and upper_value(values) > _MILLIVOLTS_ABOVE:
        notes.append(
            "The voltages have no unit and are in the thousands, so they are taken as mV "
            "(--voltage-unit)."
        )
        unit = UNITS[Quantity.VOLTAGE]["mv"]
    return convert(values, unit) if unit else values


def to_celsius(values: Floats, heading: Heading, unit: Unit | None, notes: list[str]) -> Floats:
    if unit or np.isnan(values).all():
        return convert(values, unit) if unit else values
    coolest = np.nanpercentile(values, 10)
    if coolest > 130:
        notes.append(f"{heading} is neither °C nor °F, and is left out (--temperature-unit).")
        return np.full_like(values, np.nan)
    if coolest > 55:
        notes.append(
            "The temperatures have no unit and stay over 55, so they are taken as °F "
            "(--temperature-unit)."
        )
        return convert(values, UNITS[Quantity.TEMPERATURE]["f"])
    return values


def check_jars(jar_v: Floats, cells: int) -> None:
    """`jar_v` has a column for each jar."""
    uppers_v = [upper_value(column) for column in jar_v.T]
    typical_v = float(np.median(uppers_v))
    if len(uppers_v) > 1 and np.allclose(np.diff(uppers_v), uppers_v[0], rtol=0.2) and typical_v:
        raise LogError(
            "the jar columns rise like taps measured from one end; subtract each from the next, "
            "or read the last as the string with --voltage-column and --jars"
        )
    if not _fits(typical_v, cells):
        likely = _likely_cells(typical_v)
        fix = f"give --cells {likely}" if 1 <= likely <= 24 else "check --voltage-unit"
        raise LogError(f"the jars read about {typical_v:.4g} V, which is not {cells} cells; {fix}")


def check_string(voltage_v: Floats, cells: int, jars: int, *, jars_counted: bool) -> None:
    upper_v = upper_value(voltage_v)
    if _fits(upper_v, cells * jars):
        return
    likely = round(upper_v / _USUAL_V_PER_CELL / cells)
    if jars_counted:
        fix = "some jars may have no column: check --jar-columns and --voltage-column"
    elif likely and _fits(upper_v, likely * cells) and likely <= 300:
        fix = f"give the jars in the string, perhaps --jars {likely}"
    elif 1 <= (in_series := _likely_cells(upper_v / jars)) <= 24:
        fix = f"give the cells in a jar, perhaps --cells {in_series}"
    else:
        fix = "check --jars, --cells, --voltage-column and --voltage-unit"
    raise LogError(
        f"the battery reads about {upper_v:.4g} V, which is not {jars} jar(s) of {cells} cells "
        f"({cells * jars * 2} V); {fix}"
    )


def could_be_battery(values: Floats, cells: int) -> bool:
    """Whether a column with no name could be the voltage of this many cells."""
    live = values[values != 0]
    return len(live) > 0 and _fits(float(live.max()), cells) and live.min() > 1.3 * cells


def _fits(upper_v: float, cells: int) -> bool:
    return _WORKING_V_PER_CELL[0] <= upper_v / cells <= _WORKING_V_PER_CELL[1]


def _likely_cells(upper_v: float) -> int:
    return round(upper_v / _USUAL_V_PER_CELL)


def runs(flags: Mask) -> list[tuple[int, int]]:
    """The start and the end of each stretch of true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[0::2].tolist(), edges[1::2].tolist(), strict=True))


def peak(values: Floats) -> float:
    """The largest magnitude that two readings in a row reach, so that a spike does not count."""
    size = np.abs(np.nan_to_num(values))
    return float(np.minimum(size[1:], size[:-1]).max(initial=0) or size.max(initial=0))


def longest_draw_ah(time_s: Floats, current_a: Floats) -> float:
    """The most charge that flows in one period of heavy current. Gaps in the log do not count."""
    size_a = np.abs(np.nan_to_num(current_a))
    steps_s = np.diff(time_s, append=time_s[-1])
    steps_s = np.minimum(steps_s, 10 * np.median(steps_s))
    heavy = size_a > 0.2 * peak(current_a)
    total_ah = np.cumsum(np.where(heavy, size_a * steps_s, 0)) / 3600
    return float((total_ah - np.maximum.accumulate(np.where(heavy, 0, total_ah))).max())


def in_milliamps(time_s: Floats, current: Floats, capacity_ah: float, unit_assumed: bool) -> bool:
    """Whether a current with no unit would be impossible in amperes."""
    rate_c = peak(current) / capacity_ah
    if rate_c > _MAX_RATE_C:
        return True
    drawn = longest_draw_ah(time_s, current) / capacity_ah
    return rate_c > 0.5 and drawn > _MAX_CAPACITIES and not unit_assumed


def check_amounts(
    time_s: Floats,
    current_a: Floats,
    cell_v: Floats,
    capacity_ah: float,
    current_flags: str,
    *,
    unit_assumed: bool,
) -> None:
    """Refuse a discharge that no battery of this size could have given.

    `current_flags` are those that would correct the size of the current.
    """
    drawn_ah = longest_draw_ah(time_s, np.minimum(current_a, 0))
    amount = f"a discharge would give {drawn_ah:.3g} Ah from a battery of {capacity_ah:g} Ah"
    heavy = peak(np.minimum(current_a, 0)) > 0.03 * capacity_ah
    if heavy and drawn_ah > _MAX_CAPACITIES * capacity_ah:
        raise LogError(f"{amount}; check --capacity-ah, {current_flags} and --time-unit")
    loaded_v = cell_v[(current_a < -0.01 * capacity_ah) & (cell_v > 1)]
    emptied = len(loaded_v) > 1 and loaded_v.max() - loaded_v.min() > 0.2 and loaded_v.min() < 1.85
    if unit_assumed and emptied and drawn_ah < 0.03 * capacity_ah:
        raise LogError(
            f"the time column names no unit, and in seconds {amount} before it is empty; "
            "say what it counts with --time-unit s, min or h"
        )
