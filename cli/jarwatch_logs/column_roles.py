"""Decide which column is the time, the voltage, the current, and so on."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import islice, pairwise

from jarwatch_logs import ups_columns
from jarwatch_logs.column_parsers import numbers_in, unit_in_cells
from jarwatch_logs.headings import AMBIENT, CHARGE, DISCHARGE, JAR, Heading
from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.status_words import has_no_contact, mains_state
from jarwatch_logs.table import Table, is_number
from jarwatch_logs.time_formats import (
    TimeFormat,
    is_packed_clock,
    is_packed_date,
    split_time,
    time_format_of,
)
from jarwatch_logs.units import UNITS, Quantity
from jarwatch_logs.ups_columns import Load
from jarwatch_schemas.messages import MAX_JARS, MAX_STRINGS

NO_COLUMN = "none"
_CABINET = {"cabinet", "ups", "device", "host"}
_COUNTDOWN = re.compile(r"empty|to.?full|remain|left|to.?go|until|countdown|rest(lauf)?zeit")
_RUNTIME = re.compile(r"run.?time|estimat|backup|autonom|reserve")
"""Some loggers count these up from the start, and some count them down to the end."""
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class ColumnRoles:
    """The column that was chosen for each quantity. None or empty if the log does not have it."""

    time: list[Heading]
    """One column; a date and a clock, perhaps with AM or PM; or one each from year to second.

    Empty with --interval-s.
    """
    voltage: Heading | None
    jar_v: list[Heading]
    current: Heading | None
    """A current or a power. If `discharge` is set, this is only the charging current."""
    discharge: Heading | None
    load: Load | None
    """The UPS's output, where the current must be estimated from it."""
    temperatures: list[Heading]
    ambient: Heading | None
    mains: Heading | None
    cabinet: Heading | None
    string: Heading | None

    def describe(self) -> str:
        roles: dict[str, Sequence[Heading | None]] = {
            "time": self.time,
            "voltage": [self.voltage],
            "jar voltages": self.jar_v,
            "current": [self.current, self.discharge],
            "load": [self.load.heading if self.load else None],
            "temperature": self.temperatures,
            "ambient": [self.ambient],
            "mains": [self.mains],
        }
        parts = []
        for role, columns in roles.items():
            if names := [str(each) for each in columns if each]:
                span = f"{names[0]} to {names[-1]}" if len(names) > 2 else " and ".join(names)
                parts.append(f"{role} from {span}")
        return f"Columns: {'; '.join(parts)}."


def find_column_roles(table: Table, options: LogOptions, notes: list[str]) -> ColumnRoles:
    time = [] if options.interval_s else _time(table, options)
    if 0 < len(time) < 3:
        time += [each for each in table.headings if _is_half_of_day(table, each)][:1]
    chooser = _ColumnChooser(table, time, notes)
    jar_v = chooser.jar_voltages(options)
    voltage = chooser.one(Quantity.VOLTAGE, options.voltage_column)
    if voltage is None and not jar_v:
        raise LogError(
            f"no battery voltage was found; name it with --voltage-column ({table.describe()})"
        )
    current, discharge, load = chooser.currents(options)
    may_be_load = current is not None and current.quantity is Quantity.POWER
    mains = chooser.mains(
        options.mains_column, needed=current is None or (may_be_load and not current.says(JAR))
    )
    if load and mains is None and options.mains_column != NO_COLUMN:
        raise LogError(
            f"the load in {load.heading} is on the battery only in an outage, and no column "
            "was found that shows one; name the UPS's status or input voltage with --mains-column, "
            f"or give --mains-column none if the whole log is on battery ({table.describe()})"
        )
    ambient = next(
        (each for each in chooser.free(Quantity.TEMPERATURE) if each.says(AMBIENT)), None
    )
    return ColumnRoles(
        time=time,
        voltage=voltage,
        jar_v=jar_v,
        current=current,
        discharge=discharge,
        load=load,
        temperatures=chooser.temperatures(options.temperature_column),
        ambient=None if options.temperature_column == NO_COLUMN else ambient,
        mains=mains,
        cabinet=_label(table, _CABINET),
        string=_label(table, {"string"}),
    )


