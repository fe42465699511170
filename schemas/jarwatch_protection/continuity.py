"""Find the strings that pass no current. Such a string cannot be over-discharged."""

from collections.abc import Sequence
from math import inf
from statistics import median_high, median_low

from jarwatch_protection import thresholds as t
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import Continuity, Finding, StringReading
from jarwatch_schemas.site.model import CabinetSpec


def check_continuity(
    string: StringReading, others: Sequence[StringReading], spec: CabinetSpec
) -> tuple[StringReading, Finding | None]:
    """An open string's jars rest, while the charger or the load moves the DC bus."""
    before, cells, band_a = string.checks.continuity, spec.profile.cells, deadband_a(spec)
    cells_v = [v / cells for v in string.best_v if v is not None]
    loaded = [
        o for o in others if o.checks.load.discharging and (o.current_a or -inf) < -2 * band_a
    ]
    after, finding, current_a = before, None, string.current_a
    if string.current_a is not None and abs(string.current_a) > band_a:
        after = Continuity()
    elif string.current_a is not None and cells_v:
        # A jar with an open cell is the lowest under load, and the highest on charge.
        typical_v = (median_high if loaded else median_low)(cells_v)
        rest_v = max(before.rest_v, min(typical_v, before.typical_v, t.REST_V_PER_CELL))
        if loaded:
            falling = _is_confirmed(string) and typical_v < rest_v - t.PEERS_V_PER_CELL
            least_c = 0.0 if min(cells_v) < t.LOWEST_UNCONFIRMED_V_PER_CELL else t.SAG_UP_TO_C
            above = any(
                typical_v - _mean_v(other, cells)
                > t.RISE_V_PER_CELL
                + t.LEAST_SAG_V_PER_C / 2 * min(other.checks.load.rate_c, least_c)
                for other in loaded
            )
            is_open = not falling and (above or before.open)
        else:
            found = _has_open_cell(string, spec) or _is_off_the_bus(string, others, spec)
            is_open = typical_v <= t.CHARGER_V_PER_CELL and (found or before.open)
        after = Continuity(
            is_open, *((0.0, 0.0) if string.checks.wires.shifts_v else (rest_v, typical_v))
        )
    if after != before:
        string = string._replace(checks=string.checks._replace(continuity=after))
    if after.open:
        finding, no_jars = _describe(string, cells), [None] * len(string.best_v)
        string = string._replace(
            best_v=no_jars, lowest_v=None, lowest_jar=None, highest_v=None, worst_v=None
        )
    elif loaded and current_a is not None and current_a >= -band_a:
        # It follows the bus down. So it is loaded after all, or its only jar is open.
        cutoff_v = min(each.cutoff_v_per_cell for each in (string, *loaded))
        string = string._replace(cutoff_v_per_cell=cutoff_v)
        if current_a <= band_a:
            message = f"String {string.id} reads no current while the others carry the load"
            code = "current_sensor" if len(cells_v) > 1 else "string_open"
            finding = Finding(code, message, string.id)
    return string, finding


def _has_open_cell(string: StringReading, spec: CabinetSpec) -> bool:
    """One jar takes up all that the charger gives, which no whole jar does without a current."""
    none = abs(string.current_a or 0.0) < t.NO_CURRENT_C * spec.profile.capacity_ah
    least_v = t.OPEN_CELL_V_PER_CELL if none else t.SURELY_OPEN_V_PER_CELL
    return _is_confirmed(string) and (string.highest_v or 0.0) > least_v * spec.profile.cells


def _is_off_the_bus(
    string: StringReading, others: Sequence[StringReading], spec: CabinetSpec
) -> bool:
    """Parallel strings have the same voltage."""
    cells, own_v = spec.profile.cells, _mean_v(string, spec.profile.cells)
    return _is_confirmed(string) and any(
        _mean_v(other, cells) > max(own_v + t.PEERS_V_PER_CELL, t.CHARGER_V_PER_CELL)
        for other in others
        if _is_confirmed(other)
    )


def _is_confirmed(string: StringReading) -> bool:
    return string.worst_v is None and None not in string.jar_v


def _mean_v(string: StringReading, cells: int) -> float:
    return (string.total_v or 0.0) / cells / len(string.jar_v) or t.HIGHEST_V_PER_CELL


def _describe(string: StringReading, cells: int) -> Finding:
    """An open cell shows as the one jar that takes up the difference to the DC bus."""
    rest_v = t.REST_V_PER_CELL * cells
    known = [(abs(v - rest_v), jar, v) for jar, v in enumerate(string.best_v, 1) if v is not None]
    apart_v, jar, jar_v = max(known, default=(0.0, None, 0.0))
    message = f"String {string.id} passes no current"
    if apart_v - min(known, default=(0.0,))[0] < t.WIRE_ON_CHARGE_V_PER_CELL * cells:
        return Finding("string_open", f"{message}: its breaker or a link is open", string.id)
    message += f": jar {jar} reads {jar_v:.2f} V, so it has an open cell"
    return Finding("string_open", message, string.id, jar)
