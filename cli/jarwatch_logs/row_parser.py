"""Parse a log's rows in one pass, into an array for each column, in the file's order."""

import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from jarwatch_logs.column_parsers import (
    Column,
    Floats,
    LabelColumn,
    MainsColumn,
    NumberColumn,
    PercentColumn,
    unit_in_cells,
)
from jarwatch_logs.column_roles import ColumnRoles
from jarwatch_logs.headings import Heading
from jarwatch_logs.options import Decimal, LogError, LogOptions
from jarwatch_logs.table import Table, as_text
from jarwatch_logs.time_column import (
    TextTimeColumn,
    Times,
    join_time_cells,
    refuse_distant_times,
    times_from_numbers,
)
from jarwatch_logs.time_formats import TimeFormat, is_packed_clock, time_format_of
from jarwatch_logs.units import Quantity, Unit, unit_from_flag
from jarwatch_schemas.tabular import Cell, DecimalMark, decimal_mark, proven_mark

MAX_ROWS = 10_000_000
"""Nineteen years of one-minute rows."""
MAX_VALUES = 300_000_000
"""A year of one-minute rows from 240 jars with a probe on each."""
_BLOCK_ROWS, _BLOCK_CELLS = 200, 20_000
"""A block is freed before it starts Python's garbage collector, which would add a third to the
time. The limit on cells bounds the memory for a wide log."""
_FOOTER = re.compile(r"(?i)(total|sum|average|avg|mean|min|max)(imum|s)?\b")


class Labels(NamedTuple):
    names: list[str]
    of_row: Floats


@dataclass(frozen=True)
class ParsedRows:
    """The chosen columns as arrays, before sorting. `lines` has each row's line in the file."""

    lines: np.ndarray
    times: Times
    values: dict[Heading, Floats]
    """The values as written, in the units of `units`."""
    units: dict[Heading, Unit | None]
    labels: dict[Heading, Labels]


