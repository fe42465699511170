"""Find the table in a file. Skip titles above the headings, and a row of units below them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

from jarwatch_logs.headings import Heading, is_unit, read_heading, read_headings
from jarwatch_logs.options import LogError
from jarwatch_logs.units import Quantity
from jarwatch_schemas.site.errors import suggest
from jarwatch_schemas.tabular import Cell, Row, Rows, is_missing, split_unit

TITLE_ROWS = 200
SAMPLE_ROWS = 2000
MAX_COLUMNS = 2000

_DATE_OR_CLOCK = re.compile(r"\d:\d\d|\d[-./]\d+[-./]\d")
_ESSENTIAL = {Quantity.TIME, Quantity.VOLTAGE, Quantity.CURRENT}


@dataclass(frozen=True)
class Table:
    """A log's headings, a way to read its rows again, and a sample of each column."""

    headings: list[Heading]
    rows: Callable[[], Iterator[Row]]
    """Streams the rows under the headings, each with a cell for every heading."""
    sample: list[list[Cell]]
    """For each column, its first cells that hold something."""

    def column(self, flag: str, name: str) -> Heading:
        """The column that a flag names, by its heading or by its place counted from 1."""
        wanted = name.strip().casefold()
        if wanted.isdecimal() and len(wanted) < 6 and 1 <= int(wanted) <= len(self.headings):
            return self.headings[int(wanted) - 1]
        named = [each for each in self.headings if each.text.casefold() == wanted]
        if len(named) > 1:
            places = " or ".join(str(each.index + 1) for each in named)
            raise LogError(f"{len(named)} columns are headed {name!r}; give {flag} {places}")
        if not named:
            hint = suggest(name, [each.text or str(each.index + 1) for each in self.headings])
            raise LogError(f"{flag} {name}: there is no such column; {hint}")
        return named[0]

    def describe(self) -> str:
        if not any(each.text for each in self.headings):
            return f"its {len(self.headings)} columns have no headings, so give their numbers"
        more = ", ..." if len(self.headings) > 12 else ""
        return f"the columns are {', '.join(map(str, self.headings[:12]))}{more}"


def find_table(rows: Rows, notes: list[str]) -> Table:
    top = list(islice(rows, TITLE_ROWS))
    if not top:
        raise LogError("the file is empty")
    first, end = _header_span(top, least_values=2)
    if end == len(top):
        first, end = _header_span(top, least_values=1)  # A log with no clock and no current.
    if end == len(top):
        raise LogError("no row of readings was found; a log has a time, a voltage and a current")
    if end - first == 2 and _hides_voltage(top[first], top[first + 1]):
        first += 1
    if first:
        notes.append(f"The table starts on line {top[first].line}; what is above it is skipped.")
    header = [row.cells for row in top[first:end]] or [[""] * len(top[end].cells)]
    texts = _heading_texts(header)
    if len(texts) > MAX_COLUMNS:
        raise LogError(f"the table has {len(texts)} columns, and the limit is {MAX_COLUMNS}")
    headings = read_headings(texts)

    def body() -> Iterator[Row]:
        return _rectangular(islice(rows, end, None), header, len(texts))

    return Table(headings, body, sample_columns(islice(body(), SAMPLE_ROWS), len(texts)))


def _hides_voltage(upper: Row, lower: Row) -> bool:
    """Whether the lower row names one voltage, and a word above it, such as `Output`, makes it
    another device's. That word is then about the test rig, and not about the column.
    """

    def voltages(*rows: Row) -> int:
        headings = read_headings(_heading_texts([row.cells[:MAX_COLUMNS] for row in rows]))
        return sum(each.quantity is Quantity.VOLTAGE and each.rank is not None for each in headings)

    return voltages(lower) == 1 and voltages(upper, lower) == 0 and not _is_units(lower)


