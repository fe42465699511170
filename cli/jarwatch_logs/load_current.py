"""The battery current of a log that did not measure it: from the UPS's load, or from --load-a."""

import numpy as np

from jarwatch_logs.column_parsers import MAINS_BUT_DISCHARGING, Floats, Mask
from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.plausibility import AT_REST_V_PER_CELL, ON_CHARGE_V_PER_CELL, convert, runs
from jarwatch_logs.ups_columns import Load

DEFAULT_EFFICIENCY = 0.85
"""An assumed figure for a small UPS's inverter. It is not measured."""
_LOADED_V_PER_CELL = 2.05
"""A cell that falls from its charger's voltage to below this carries a load."""
_FLOAT_V_PER_CELL, _STEADY_V_PER_CELL = 2.33, 0.02
"""On float, a cell is below the first voltage, and moves by less than the second."""


def on_battery(mains: Floats, cell_v: Floats) -> Mask:
    """The rows in which the battery carries the load.

    In a test a UPS reports mains and a discharge together. Some do so on float too, so the voltage
    must agree.
    """
    return np.asarray(
        (mains == 0) | ((mains == MAINS_BUT_DISCHARGING) & (cell_v < AT_REST_V_PER_CELL))
    )


def steady_current_a(load_a: float, mains: Floats | None, cell_v: Floats) -> Floats:
    """The given load, while the log shows an outage. If it shows none, for the whole log."""
    if mains is None or not (loaded := on_battery(mains, cell_v)).any():
        return np.full(len(cell_v), -load_a)
    return _while_loaded(np.full(len(cell_v), load_a), loaded, mains, cell_v)


def estimated_current_a(
    load: Load,
    values: Floats,
    mains: Floats | None,
    voltage_v: Floats,
    cell_v: Floats,
    options: LogOptions,
    notes: list[str],
) -> Floats:
    """(load in watts / efficiency + idle watts) / battery voltage, while on battery."""
    mains = np.zeros(len(values)) if mains is None else mains
    loaded = on_battery(mains, cell_v)
    if loaded.all() and np.nanmedian(cell_v) > ON_CHARGE_V_PER_CELL:
        raise LogError(
            "the log never shows mains, yet the battery's voltage shows that it is on charge; "
            "name the UPS's status or its input voltage with --mains-column"
        )
    if loaded.any() and not np.any(values[loaded] > 0):
        raise LogError(
            f"{load.heading} shows no load while on battery, so the current cannot be estimated; "
            "choose another with --load-column, or give the battery's current with --load-a"
        )
    if load.unit:
        load_w, source = convert(values, load.unit), str(load.heading)
    else:
        load_w = values / load.full_load * (load.rated_w or 0.0)
        share = "in percent" if load.full_load == 100 else "as a fraction"
        source = f"{load.heading} {share} of {load.rated_w:g} W"
    efficiency, idle_w = options.efficiency or DEFAULT_EFFICIENCY, options.idle_w or 0.0
    notes.append(
        f"The current is estimated, not measured: the load is {source}, the inverter's efficiency "
        f"is taken as {efficiency:g} (--efficiency) and its idle power as {idle_w:g} W (--idle-w)."
    )
    if (hidden := _hidden_discharge(loaded, cell_v)) > 1:
        notes.append(
            f"In {hidden:,} readings the log shows mains, but the battery's voltage has fallen as "
            "in a discharge. They are not counted as one (--mains-column)."
        )
    drawn_w = np.where(load_w >= 0, load_w, np.nan) / efficiency + idle_w
    return _while_loaded(drawn_w / np.where(cell_v > 0.5, voltage_v, np.nan), loaded, mains, cell_v)


def _hidden_discharge(loaded: Mask, cell_v: Floats) -> int:
    """How many rows on mains have the voltage of a discharge, as in a test or a brownout."""
    rows = 0
    for start, end in runs(~loaded):
        run_v = cell_v[start:end]
        was_on_charge = np.maximum.accumulate(run_v > ON_CHARGE_V_PER_CELL)
        rows += int(np.sum(was_on_charge & (run_v > 1) & (run_v < _LOADED_V_PER_CELL)))
    return rows


def _while_loaded(drawn_a: Floats, loaded: Mask, mains: Floats, cell_v: Floats) -> Floats:
    """On mains, the current is taken as zero at a charger's voltage. Below that voltage the battery
    may be recharging, and the log does not show how fast.
    """
    floating = (mains > 0) & (cell_v > ON_CHARGE_V_PER_CELL)
    return np.where(loaded, -drawn_a, np.where(floating, 0.0, np.nan)) + 0.0


def is_dead(current: Floats, mains: Floats, cell_v: Floats) -> bool:
    """Whether a current stays at zero on battery. Most UPSs that report one have no sensor."""
    loaded = on_battery(mains, cell_v)
    return bool(loaded.any() and not np.any(np.abs(current[loaded]) > 0))


def flows_on_float(current: Floats, mains: Floats, cell_v: Floats) -> bool:
    """Whether a current is the load's: on float it has the sign, and about the size, that it has
    on battery. A battery on float takes almost none.
    """
    loaded, known = on_battery(mains, cell_v), ~np.isnan(current)
    before = (mains > 0) & ~np.maximum.accumulate(loaded) & known
    floating = before & (cell_v > ON_CHARGE_V_PER_CELL) & (cell_v < _FLOAT_V_PER_CELL)
    if floating.sum() < 2 or not (loaded & known).any():
        return False
    drawn = float(np.median(current[loaded & known]))
    steady = np.ptp(cell_v[floating]) < _STEADY_V_PER_CELL
    return bool(steady and drawn and np.percentile(current[floating] / drawn, 25) > 0.5)


def flows_on_mains(power: Floats, mains: Floats, cell_v: Floats, *, named_load: bool) -> bool:
    """Whether a power is the UPS's output: it is about as large on mains as on battery.

    A battery's own power is also large while it recharges. So unless the heading says that it is
    the load, only the float before the first outage counts.
    """
    loaded = on_battery(mains, cell_v)
    fed = (mains > 0) & ~loaded & ~np.isnan(power)
    if not named_load:
        fed &= ~np.maximum.accumulate(loaded) & (cell_v > ON_CHARGE_V_PER_CELL)
    loaded = loaded & (power > 0)
    if not (fed.any() and loaded.any()):
        return named_load and bool(np.any(power[fed] > 0))
    return bool(np.percentile(power[fed], 25) > 0.5 * np.median(power[loaded]))
