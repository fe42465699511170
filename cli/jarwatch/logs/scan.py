"""The one pass over a log's rows, which leaves its columns as arrays in the file's order."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from jarwatch.logs.headings import Heading
from jarwatch.logs.layout import Layout
from jarwatch.logs.options import Decimal, LogError, LogOptions
from jarwatch.logs.stamps import Form, form_of
from jarwatch.logs.table import Table
from jarwatch.logs.times import (
    StampColumn,
    Times,
    join_time_cells,
    refuse_stray_times,
    times_from_numbers,
)
from jarwatch.logs.units import Quantity, Unit, unit_from_flag
from jarwatch.logs.values import (
    Column,
    Floats,
    LabelColumn,
    MainsColumn,
    NumberColumn,
    unit_in_cells,
)
from jarwatch_schemas.tabular import DecimalMark, decimal_mark, proven_mark

MAX_ROWS = 10_000_000
"""Nineteen years of one-minute rows."""
MAX_VALUES = 300_000_000
"""A year of one-minute rows from 240 jars with a probe on each."""
_BLOCK_CELLS = 20_000


class Labels(NamedTuple):
    names: list[str]
    of_row: Floats


@dataclass(frozen=True)
class Scan:
    lines: np.ndarray
    times: Times
    values: dict[Heading, Floats]
    """As written: `units` says in what."""
    units: dict[Heading, Unit | None]
    labels: dict[Heading, Labels]


def scan(
    table: Table,
    layout: Layout,
    separator: str | None,
    options: LogOptions,
    notes: list[str],
    on_block: Callable[[], None],
) -> Scan:
    maker = _ColumnMaker(table, layout, separator, options, notes)
    time = maker.time()
    readings = maker.readings()
    labels = [LabelColumn(each) for each in (layout.cabinet, layout.string) if each]
    columns = [*readings, *labels]

    lines = array("I")
    limit = min(MAX_ROWS, MAX_VALUES // (len(columns) + 1))
    rows = table.rows()
    while block := list(islice(rows, _BLOCK_CELLS // len(table.headings))):
        numbers, cells = zip(*block, strict=True)
        by_column = list(zip(*cells, strict=True))
        lines.extend(numbers)
        if len(lines) > limit:
            raise LogError(f"a log this wide may have {limit:,} rows at most; split it")
        time.extend(numbers, join_time_cells([by_column[each.index] for each in layout.time]))
        for column in columns:
            column.extend(numbers, by_column[column.heading.index])
        on_block()

    if isinstance(time, StampColumn):
        times = time.times(options, notes)
    else:
        counts = time.finish("--time-column", notes)
        times = times_from_numbers(counts, time.heading, time.unit, options, notes)
    line_of_row = np.frombuffer(lines, dtype=np.uintc)
    refuse_stray_times(times, line_of_row)
    return Scan(
        lines=line_of_row,
        times=times,
        values={each.heading: each.finish(flag, notes) for each, flag in readings.items()},
        units={each.heading: each.unit for each in readings if isinstance(each, NumberColumn)},
        labels={each.heading: Labels(list(each.names), each.finish("", notes)) for each in labels},
    )


class _ColumnMaker:
    """Gives each column its unit and its decimal mark."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        separator: str | None,
        options: LogOptions,
        notes: list[str],
    ) -> None:
        self._table = table
        self._layout = layout
        self._separator = separator
        self._options = options
        self._notes = notes
        self._table_mark = proven_mark(cell for column in table.sample for cell in column[:200])

    def time(self) -> StampColumn | NumberColumn:
        heading = self._layout.time[:2][-1]
        sample = self._table.sample[heading.index]
        numbers = sum(form_of(cell) is Form.NUMBER for cell in sample[:50])
        if len(self._layout.time) == 1 and numbers > len(sample[:50]) / 2:
            return self._number(heading, Quantity.TIME, self._options.time_unit)
        unit = unit_from_flag(Quantity.TIME, self._options.time_unit)
        return StampColumn(heading, sample, unit or heading.unit)

    def readings(self) -> dict[Column, str]:
        """Each column of readings, with the flag that would choose another."""
        layout, options = self._layout, self._options
        columns: dict[Column, str] = {}
        for quantity, unit, headings in (
            (Quantity.VOLTAGE, options.voltage_unit, [layout.voltage, *layout.jar_v]),
            (Quantity.CURRENT, options.current_unit, [layout.current, layout.discharge]),
            (
                Quantity.TEMPERATURE,
                options.temperature_unit,
                [*layout.temperatures, layout.ambient],
            ),
        ):
            for heading in filter(None, headings):
                is_power = quantity is Quantity.CURRENT and heading.quantity is Quantity.POWER
                column = self._number(heading, Quantity.POWER if is_power else quantity, unit)
                columns[column] = f"--{quantity}-column"
        if layout.mains:
            columns[MainsColumn(layout.mains)] = "--mains-column"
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
        """The column's own evidence first, then the table's. None while it is all whole numbers."""
        if self._options.decimal:
            return "," if self._options.decimal is Decimal.COMMA else "."
        sample = self._table.sample[heading.index]
        if mark := proven_mark(sample[:200]) or proven_mark(sample) or self._table_mark:
            return mark
        marked = [cell for cell in sample if isinstance(cell, str) and {".", ","} & set(cell)]
        return decimal_mark(marked, self._separator) if marked else None
