"""Find the strings that pass no current. Such a string cannot be over-discharged."""

from collections.abc import Sequence
from math import inf
from statistics import fmean, median_high, median_low

from jarwatch_protection import thresholds as t
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import Continuity, Finding, StringReading
from jarwatch_protection.scans import known
from jarwatch_schemas.site.model import CabinetSpec


def check_continuity(
    string: StringReading, others: Sequence[StringReading], spec: CabinetSpec
) -> tuple[StringReading, Finding | None]:
    """An open string's jars rest, while the charger or the load moves the DC bus."""
    band_a, current_a = deadband_a(spec), string.current_a
    loaded = [
        o for o in others if o.checks.load.discharging and (o.current_a or -inf) < -2 * band_a
    ]
    most_a = max([band_a, *(-t.IDLE_SHARE * (other.current_a or 0.0) for other in loaded)])
    if loaded or current_a is not None:
        idle = abs(current_a or 0.0) <= most_a
        after = _follow_idle(string, others, loaded, spec) if idle else Continuity()
        if after != string.checks.continuity:
            string = string._replace(checks=string.checks._replace(continuity=after))
    if string.is_open:
        no_jars, finding = [None] * len(string.best_v), _describe(string, spec.profile.cells)
        unused = {"lowest_v": None, "lowest_jar": None, "highest_v": None, "worst_v": None}
        return string._replace(best_v=no_jars, **unused), finding  # type: ignore[arg-type]
    if not loaded or current_a is None or current_a < -band_a:
        return string, None

    # It reads no discharge, but follows the bus down. So it is loaded after all, or its only jar
    # is open. Either way the cutoff of the others holds for it.
    cutoff_v = min(each.cutoff_v_per_cell for each in (string, *loaded))
    code = "current_sensor" if len(string.best_v) > 1 else "string_open"
    message = f"String {string.id} reads no current while the others carry the load"
    fault = Finding(code, message, string.id) if current_a <= band_a else None
    return string._replace(cutoff_v_per_cell=cutoff_v), fault


def _follow_idle(
    string: StringReading,
    others: Sequence[StringReading],
    loaded: Sequence[StringReading],
    spec: CabinetSpec,
) -> Continuity:
    before, cells = string.checks.continuity, spec.profile.cells
    if not (cells_v := [v / cells for v in string.best_v if v is not None]):
        return before
    # A jar with an open cell is the lowest under load, and the highest on charge.
    typical_v, confirmed = (median_high if loaded else median_low)(cells_v), _is_confirmed(string)
    rest_v = max(before.rest_v, min(typical_v, before.typical_v, t.REST_V_PER_CELL))
    found, carries = _is_off_the_bus(string, loaded or others, spec), False
    if loaded:
        sags_c = 0.0 if min(cells_v) < t.LOWEST_UNCONFIRMED_V_PER_CELL else t.SAG_UP_TO_C
        found |= any(
            typical_v - _mean_v(other, cells)
            > t.RISE_V_PER_CELL + t.LEAST_SAG_V_PER_C / 2 * min(other.checks.load.rate_c, sags_c)
            for other in loaded
        )
        # Jars that fall, or sag with the others under a clear load, have a dead current sensor.
        clear = any(
            o.checks.load.rate_c > t.CLEAR_LOAD_C and o.checks.load.has_settled for o in loaded
        )
        falls = typical_v < rest_v - t.PEERS_V_PER_CELL
        # In the first idle frame, the jars may have been read before the current stopped.
        sags = clear and before.typical_v > 0 and not (found or before.open)
        carries = before.carries or (confirmed and (falls or sags))
        is_open = (found or before.open) and not carries
    else:
        is_open = found or before.open or _has_open_cell(string, spec)
        is_open &= typical_v <= t.CHARGER_V_PER_CELL
    return Continuity(is_open, carries, *((rest_v, typical_v) if confirmed else ()))


def _has_open_cell(string: StringReading, spec: CabinetSpec) -> bool:
    """One jar takes up all that the charger gives, which no whole jar does without a current."""
    none = abs(string.current_a or 0.0) < t.NO_CURRENT_C * spec.profile.capacity_ah
    least_v = t.OPEN_CELL_V_PER_CELL if none else t.SURELY_OPEN_V_PER_CELL
    unconfirmed_v = min((0.0, *string.checks.channels.mismatch.recent_v[-1:]))
    by_both_v = (string.highest_v or 0.0) / spec.profile.cells + unconfirmed_v
    return _is_confirmed(string) and by_both_v > least_v


def _is_off_the_bus(
    string: StringReading, others: Sequence[StringReading], spec: CabinetSpec
) -> bool:
    """Parallel strings have the same voltage. The string's own channel may be on the bus side."""
    if None in string.jar_v:
        return False
    cells = spec.profile.cells
    own_v = fmean(known(string.jar_v)) / cells
    return any(
        abs(bus_v - own_v) > t.PEERS_V_PER_CELL
        for other in others
        if _is_confirmed(other) and (bus_v := _mean_v(other, cells))
        if bus_v > max(own_v, t.CHARGER_V_PER_CELL)
        or (other.checks.load.discharging and other.checks.load.has_settled)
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
