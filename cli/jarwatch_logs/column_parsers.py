"""Columns of readings, parsed a block at a time into arrays. NaN is a missing value."""

import math
import re
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from jarwatch_logs.headings import Heading, split_words
from jarwatch_logs.options import LogError
from jarwatch_logs.status_words import has_no_contact, mains_state, says_discharging
from jarwatch_logs.table import as_text
from jarwatch_logs.units import UNITS, Quantity, Unit
from jarwatch_schemas.tabular import (
    Cell,
    DecimalMark,
    TableError,
    decimal_mark,
    is_missing,
    parse_number,
    split_unit,
)

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_LARGEST = 1e19
"""Above an epoch in nanoseconds, and below the 9.9e37 with which meters report an overload."""
MAINS_BUT_DISCHARGING = 0.75
"""In a mains column, between 0 for an outage and 1 for mains: a status such as `OL DISCHRG`."""


class Column(ABC):
    """Parses one column. Owns its values, and a count of the cells that could not be read."""

    def __init__(self, heading: Heading) -> None:
        self.heading = heading
        self._values = array("d")
        self._unreadable = 0
        self._first_unreadable = ""

    @abstractmethod
    def parse(self, cell: Cell) -> float:
        """The cell's value, or NaN if it is missing. Raises ValueError if it cannot be read."""

    def extend(self, lines: Sequence[int], cells: Sequence[Cell]) -> None:
        for line, cell in zip(lines, cells, strict=True):
            try:
                self._values.append(self.parse(cell))
            except ValueError:
                self._values.append(math.nan)
                self._unreadable += 1
                if self._unreadable == 1:
                    self._first_unreadable = f"{as_text(cell)[:40]!r} on line {line}"

    def finish(self, flag: str, notes: list[str]) -> Floats:
        """The values. A few unreadable cells get a note. Many mean a wrong column: an error."""
        values = np.frombuffer(self._values)
        values[~(np.abs(values) < _LARGEST)] = np.nan
        if self._unreadable:
            cells = "1 cell" if self._unreadable == 1 else f"{self._unreadable:,} cells"
            what = f"{cells} of {self.heading} could not be read, from {self._first_unreadable}"
            read = int(np.count_nonzero(~np.isnan(values)))
            if self._unreadable > max(0.1 * read, min(read, 10)):
                raise LogError(f"{what}; correct them, or choose another column with {flag}")
            notes.append(f"Left out: {what}.")
        return values


class NumberColumn(Column):
    def __init__(
        self,
        heading: Heading,
        quantity: Quantity,
        unit: Unit | None,
        mark: DecimalMark | None,
        separator: str | None,
    ) -> None:
        super().__init__(heading)
        self.quantity = quantity
        self.unit = unit
        """The unit of the collected values. None if no flag, cell or heading gives one."""
        self._mark = mark
        self._separator = separator

    def extend(self, lines: Sequence[int], cells: Sequence[Cell]) -> None:
        try:
            self._values.extend(self._plain(cells))
        except ValueError:
            super().extend(lines, cells)

    def _plain(self, cells: Sequence[Cell]) -> list[float]:
        """The fast path, for a block of plain numbers. Raises ValueError for any other block."""
        if self._mark == ".":
            return [float(cell) if cell != "" else math.nan for cell in cells]
        texts = [str(cell) for cell in cells]
        joined = "".join(texts)
        if "." in joined or (self._mark is None and "," in joined):
            raise ValueError("the decimal marks must be checked cell by cell")
        return [float(text.replace(",", ".")) if text else math.nan for text in texts]

    def parse(self, cell: Cell) -> float:
        if not isinstance(cell, str):
            return cell
        if is_missing(cell):
            return math.nan
        digits, symbol = split_unit(cell) or ("?!", "")
        value = self._number(digits)
        if not symbol or symbol == "°":
            return value
        if (unit := _unit(symbol, self.quantity)) is None:
            raise ValueError(f"{symbol} is no unit of {self.quantity}")
        own = self.unit = self.unit or unit
        return value if unit == own else (value * unit.scale + unit.offset - own.offset) / own.scale

    def _number(self, digits: str) -> float:
        if self._mark is None and ("," in digits or "." in digits):
            self._mark = decimal_mark([digits], self._separator)
        try:
            value = parse_number(digits, self._mark or ".")
        except TableError:
            # This cell is valid only with the other decimal mark. It was probably typed by hand.
            value = parse_number(digits, "." if self._mark == "," else ",")
        return math.nan if value is None else value


class PercentColumn(NumberColumn):
    def parse(self, cell: Cell) -> float:
        return super().parse(_without_percent(cell))


class MainsColumn(Column):
    def parse(self, cell: Cell) -> float:
        if (state := mains_state(cell, self.heading)) is not None:
            return MAINS_BUT_DISCHARGING if state and says_discharging(cell) else float(state)
        if is_missing(cell) or has_no_contact(cell):
            return math.nan
        raise ValueError("neither on nor off")


class LabelColumn(Column):
    """Names, stored as their places in `names`."""

    def __init__(self, heading: Heading) -> None:
        super().__init__(heading)
        self.names: dict[str, int] = {}

    def parse(self, cell: Cell) -> float:
        return math.nan if cell == "" else self.names.setdefault(as_text(cell), len(self.names))


def _without_percent(cell: Cell) -> Cell:
    return re.sub(r"(?i)\s*(%|percent.*)$", "", cell) if isinstance(cell, str) else cell


def numbers_in(cells: Sequence[Cell]) -> list[float]:
    """The numbers among these cells, read without their units. For judging a column only."""
    numbers = []
    for cell in map(_without_percent, cells):
        if not isinstance(cell, str):
            numbers.append(cell)
        elif parts := split_unit(cell):
            with suppress(ValueError):
                numbers.append(float(parts[0].replace(",", ".")))
    return numbers


def unit_in_cells(cells: Sequence[Cell], quantity: Quantity) -> Unit | None:
    """The unit that most cells carry after their number, if most carry one."""
    symbols = Counter(
        parts[1] for cell in cells[:100] if isinstance(cell, str) and (parts := split_unit(cell))
    )
    return _unit(symbols.most_common(1)[0][0], quantity) if symbols else None


def _unit(symbol: str, quantity: Quantity) -> Unit | None:
    return next(filter(None, map(UNITS[quantity].get, split_words(symbol))), None)