def _heading_texts(header: list[list[Cell]]) -> list[str]:
    """Join two rows of headings.

    A merged cell in the upper row is saved as one name followed by empty cells. That name also
    applies above those empty cells, if the headings below them repeat.
    """
    upper = [as_text(cell) for cell in header[0]]
    lower = [as_text(cell) for cell in header[1]] if len(header) > 1 else []
    texts, group = [], ""
    for above, below in zip_longest(upper, lower, fillvalue=""):
        group = above or (group if below and lower.count(below) > 1 else "")
        texts.append(f"{group} {below}".strip())
    return texts


def sample_columns(rows: Iterator[Row], width: int) -> list[list[Cell]]:
    sample: list[list[Cell]] = [[] for _ in range(width)]
    for row in rows:
        for column, cell in zip(sample, row.cells, strict=True):
            if cell != "" and len(column) < SAMPLE_ROWS and not is_missing(cell):
                column.append(cell)
    return sample


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or split_unit(cell) is not None


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or _DATE_OR_CLOCK.search(str(cell)) is not None


def _is_data(row: Row, least_values: int = 2) -> bool:
    return sum(map(_is_value, row.cells)) >= least_values and _quantities_named(row) < 2


def _quantities_named(row: Row) -> int:
    texts = [str(cell) for cell in row.cells[:MAX_COLUMNS] if not _is_value(cell)]
    return len(_ESSENTIAL.intersection(read_heading(0, text).quantity for text in texts))


def _header_span(top: list[Row], least_values: int) -> tuple[int, int]:
    """The rows at which the headings and the readings start. They are equal without headings.

    Titles can also contain numbers and words such as `Date`. So among the rows just above readings,
    the headings are the one that names most of time, voltage and current.
    """
    data = [_is_data(row, least_values) for row in top]
    starts = [at for at, is_data in enumerate(data) if is_data and not (at and data[at - 1])]
    best, span = 0, None
    for end in starts:
        for first in range(end - 1, max(end - 5, -1), -1):
            if data[first]:
                break
            above_is_as_wide = first and len(top[first - 1].cells) >= len(top[first].cells)
            if above_is_as_wide and _is_units(top[first]):
                continue
            if (named := _quantities_named(top[first])) > best:
                best, span = named, (first, end)
    if span:
        first, end = span
        if first and not data[first - 1] and _groups(top[first - 1], top[first]):
            return first - 1, first + 1
        return first, first + 1 + (first + 1 < end and _continues_headings(top[first + 1]))
    if not starts:
        return 0, len(top)
    return max(starts[0] - 1, 0), starts[0]


def _groups(above: Row, row: Row) -> bool:
    """Whether the row above tells repeated headings apart."""
    names = [cell for cell in row.cells if cell != ""]
    return len(set(names)) < len(names) and sum(cell != "" for cell in above.cells) > 1


def _is_units(row: Row) -> bool:
    return all(is_unit(as_text(cell)) for cell in row.cells)


def _continues_headings(row: Row) -> bool:
    words = [cell for cell in row.cells if not is_missing(cell)]
    return _is_units(row) or (len(words) > 1 and not any(map(_is_value, words)))


def _rectangular(rows: Iterator[Row], header: list[list[Cell]], width: int) -> Iterator[Row]:
    names = {cell for cell in header[0] if isinstance(cell, str) and cell and not is_number(cell)}
    for row in rows:
        cells = row.cells
        if cells[0] in names or not cells[0]:
            if cells in header:
                continue
            if len(names.intersection(cells)) > 1 and not any(map(_is_value, cells)):
                raise LogError(f"the columns change on line {row.line}; split the file there")
        if len(cells) != width:
            if _is_data(row) and any(map(is_number, cells[width:])):
                raise LogError(
                    f"line {row.line} has {len(cells)} cells under {width} headings; if its "
                    "decimal commas split the numbers, save it with semicolons, or give --separator"
                )
            row = Row(row.line, [*cells, *[""] * (width - len(cells))][:width])
        yield row