def _time(table: Table, options: LogOptions) -> list[Heading]:
    flags = {"--date-column": options.date_column, "--time-column": options.time_column}
    named = [table.column(flag, name) for flag, name in flags.items() if name]
    if len(named) == 2:
        return named
    countdowns = [each for each in table.headings if _is_countdown(table, each)]
    if named and named[0] in countdowns and _falls(table, named[0]):
        raise _countdown_error(named[0])
    others = [each for each in table.headings if each not in countdowns]
    forms = {each: _form(table, each) for each in table.headings}
    timely = [e for e in others if e.quantity is Quantity.TIME and e.rank is not None]
    # A column of dates or clock times can be the time without a heading that says so. A heading
    # such as `time remaining` excludes it.
    unnamed = [each for each in others if each.quantity is None or each.words == ("c",)]
    date_times, dates, clocks, numbers = (
        [each for each in timely if forms[each] is form]
        or [each for each in unnamed if forms[each] is form and form is not TimeFormat.NUMBER]
        for form in (
            TimeFormat.DATE_AND_CLOCK,
            TimeFormat.DATE,
            TimeFormat.CLOCK,
            TimeFormat.NUMBER,
        )
    )
    dates = dates or [each for each in numbers if each.words in (("date",), ("datum",))]
    if (packed := _packed_date_and_clock(table, numbers)) and set(named) <= set(packed):
        return [_likeliest_time(table, date_times)] if date_times and not named else packed
    if options.date_column:
        return [*named, *clocks[:1]]
    if named:
        return [*dates[:1], *named] if forms[named[0]] is TimeFormat.CLOCK else named
    if date_times:
        return [_likeliest_time(table, date_times)]
    if dates and (times := clocks or [e for e in numbers if _is_day_fraction(table, e)]):
        return [dates[0], times[0]]
    by_word = {each.text.lower(): each for each in table.headings}
    if all(word in by_word for word in _CALENDAR[:5]):
        return [by_word[word] for word in _CALENDAR if word in by_word]
    if rest := clocks or [each for each in numbers if each not in dates] or dates:
        return [_likeliest_time(table, rest)]
    if unread := next((each for each in timely if table.sample[each.index]), None):
        raise LogError(
            f"{table.sample[unread.index][0]!r} in {unread} cannot be read as a time; write it "
            "like 2025-06-17 22:30:00, with its year, or choose another with --time-column"
        )
    if countdowns:
        raise _countdown_error(countdowns[0])
    raise LogError(
        "no time was found; name it with --time-column, or give the seconds between rows with "
        f"--interval-s ({table.describe()})"
    )


def _packed_date_and_clock(table: Table, numbers: list[Heading]) -> list[Heading]:
    """Two columns such as `20251005` and `100600`, which is how upslog writes the time."""
    dates = [each for each in numbers if is_packed_date(table.sample[each.index])]
    clocks = [each for each in numbers if is_packed_clock(table.sample[each.index])]
    clocks = [each for each in clocks if each.words in (("time",), ("zeit",), ("uhrzeit",))]
    return [dates[0], clocks[0]] if dates and clocks else []


def _countdown_error(heading: Heading) -> LogError:
    return LogError(
        f"{heading} is the time that is left, and no clock; give the seconds between rows with "
        "--interval-s, or name the clock with --time-column"
    )


def _is_countdown(table: Table, heading: Heading) -> bool:
    text = heading.text.lower()
    if heading.quantity not in (None, Quantity.TIME):
        return False
    if _form(table, heading) not in (TimeFormat.NUMBER, TimeFormat.CLOCK):
        return False
    return bool(_COUNTDOWN.search(text) or (_RUNTIME.search(text) and _falls(table, heading)))


def _falls(table: Table, heading: Heading) -> bool:
    """Whether a column of numbers or durations goes down more often than a clock could."""
    cells = table.sample[heading.index]
    values = numbers_in(cells) or [
        split_time(str(cell)).clock_s or 0.0 for cell in cells if time_format_of(cell)
    ]
    steps = [after - before for before, after in pairwise(values) if after != before]
    return 4 * sum(step < 0 for step in steps) > len(steps)


def _form(table: Table, heading: Heading) -> TimeFormat | None:
    forms = Counter(map(time_format_of, table.sample[heading.index][:50]))
    return forms.most_common(1)[0][0] if forms else None


