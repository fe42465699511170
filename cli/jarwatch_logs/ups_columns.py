"""Find the columns that stand in for a battery current: a UPS's status, its load and its rating."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from statistics import median

from jarwatch_logs.column_parsers import numbers_in, unit_in_cells
from jarwatch_logs.headings import JAR, Heading, word_set
from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.status_words import LEAST_MAINS_V, has_no_contact, mains_state, says_on_battery
from jarwatch_logs.table import SAMPLE_ROWS, Table, is_number
from jarwatch_logs.units import UNITS, Quantity, Unit
from jarwatch_schemas.tabular import Cell, is_missing

LOAD = word_set("load output out realpower auslastung")
_NOT_THE_LOAD = JAR | word_set(
    "nominal rated max maximum min minimum peak high low limit apparent reactive factor input in "
    "pv solar charger efficiency kwh wh cpu"
)
_INPUT = word_set("input in line mains utility grid netz eingang")
_NOT_THE_INPUT = JAR | word_set(
    "output out nominal rated low high transfer fault bypass pv solar dc"
)
_RATING = re.compile(r"realpower\W?nominal|^nompower", re.IGNORECASE)
_MOST_PERCENT = 200


@dataclass(frozen=True)
class Load:
    """The column with the UPS's output, and how to turn its numbers into watts."""

    heading: Heading
    unit: Unit | None
    """None if the column is in percent."""
    rated_w: float | None = None
    full_load: float = 100.0
    """What the column reads at `rated_w`: 100 for percent, and 1 for a fraction."""


def find_status(table: Table, *, must_show_outage: bool) -> Heading | None:
    """A column of status words, whatever its heading.

    Many devices write `online` or `normal` and do not mean the mains. So a log that can be read
    without the status uses it only if it also says `on battery`.
    """
    worded = [
        each
        for each in table.headings
        if each.quantity in (None, Quantity.POWER, Quantity.MAINS)
        and not any(map(is_number, table.sample[each.index][:50]))
    ]
    if not worded:
        return None
    # The table's own sample leaves out `OL`, which is "overload" on a meter.
    rows = [row.cells for row in islice(table.rows(), SAMPLE_ROWS)]
    found = [each for each in worded if _is_status([row[each.index] for row in rows], each)]
    if len(found) == 1 and not must_show_outage:
        return found[0]
    for row in table.rows() if found else ():
        for each in found:
            if says_on_battery(row.cells[each.index]):
                return each
    if must_show_outage or not found:
        return None
    changing = [each for each in found if len({row[each.index] for row in rows}) > 1] or found
    if len(changing) > 1:
        names = " or ".join(map(str, changing))
        raise LogError(f"the UPS's status could be {names}; choose with --mains-column")
    return changing[0]


def _is_status(cells: list[Cell], heading: Heading) -> bool:
    read = unread = 0
    for cell, count in Counter(cells).items():
        # Under an unknown heading, a plain yes or no could be about anything.
        plain = str(cell).lower() in ("yes", "no", "y", "n", "on", "off", "true", "false")
        if mains_state(cell, heading) is not None and not plain:
            read += count
        elif not (is_missing(cell) or has_no_contact(cell)):
            unread += count
    return read > 9 * unread


def find_input_voltage(table: Table) -> Heading | None:
    """The line voltage. Of an interval's lowest and highest, only the highest shows that mains was
    away for longer than a moment.
    """
    found = []
    for each in table.headings:
        extreme = each.words in (("v", "min"), ("v", "max"))
        named = (each.says(_INPUT) or extreme) and not each.says(_NOT_THE_INPUT)
        if each.quantity is Quantity.VOLTAGE and named:
            volts = numbers_in(table.sample[each.index])
            if volts and (max(volts) >= LEAST_MAINS_V or min(volts) < 1):
                lowest, highest = (each.says(frozenset({m, f"{m}imum"})) for m in ("min", "max"))
                found.append(((max(volts) < LEAST_MAINS_V, lowest, highest, each.index), each))
    return min(found)[1] if found else None


def is_percent(table: Table, heading: Heading) -> bool:
    return (
        heading.says(frozenset({"pct", "percent"}))
        or heading.words[-2:] == ("ups", "load")
        or _say_percent(table.sample[heading.index])
    )


def _say_percent(cells: list[Cell]) -> bool:
    return any(re.search(r"%|ercent", str(cell)) for cell in cells[:5])