def parse_rows(
    table: Table,
    roles: ColumnRoles,
    separator: str | None,
    options: LogOptions,
    notes: list[str],
    on_block: Callable[[], None],
) -> ParsedRows:
    factory = _ParserFactory(table, roles, separator, options, notes)
    time = factory.time() if roles.time else None
    packed = len(roles.time) == 2 and is_packed_clock(table.sample[roles.time[1].index])
    readings = factory.readings()
    labels = [LabelColumn(each) for each in (roles.cabinet, roles.string) if each]
    columns = [*readings, *labels]

    lines, is_footer = array("I"), array("b")
    limit = min(MAX_ROWS, MAX_VALUES // (len(columns) + 1))
    rows, block_rows = table.rows(), min(_BLOCK_ROWS, _BLOCK_CELLS // len(table.headings))
    while block := list(islice(rows, block_rows)):
        numbers, cells = zip(*block, strict=True)
        by_column = list(zip(*cells, strict=True))
        lines.extend(numbers)
        if len(lines) > limit:
            raise LogError(f"a log this wide may have {limit:,} rows at most; split it")
        if time:
            parts: list[Sequence[Cell]] = [by_column[each.index] for each in roles.time]
            if packed:
                parts[1] = [cell if cell == "" else as_text(cell).zfill(6) for cell in parts[1]]
            time.extend(numbers, join_time_cells(parts))
        else:
            is_footer.extend(map(_is_footer, by_column[0]))
        for column in columns:
            column.extend(numbers, by_column[column.heading.index])
        on_block()

    named = {each.heading: Labels(list(each.names), each.finish("", notes)) for each in labels}
    if time is None:
        times = _evenly_spaced(is_footer, named, options.interval_s or 0.0, notes)
    elif isinstance(time, TextTimeColumn):
        times = time.times(options, notes)
    else:
        counts = time.finish("--time-column", notes)
        times = times_from_numbers(counts, time.heading, time.unit, options, notes)
    line_of_row = np.frombuffer(lines, dtype=np.uintc)
    refuse_distant_times(times, line_of_row)
    return ParsedRows(
        lines=line_of_row,
        times=times,
        values={each.heading: each.finish(flag, notes) for each, flag in readings.items()},
        units={each.heading: each.unit for each in readings if isinstance(each, NumberColumn)},
        labels=named,
    )


def _is_footer(cell: Cell) -> bool:
    return isinstance(cell, str) and _FOOTER.match(cell) is not None


def _evenly_spaced(
    is_footer: "array[int]", labels: dict[Heading, Labels], interval_s: float, notes: list[str]
) -> Times:
    """Times for a log with no clock. The rows of each cabinet and string are counted apart."""
    notes.append(f"The rows are taken as {interval_s:g} s apart, the oldest first (--interval-s).")
    keys = [np.frombuffer(is_footer, dtype=np.int8)]
    keys += [np.nan_to_num(each.of_row, nan=-1) for each in labels.values()]
    _, group = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
    order = np.argsort(group.ravel(), kind="stable")
    ordered = group.ravel()[order]
    place = np.empty(len(order))
    place[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return Times(np.where(keys[0], np.nan, place * interval_s), dated=False)


class _ParserFactory:
    """Makes each column's parser, with its unit and its decimal mark."""

    def __init__(
        self,
        table: Table,
        roles: ColumnRoles,
        separator: str | None,
        options: LogOptions,
        notes: list[str],
    ) -> None:
        self._table = table
        self._roles = roles
        self._separator = separator
        self._options = options
        self._notes = notes
        self._table_mark = proven_mark(cell for column in table.sample for cell in column[:200])

    def time(self) -> TextTimeColumn | NumberColumn:
        heading = self._roles.time[:2][-1]
        sample = self._table.sample[heading.index]
        numbers = sum(time_format_of(cell) is TimeFormat.NUMBER for cell in sample[:50])
        if len(self._roles.time) == 1 and numbers > len(sample[:50]) / 2:
            return self._number(heading, Quantity.TIME, self._options.time_unit)
        unit = unit_from_flag(Quantity.TIME, self._options.time_unit)
        return TextTimeColumn(heading, sample, unit or heading.unit)

    def readings(self) -> dict[Column, str]:
        """Each column of readings, with the flag that would choose another."""
        roles, options = self._roles, self._options
        columns: dict[Column, str] = {}
        for quantity, unit, headings in (
            (Quantity.VOLTAGE, options.voltage_unit, [roles.voltage, *roles.jar_v]),
            (Quantity.CURRENT, options.current_unit, [roles.current, roles.discharge]),
            (
                Quantity.TEMPERATURE,
                options.temperature_unit,
                [*roles.temperatures, roles.ambient],
            ),
        ):
            for heading in filter(None, headings):
                is_power = quantity is Quantity.CURRENT and heading.quantity is Quantity.POWER
                column = self._number(heading, Quantity.POWER if is_power else quantity, unit)
                columns[column] = f"--{quantity}-column"
        if load := roles.load:
            kind = NumberColumn if load.unit else PercentColumn
            mark = self._mark(load.heading)
            column = kind(load.heading, Quantity.POWER, load.unit, mark, self._separator)
            columns[column] = "--load-column"
        if roles.mains:
            columns[MainsColumn(roles.mains)] = "--mains-column"
        return columns

    def _number(self, heading: Heading, quantity: Quantity, flag: str | None) -> NumberColumn:
        unit = (
            unit_from_flag(quantity, flag)
            or unit_in_cells(self._table.sample[heading.index], quantity)
            or (heading.unit if heading.quantity is quantity else None)
        )
        mark = self._mark(heading)
        if mark == "," and not self._options.decimal:
            self._notes.append("The decimal mark is a comma (--decimal).")
        return NumberColumn(heading, quantity, unit, mark, self._separator)

    def _mark(self, heading: Heading) -> DecimalMark | None:
        """The decimal mark, from this column or else from the table. None if no cell has one."""
        if self._options.decimal:
            return "," if self._options.decimal is Decimal.COMMA else "."
        sample = self._table.sample[heading.index]
        if mark := proven_mark(sample[:200]) or proven_mark(sample) or self._table_mark:
            return mark
        marked = [cell for cell in sample if isinstance(cell, str) and {".", ","} & set(cell)]
        return decimal_mark(marked, self._separator) if marked else None