def _is_half_of_day(table: Table, heading: Heading) -> bool:
    cells = table.sample[heading.index]
    return bool(cells) and all(str(cell).lower() in ("am", "pm") for cell in cells)


def _is_day_fraction(table: Table, heading: Heading) -> bool:
    cells = table.sample[heading.index]
    return not heading.unit and all(re.fullmatch(r"0([.,]\d+)?", str(cell)) for cell in cells)


def _likeliest_time(table: Table, columns: list[Heading]) -> Heading:
    """Choose among time columns: prefer UTC, then the finest. Refuse two with the same heading."""

    def score(each: Heading) -> tuple[bool, int, int]:
        return "utc" in each.words, len(set(table.sample[each.index])), each.rank or 0

    best = max(columns, key=score)
    _refuse_ambiguous(table, [each for each in columns if each.words == best.words], Quantity.TIME)
    return best


def _refuse_ambiguous(table: Table, candidates: list[Heading], quantity: Quantity) -> None:
    if any(table.sample[each.index] != table.sample[candidates[0].index] for each in candidates):
        names = " or ".join(f"{each} (column {each.index + 1})" for each in candidates[:6])
        raise LogError(
            f"the {quantity} could be {names}; choose with --{quantity}-column, "
            "by heading or by number"
        )


def _label(table: Table, words: set[str]) -> Heading | None:
    for each in table.headings:
        said = set(re.findall(r"[a-z]+", each.text.lower())) - {"id", "name", "no", "number"}
        cells = set(table.sample[each.index])
        is_reading = len(cells) > MAX_STRINGS and all(map(is_number, cells)) and "string" in said
        if len(said) == 1 and said <= words and not re.search(r"\d", each.text) and not is_reading:
            return each
    return None