def has_load(table: Table) -> bool:
    return any(_load_rank(table, each) for each in table.headings)


def find_load(table: Table, options: LogOptions, notes: list[str]) -> Load | None:
    """The UPS's load. Watts are preferred to percent, because they need no rating."""
    if options.load_column:
        return load_in(table, table.column("--load-column", options.load_column), options, notes)
    ranks = {each: rank for each in table.headings if (rank := _load_rank(table, each))}
    if not ranks:
        return None
    first, *others = (each for each in ranks if ranks[each] == max(ranks.values()))
    if any(table.sample[each.index] != table.sample[first.index] for each in others):
        names = " or ".join(f"{each} (column {each.index + 1})" for each in [first, *others][:6])
        raise LogError(f"the load could be {names}; choose with --load-column")
    return load_in(table, first, options, notes)


def _load_rank(table: Table, heading: Heading) -> tuple[bool, bool, bool, bool] | None:
    """Higher for a better measure of the load. None if the column is not the load."""
    # In `Load in W`, the word `in` does not mean the input.
    words = set(heading.words) - ({"in"} if heading.words[-2:-1] == ("in",) else set())
    if words & _NOT_THE_LOAD or heading.quantity not in (None, Quantity.POWER):
        return None
    percent = is_percent(table, heading)
    watts = not percent and _watts_unit(table, heading) is not None
    named = heading.says(LOAD)
    has_unit = (watts and (named or heading.rank is not None)) or (percent and named)
    if not (has_unit or heading.words in (("load",), ("output", "load"))):
        return None
    if not (numbers := numbers_in(table.sample[heading.index])):
        return None
    in_va = heading.says(frozenset({"va"})) or heading.words == ("pct", "out")
    return any(numbers), watts, named, has_unit and not in_va


def _watts_unit(table: Table, heading: Heading) -> Unit | None:
    in_heading = heading.unit if heading.quantity is Quantity.POWER else None
    in_nut = UNITS[Quantity.POWER]["w"] if "realpower" in heading.words else None
    return unit_in_cells(table.sample[heading.index], Quantity.POWER) or in_heading or in_nut


def load_in(table: Table, heading: Heading, options: LogOptions, notes: list[str]) -> Load:
    """Find the unit of this column of load, or refuse."""
    flag = (options.load_unit or "").lower()
    if flag and flag not in ("%", "percent", "fraction"):
        if flag not in UNITS[Quantity.POWER]:
            raise LogError(
                f"--load-unit {options.load_unit} is no unit of load; give %, fraction, W or kW"
            )
        return Load(heading, UNITS[Quantity.POWER][flag])
    loads = numbers_in(table.sample[heading.index]) or [0.0]
    if not flag and not is_percent(table, heading):
        if unit := _watts_unit(table, heading):
            return Load(heading, unit)
        if not options.rated_w or max(loads) > _MOST_PERCENT or median(loads) > 100:
            raise LogError(
                f"the load in {heading} names no unit; give --load-unit W, or --load-unit % with "
                "--rated-w. If it is the battery's current, name it with --current-column"
            )
    rated_w = options.rated_w or _logged_rating_w(table, notes)
    if not rated_w:
        raise LogError(
            f"the log has no battery current that can be used, and the load in {heading} is in "
            "percent; give the UPS's rated output in watts (not VA) with --rated-w. Or name the "
            "current with --current-column, or give a steady one with --load-a"
        )
    if not flag and _may_be_fractions(table.sample[heading.index], loads):
        raise LogError(
            f"the load in {heading} stays under 1, and a spreadsheet stores 24% as 0.24; give "
            "--load-unit fraction if that is so, or --load-unit % if the load was under 1%"
        )
    return Load(heading, None, rated_w, 1.0 if flag == "fraction" else 100.0)


def _may_be_fractions(cells: list[Cell], loads: list[float]) -> bool:
    return 0 < max(loads) < 1 and not _say_percent(cells)


def _logged_rating_w(table: Table, notes: list[str]) -> float | None:
    for each in table.headings:
        if _RATING.search(each.text):
            ratings_w = set(numbers_in(table.sample[each.index])) - {0}
            if len(ratings_w) == 1:
                notes.append(f"The UPS's rating is taken from {each} (--rated-w).")
                return ratings_w.pop()
    return None
