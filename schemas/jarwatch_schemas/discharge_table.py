"""Read a maker's discharge table from a file: a grid as printed, or one figure a row."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from jarwatch_schemas.tabular import (
    Cell,
    DecimalMark,
    Row,
    TableError,
    decimal_mark,
    is_missing,
    parse_number,
    read_rows,
)

MAX_ROWS = 5000

_QUANTITY = re.compile(r"(\d[\d.,]*) ?(\D*)")
_MINUTES_IN = {"s": 1 / 60, "m": 1.0, "'": 1.0, "h": 60.0}
_END_V = (1.30, 2.05)

_CURRENT = re.compile(r"\b(a|amps?|amperes?)\b")
_POWER = re.compile(r"\b(w|watts?|wpc)\b")
_PER_CELL = re.compile(r"\b(w|watts?|power)\W*(per)?\W*cell|\bwpc\b")
_HOURS = re.compile(r"\b(h|hrs?|hours?)\b")
_VOLTAGE_HEADING = re.compile(r"volt|\b(v|vpc|end|final|cutoff|fv)\b")
_TIME_HEADING = re.compile(r"time|duration|\b(min|mins|minutes?|h|hrs?|hours?)\b")


class _Figure(NamedTuple):
    line: int
    unit: str | None
    end_v_per_cell: float
    minutes: float
    load: float


def read_table(path: Path, cells: int, unit: str | None = None) -> list[dict[str, Any]]:
    """A profile's `table`. `unit` overrides the file's own. Raises `TableError`."""
    source = read_rows(path)
    rows = list(islice(source, MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise TableError(f"it has more than {MAX_ROWS} rows; is it a discharge table?")
    numbers = (parts[0] for row in rows for cell in row.cells if (parts := _split(cell)))
    reader = _FigureFinder(cells, decimal_mark(numbers, source.separator))
    figures = list(reader.long_form(rows)) or list(reader.grids(rows))
    if not figures:
        raise TableError(
            "no discharge table found; it needs times along one side and end voltages along the "
            "other, or the columns end_v_per_cell, minutes and current_a or power_w"
        )
    return _by_end_voltage(figures, cells, unit)


def _by_end_voltage(figures: list[_Figure], cells: int, forced: str | None) -> list[dict[str, Any]]:
    lines: dict[tuple[str, float], dict[float, float]] = defaultdict(dict)
    for figure in figures:
        if (unit := forced or figure.unit) is None:
            raise TableError('its unit is not clear; set table_unit to "A", "W" or "W/cell"')
        load = figure.load * cells if unit == "W/cell" else figure.load
        loads = lines[unit[:1], figure.end_v_per_cell]
        if loads.setdefault(figure.minutes, load) != load:
            raise TableError(
                f"line {figure.line} gives a second figure for {figure.minutes:g} min to "
                f"{figure.end_v_per_cell:.2f} V per cell; keep one battery at one temperature"
            )
    return [
        {
            "end_v_per_cell": end_v,
            "unit": unit,
            "minutes": sorted(loads),
            "loads": [loads[minutes] for minutes in sorted(loads)],
        }
        for (unit, end_v), loads in sorted(lines.items())
    ]


class _FigureFinder:
    """Finds the figures in a file's rows, given the cells in a jar and the decimal mark."""

    def __init__(self, cells: int, mark: DecimalMark) -> None:
        self._cells = cells
        self._mark = mark

    def long_form(self, rows: list[Row]) -> Iterator[_Figure]:
        """Named columns for the end voltage, the time and one or more loads."""
        for index, row in enumerate(rows):
            names = [_words([cell]) for cell in row.cells]
            voltage = next((n for n, name in enumerate(names) if _VOLTAGE_HEADING.search(name)), -1)
            time = next((n for n, name in enumerate(names) if _TIME_HEADING.search(name)), -1)
            loads = [n for n, name in enumerate(names) if _unit(name) or name in ("value", "load")]
            if loads and -1 != voltage != time != -1 and not any(map(_split, row.cells)):
                for entry in rows[index + 1 :]:
                    yield from self._entry(entry, names, voltage, time, loads)
                return

    def _entry(
        self, row: Row, names: list[str], voltage: int, time: int, loads: list[int]
    ) -> Iterator[_Figure]:
        cells = [*row.cells, *[""] * len(names)]
        if not _split(cells[voltage]):
            return
        end_v = self._end_v(row.line, cells[voltage])
        (minutes,) = self._times([(row.line, cells[time])], names[time])
        stated = _words([c for c, n in zip(cells, names, strict=False) if n in ("unit", "kind")])
        for column in loads:
            if not is_missing(cells[column]):
                unit = _unit(f"{names[column]} {stated}")
                yield _Figure(row.line, unit, end_v, minutes, self._number(row.line, cells[column]))

    def grids(self, rows: list[Row]) -> Iterator[_Figure]:
        """Any number of grids, each under a title or with a corner that names its unit."""
        title = ""
        grid: list[Row] = []
        for row in rows:
            filled = [cell for cell in row.cells if not is_missing(cell)]
            has_figures = any(map(_split, filled[1:]))
            if grid and has_figures and _split(row.cells[_label_column(grid[0])]):
                grid.append(row)
                continue
            if len(grid) > 1:
                yield from self._grid(grid, title)
                title = ""
            title += " " + _words([cell for cell in filled if not _split(cell)])
            grid = [row] if has_figures and _label_column(row) >= 0 else []
        if len(grid) > 1:
            yield from self._grid(grid, title)

    def _grid(self, grid: list[Row], title: str) -> Iterator[_Figure]:
        heading, *body = grid
        side = _label_column(heading)
        columns = [n for n, cell in enumerate(heading.cells) if n > side and not is_missing(cell)]
        across = [(heading.line, heading.cells[column]) for column in columns]
        down = [(row.line, row.cells[side]) for row in body]
        times_across = not all(self._is_voltage(*label) for label in across)
        minutes = self._times(across if times_across else down, title)
        ends_v = [self._end_v(*label) for label in (down if times_across else across)]
        for y, row in enumerate(body):
            for x, column in enumerate(columns):
                if column < len(row.cells) and not is_missing(row.cells[column]):
                    place = (ends_v[y], minutes[x]) if times_across else (ends_v[x], minutes[y])
                    load = self._number(row.line, row.cells[column])
                    yield _Figure(row.line, _unit(title), *place, load)

    def _times(self, labels: list[tuple[int, Cell]], title: str) -> list[float]:
        """Bare numbers are minutes, or hours if the title says so or once they stop rising."""
        scale = 60.0 if _HOURS.search(title) and "min" not in title else 1.0
        minutes: list[float] = []
        for line, cell in labels:
            value, suffix = self._quantity(line, cell)
            if suffix and suffix[0] not in _MINUTES_IN:
                raise TableError(f"line {line}: {cell!r} is not a time such as 15 min or 2 h")
            if not suffix and len(minutes) > 1 and minutes[-2] < minutes[-1] > value * scale:
                scale = 60.0
            minutes.append(value * (_MINUTES_IN[suffix[0]] if suffix else scale))
        return minutes

    def _is_voltage(self, line: int, cell: Cell) -> bool:
        value, suffix = self._quantity(line, cell)
        return suffix[0] == "v" if suffix else self._per_cell(value) is not None

    def _end_v(self, line: int, cell: Cell) -> float:
        if (end_v := self._per_cell(self._quantity(line, cell)[0])) is None:
            raise TableError(
                f"line {line}: {cell!r} is not an end voltage for a cell or for {self._cells} cells"
            )
        return end_v

    def _per_cell(self, voltage_v: float) -> float | None:
        readings = (voltage_v, round(voltage_v / self._cells, 3))
        return next((v for v in readings if _END_V[0] <= v <= _END_V[1]), None)

    def _number(self, line: int, cell: Cell) -> float:
        value, suffix = self._quantity(line, cell)
        if suffix not in ("", "a", "w"):
            raise TableError(f"line {line}: {cell!r} is not a load in A or W")
        return value

    def _quantity(self, line: int, cell: Cell) -> tuple[float, str]:
        number, suffix = _split(cell) or (cell, "")
        try:
            value = parse_number(number, self._mark)
        except TableError as error:
            raise TableError(f"line {line}: {error}") from None
        if not value or value < 0:
            raise TableError(f"line {line}: {cell!r} must be a number above zero")
        return value, suffix


def _split(cell: Cell) -> tuple[Cell, str] | None:
    """`1.75 V/cell` as its number and `v/cell`; None for a cell that starts with no number."""
    if not isinstance(cell, str):
        return cell, ""
    match = _QUANTITY.fullmatch(cell.lower())
    return (match[1], match[2].strip()) if match else None


def _label_column(heading: Row) -> int:
    """The column to the left of a grid's first heading."""
    return next(n for n, cell in enumerate(heading.cells) if _split(cell)) - 1


def _words(cells: Sequence[Cell]) -> str:
    return " ".join(map(str, cells)).lower().replace("_", " ")


def _unit(text: str) -> str | None:
    """The one unit that the text names. A symbol wins over a word, which may be a brand."""
    current, power = _CURRENT.search(text), _POWER.search(text)
    if bool(current) == bool(power):
        current, power = re.search("current", text), re.search("power", text)
    if bool(current) == bool(power):
        return None
    return "A" if current else "W/cell" if _PER_CELL.search(text) else "W"