class _ColumnChooser:
    """Chooses the columns of readings. Owns the set of used columns, so none gets two roles."""

    def __init__(self, table: Table, taken: list[Heading], notes: list[str]) -> None:
        self._table = table
        self._taken = set(taken)
        self._notes = notes

    def free(self, quantity: Quantity) -> list[Heading]:
        return [
            each
            for each in self._table.headings
            if each.quantity is quantity
            and each.rank is not None
            and each not in self._taken
            and self._may_hold_numbers(each)
        ]

    def one(self, quantity: Quantity, name: str | None) -> Heading | None:
        if name == NO_COLUMN:
            return None
        if name:
            return self._take([self._table.column(f"--{quantity}-column", name)])[0]
        columns = self.free(quantity)
        columns = [each for each in columns if self._table.sample[each.index]] or columns
        if not columns:
            return None
        best = max(each.rank or 0 for each in columns)
        candidates = [each for each in columns if each.rank == best]
        _refuse_ambiguous(self._table, candidates, quantity)
        if others := [str(each) for each in columns if each is not candidates[0]]:
            self._notes.append(
                f"The {quantity} is {candidates[0]}, not {' or '.join(others[:4])} "
                f"(--{quantity}-column)."
            )
        return self._take(candidates[:1])[0]

    def jar_voltages(self, options: LogOptions) -> list[Heading]:
        if options.jar_columns:
            return self._take(self._matching(options.jar_columns))
        columns = self.free(Quantity.VOLTAGE)
        numbered = [each for each in columns if each.number is not None]
        if options.voltage_column not in (None, NO_COLUMN):
            if self._table.column("--voltage-column", options.voltage_column or "") in numbered:
                return []
        elif len(numbered) == 1 and "jar" not in numbered[0].words:
            return []
        numbered.sort(key=lambda each: each.number or 0)
        numbers = [each.number or 0 for each in numbered]
        if numbers and numbers != list(range(numbers[0], numbers[0] + len(numbers))):
            raise LogError(
                f"the voltage columns are numbered {', '.join(map(str, numbers[:20]))}, which is "
                "not one string of jars; choose with --jar-columns, or give --jar-columns none"
            )
        return self._take(self._within_limit(numbered))

    def currents(self, options: LogOptions) -> tuple[Heading | None, Heading | None, Load | None]:
        """The current; the discharge current, if it has its own column; or else the UPS's load."""
        if options.load_a is not None:
            return None, None, None
        name = NO_COLUMN if options.load_column else options.current_column
        columns = self.free(Quantity.CURRENT)
        into = [each for each in columns if each.says(CHARGE) and not each.says(DISCHARGE)]
        out = [each for each in columns if each.says(DISCHARGE) and not each.says(CHARGE)]
        if not name and len(into) == len(out) == 1 and len(columns) == 2:
            return into[0], out[0], None
        current = self.one(Quantity.CURRENT, name)
        powers = [each for each in self.free(Quantity.POWER) if "realpower" not in each.words]
        if not name and current is None and len(powers) == 1 and powers[0].unit:
            current = None if ups_columns.is_percent(self._table, powers[0]) else powers[0]
        if current is None:
            if load := ups_columns.find_load(self._table, options, self._notes):
                return None, None, load
            raise LogError(
                "no battery current was found; name it with --current-column, name the UPS's load "
                "with --load-column, or give --load-a if the discharge was steady "
                f"({self._table.describe()})"
            )
        if not options.current_unit and ups_columns.is_percent(self._table, current):
            return None, None, ups_columns.load_in(self._table, current, options, self._notes)
        in_watts = (options.current_unit or "").lower() in UNITS[Quantity.POWER] or unit_in_cells(
            self._table.sample[current.index], Quantity.POWER
        )
        if in_watts and current.quantity is not Quantity.POWER:
            current = replace(current, quantity=Quantity.POWER, unit=None)
        return current, None, None

    def temperatures(self, name: str | None) -> list[Heading]:
        self._taken.update(each for each in self.free(Quantity.TEMPERATURE) if each.says(AMBIENT))
        probes = [each for each in self.free(Quantity.TEMPERATURE) if each.number is not None]
        if not name and len({each.number for each in probes}) == len(probes) > 1:
            return sorted(self._within_limit(probes), key=lambda each: each.number or 0)
        column = self.one(Quantity.TEMPERATURE, name)
        return [column] if column else []

    def mains(self, name: str | None, *, needed: bool) -> Heading | None:
        """`needed` is set if there may be no battery current to show the outages."""
        if name:
            return self.one(Quantity.MAINS, name)
        for each in self._table.headings:
            if each.quantity is Quantity.MAINS:
                # `OL` is "on line" in NUT, but "overload" on a meter, so the sample treats it as
                # missing. Look at the first row in that case.
                first = (row.cells[each.index] for row in islice(self._table.rows(), 1))
                cells = [c for c in self._table.sample[each.index] if not has_no_contact(c)]
                cells = cells or list(first)
                if sum(mains_state(cell, each) is not None for cell in cells) > 0.9 * len(cells):
                    return each
        if status := ups_columns.find_status(self._table, must_show_outage=not needed):
            return status
        line = ups_columns.find_input_voltage(self._table) if needed else None
        return None if line in self._taken else line

    def _matching(self, names: str) -> list[Heading]:
        if names == NO_COLUMN:
            self._taken.update(e for e in self.free(Quantity.VOLTAGE) if e.number is not None)
            return []
        columns = []
        for name in names.split(","):
            if span := re.fullmatch(r"\s*(\d{1,4})-(\d{1,4})\s*", name):
                first, last = int(span[1]), int(span[2])
                places = range(first, last + 1) or range(first, last - 1, -1)
                columns += [self._table.column("--jar-columns", str(place)) for place in places]
            else:
                # Try brackets as a wildcard first, then as plain text, as in `Block* [V]`.
                found = self._headed_like(name) or self._headed_like(name.replace("[", "[[]"))
                columns += found or [self._table.column("--jar-columns", name)]
        return self._within_limit(columns)

    def _headed_like(self, pattern: str) -> list[Heading]:
        pattern = pattern.strip().casefold()
        return [each for each in self._table.headings if fnmatchcase(each.text.casefold(), pattern)]

    def _may_hold_numbers(self, heading: Heading) -> bool:
        cells = self._table.sample[heading.index][:50]
        return not cells or any(map(is_number, cells))

    def _take(self, columns: list[Heading]) -> list[Heading]:
        self._taken.update(columns)
        return columns

    @staticmethod
    def _within_limit(columns: list[Heading]) -> list[Heading]:
        if len(columns) > MAX_JARS:
            raise LogError(f"there are {len(columns)} jars, and a string may have {MAX_JARS}")
        return columns
