"""Find the strings that pass no current. Such a string cannot be over-discharged.

An open string's jars rest, while the charger or the load moves the DC bus. Its current reads zero,
but so does a dead current sensor. So the voltages decide. Voltages here are per cell.
"""

from collections.abc import Sequence
from math import inf
from statistics import fmean, median_high, median_low

from jarwatch_protection import thresholds as t
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import Continuity, Finding, Levels, StringReading
from jarwatch_protection.scans import known
from jarwatch_schemas.site.model import CabinetSpec


def check_continuity(
    string: StringReading, others: Sequence[StringReading], spec: CabinetSpec
) -> tuple[StringReading, Finding | None]:
    band_a, current_a, after = deadband_a(spec), string.current_a, string.checks.continuity
    loaded = [
        o for o in others if o.checks.load.discharging and (o.current_a or -inf) < -2 * band_a
    ]
    # Old voltages say nothing about a new current, and an estimated current nothing of one string.
    judged = string.checks.renewed and not string.quality.current_a.estimated
    if judged and loaded:
        after = _under_load(string, loaded, spec)
    elif judged and current_a is not None:
        after = _without_load(string, others, spec) if abs(current_a) <= band_a else Continuity()
    if after != string.checks.continuity:
        string = string._replace(checks=string.checks._replace(continuity=after))
    if string.is_open:
        no_jars, finding = [None] * len(string.best_v), _describe(string, spec.profile.cells)
        unused = {"lowest_v": None, "lowest_jar": None, "highest_v": None, "worst_v": None}
        return string._replace(best_v=no_jars, **unused), finding  # type: ignore[arg-type]
    idle_a = max([band_a, *(-t.IDLE_SHARE * (other.current_a or 0.0) for other in loaded)])
    if not loaded or current_a is None or current_a < -idle_a:
        return string, None

    # It reads no discharge, but follows the bus down. So it is loaded after all, or its only jar
    # is open. Either way the cutoff of the others holds for it.
    cutoff_v = min(each.cutoff_v_per_cell for each in (string, *loaded))
    string = string._replace(cutoff_v_per_cell=cutoff_v)
    if abs(current_a) > band_a:
        return string, None
    code = "current_sensor" if len(string.best_v) > 1 else "string_open"
    message = f"String {string.id} reads no current while the others carry the load"
    if after.gave or (after.carries and len(string.best_v) > 1):
        string = string._replace(current_a=None)  # Its jars show that the zero is false.
    return string, Finding(code, message, string.id)


def _under_load(
    string: StringReading, loaded: Sequence[StringReading], spec: CabinetSpec
) -> Continuity:
    """Other strings carry the load. This one is open if its jars rest, and not if they fall."""
    before, cells = string.checks.continuity, spec.profile.cells
    given_a, most_a = -(string.current_a or 0.0), max(-(o.current_a or 0.0) for o in loaded)
    gives = given_a > max(t.SMALL_SHARE * most_a, deadband_a(spec))
    # As read, because a cell that opens beside one other jar looks like a loose wire.
    read_v = known(string.checks.scan.jars_v) if string.checks.scan else ()
    if string.lowest_v is None or not read_v:
        return Continuity() if gives else before
    now = Levels(min(read_v), max(read_v), _mean_v(loaded[0], cells))
    levels = (*before.levels[-3:], now)
    # A single jar cannot show a rebound, because its open cell takes it down instead.
    gave = _has_a_clear_load(string) or (before.gave and not (gives or _has_rebounded(levels)))
    gave &= len(read_v) > 1 and _is_confirmed(string)
    if gives:
        return Continuity(levels=levels, gave=gave)
    # An open cell's jar is the lowest. A loose wire can lower a second jar, but not the highest.
    typical_v, whole_v = median_high(known(string.best_v)) / cells, (string.highest_v or 0) / cells
    if string.checks.load.dt_s <= t.SCAN_S and _a_cell_has_opened(levels):
        return Continuity(True, False, typical_v, whole_v, levels)
    if gave and not before.open:
        return Continuity(levels=levels, gave=gave)  # Only its current sensor has stopped.
    idle = abs(given_a) <= max(t.IDLE_SHARE * most_a, deadband_a(spec))
    shows_open_cell = typical_v - now.lowest_v > t.OPENING_V_PER_CELL
    if not (idle or (before.open and before.rest_v and shows_open_cell)):
        return Continuity(levels=levels)

    rests = _is_off_the_bus(string, loaded, spec) or _is_above(typical_v, string, loaded, cells)
    is_open = rests or (before.open and idle)
    if not _is_confirmed(string):
        return Continuity(is_open and not before.carries, before.carries, levels=levels)
    if before.open and len(levels) > 1 and _a_wire_has_stepped(levels[-2], now):
        return Continuity(is_open, False, typical_v, whole_v, levels)
    # Both signs take two frames: one may be a spike, or be read before the current stopped.
    falls = max(whole_v, before.whole_v) < before.rest_v - t.PEERS_V_PER_CELL
    sags = before.whole_v > 0 and not is_open and any(map(_has_a_clear_load, loaded))
    carries = before.carries or falls or sags
    return Continuity(is_open and not carries, carries, _rest_v(before, whole_v), whole_v, levels)


def _without_load(
    string: StringReading, others: Sequence[StringReading], spec: CabinetSpec
) -> Continuity:
    """It reads no current. It stays open until a charger is seen to hold its jars up."""
    before = string.checks.continuity
    if not (jars_v := known(string.best_v)):
        return before
    typical_v = median_low(jars_v) / spec.profile.cells  # An open cell's jar is the highest.
    is_open = typical_v <= t.CHARGER_V_PER_CELL and (
        before.open
        or _is_off_the_bus(string, others, spec)
        or _has_open_cell(string, spec)
        or _follows_an_unread_load(string, others, spec.profile.cells)
    )
    if not _is_confirmed(string):
        return Continuity(is_open)
    return Continuity(is_open, False, _rest_v(before, typical_v), typical_v)


def _rest_v(before: Continuity, whole_v: float) -> float:
    return max(before.rest_v, min(whole_v, before.whole_v, t.REST_V_PER_CELL))


def _a_cell_has_opened(levels: Sequence[Levels]) -> bool:
    """One jar dropped, its peers rose, and the other strings sagged. It has lasted two frames."""
    was, *later = levels
    return len(later) >= 2 and all(
        was.lowest_v - now.lowest_v > t.OPENING_V_PER_CELL
        and now.highest_v - was.highest_v > t.STEP_V_PER_CELL
        and was.bus_v - now.bus_v > t.RISE_V_PER_CELL
        for now in later[-2:]
    )


def _has_rebounded(levels: Sequence[Levels]) -> bool:
    """Its highest jar has risen away from the bus, as it must when a clear load ends."""
    was, now = levels[0], levels[-1]
    return (now.highest_v - now.bus_v) - (was.highest_v - was.bus_v) > t.REBOUND_V_PER_CELL


def _a_wire_has_stepped(was: Levels, now: Levels) -> bool:
    """The highest jar dropped and the lowest rose. That is no fall under load."""
    return min(was.highest_v - now.highest_v, now.lowest_v - was.lowest_v) > t.STEP_V_PER_CELL


def _is_above(
    typical_v: float, string: StringReading, loaded: Sequence[StringReading], cells: int
) -> bool:
    """Its jars do not sag as the loaded ones do. Beside a ruined jar, a smaller gap is enough."""
    ruined = (string.lowest_v or 0.0) < t.LOWEST_UNCONFIRMED_V_PER_CELL * cells
    up_to_c = 0.0 if ruined else t.SAG_UP_TO_C
    return any(
        typical_v - _mean_v(other, cells)
        > t.RISE_V_PER_CELL + t.LEAST_SAG_V_PER_C / 2 * min(other.checks.load.rate_c, up_to_c)
        for other in loaded
    )


def _has_a_clear_load(string: StringReading) -> bool:
    return string.checks.load.rate_c > t.CLEAR_LOAD_C and string.checks.load.has_settled


def _has_open_cell(string: StringReading, spec: CabinetSpec) -> bool:
    """One jar takes up all that the charger gives, which no whole jar does without a current."""
    none = abs(string.current_a or 0.0) < t.NO_CURRENT_C * spec.profile.capacity_ah
    least_v = t.OPEN_CELL_V_PER_CELL if none else t.SURELY_OPEN_V_PER_CELL
    unconfirmed_v = min((0.0, *string.checks.channels.mismatch.recent_v[-1:]))
    by_both_v = (string.highest_v or 0.0) / spec.profile.cells + unconfirmed_v
    return _is_confirmed(string) and by_both_v > least_v


def _follows_an_unread_load(
    string: StringReading, others: Sequence[StringReading], cells: int
) -> bool:
    """The faulty current sensor is another string's, so this one's zero is true. Its jars rest,
    but for one that takes up the sag of the bus."""
    apart_v = (string.highest_v or 0.0) - (string.lowest_v or 0.0)
    unread = (
        o.current_a is None or o.checks.continuity.gave or o.checks.continuity.carries
        for o in others
    )
    return apart_v > t.OPENING_V_PER_CELL * cells and any(unread)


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
    return string.worst_v is None and None not in string.jar_v and not string.checks.load.mixed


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
