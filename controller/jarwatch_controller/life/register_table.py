"""Read register entries from a table: CSV or a spreadsheet, with one row for each jar."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime
from itertools import islice
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jarwatch_controller.life.register import Entry, Position, RegisterError, check
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.tabular import Cell, Row, Rows, TableError, read_rows
from jarwatch_schemas.tabular.writing import unguarded
from jarwatch_schemas.validation import explain

_MOST_MB, _MOST_ROWS, _MOST_CELLS, _MOST_CELL_CHARS = 20, 200_000, 200, 1000
_MOST_ROWS_OF_A_JAR = 50
"""Each row rewrites all the entries of its position."""
_HEADINGS_WITHIN_ROWS = 100
_UNDECODABLE = "the text is damaged, or is not Unicode; save it again as CSV UTF-8 or as xlsx"

_HEADINGS = {
    "cabinet": ("cabinet", "ups"),
    "string": ("string",),
    "jar": ("jar", "jarnumber", "jarno", "block", "position"),
    "model": ("model", "type"),
    "serial": ("serial", "serialnumber", "serialno", "sn"),
    "fitted_on": (
        *("fittedon", "fitted", "datefitted", "fitteddate"),
        *("installedon", "installed", "dateinstalled", "installdate", "installationdate"),
    ),
    "removed_on": ("removedon", "removed", "dateremoved"),
    "note": ("note", "notes", "comment"),
}
"""For each field, its headings in lower case and without spaces or punctuation."""
_FIELD_OF = {heading: field for field, headings in _HEADINGS.items() for heading in headings}
_DATES = ("fitted_on", "removed_on")
_COMMENT = re.compile(r"#(\s|$)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T ].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})(?: .*)?")
_WITH_MONTH_NAME = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y")


def read_register(path: Path, site: Site, cabinet: str | None, today: date) -> list[Entry]:
    """`cabinet` is for rows that name none. An empty cell leaves its field unset.

    The fitted jars come first, because one may have the serial of a jar that was once removed.
    """
    try:
        table, headings = _open_table(path)
        lines = _named_cells(table, headings)
    except TableError as error:
        raise RegisterError(_UNDECODABLE if error.option == "encoding" else str(error)) from None
    if not lines:
        raise RegisterError("there is no line under the headings")
    day_first = _is_day_first(cells.get(key, "") for cells in lines.values() for key in _DATES)
    entries, line_of, rows_of = [], dict[Position, int](), Counter[Position]()
    for line, cells in lines.items():
        try:
            if table.guessed_encoding and not all(map(str.isascii, cells.values())):
                raise RegisterError(
                    "it has letters that are not ASCII, and the file does not say how they are "
                    "encoded; save it as CSV UTF-8 or as xlsx"
                )
            entry = _entry(cells, site, cabinet, day_first)
            check(site, entry, today)
            if not entry.removed_on and line_of.setdefault(entry.position, line) != line:
                raise RegisterError(
                    f"{entry.position} is also in line {line_of[entry.position]}; give the "
                    "earlier jar a date in a column removed_on"
                )
            rows_of[entry.position] += 1
            if rows_of[entry.position] > _MOST_ROWS_OF_A_JAR:
                raise RegisterError(
                    f"{entry.position} has over {_MOST_ROWS_OF_A_JAR} rows; check the column jar"
                )
        except RegisterError as error:
            raise RegisterError(f"line {line}: {error}") from None
        entries.append(entry)
    return sorted(entries, key=lambda entry: entry.removed_on is not None)


def _open_table(path: Path) -> tuple[Rows, Row]:
    """The table and its headings. Each separator is tried, because notes may hold another."""
    if path.is_file() and path.stat().st_size > _MOST_MB * 10**6:
        raise RegisterError(f"the file is larger than {_MOST_MB} MB; import it in parts")
    for separator in (None, *",;\t|"):
        table = read_rows(path, separator=separator)
        if headings := next(filter(_has_headings, islice(table, _HEADINGS_WITHIN_ROWS)), None):
            return table, headings
        if table.separator is None:
            break
    raise RegisterError(
        "no line has the headings; write jar, and one or more of model, serial, fitted_on and note"
    )


def _has_headings(row: Row) -> bool:
    known = {_FIELD_OF.get(_heading(cell)) for cell in row.cells[:_MOST_CELLS]} - {None}
    return "jar" in known and bool(known - set(Position._fields)) and not _is_comment(row)


def _is_comment(row: Row) -> bool:
    return bool(_COMMENT.match(str(row.cells[0])))


def _named_cells(table: Rows, headings: Row) -> dict[int, dict[str, str]]:
    """By line, the cells under the known headings. Titles above the headings are skipped."""
    _check_size(headings)
    fields = [_FIELD_OF.get(_heading(cell)) for cell in headings.cells[:_MOST_CELLS]]
    known = [field for field in fields if field]
    if twice := next((field for field in known if known.count(field) > 1), None):
        raise RegisterError(f"line {headings.line}: two columns give {twice}; remove one")
    _refuse_misspellings(headings, known)
    lines: dict[int, dict[str, str]] = {}
    for row in table:
        if row.line <= headings.line or _is_comment(row):
            continue
        _check_size(row)
        if any(row.cells[len(fields) :]):
            raise RegisterError(f"line {row.line} has more cells than there are headings")
        if len(lines) == _MOST_ROWS:
            raise RegisterError(f"there are over {_MOST_ROWS:,} rows; import them in parts")
        cells = zip(fields, row.cells, strict=False)
        lines[row.line] = {field: text for field, cell in cells if field and (text := _text(cell))}
    return lines


def _check_size(row: Row) -> None:
    if any(row.cells[_MOST_CELLS:]):
        raise RegisterError(f"line {row.line} has over {_MOST_CELLS} cells; remove some columns")
    if any(len(str(cell)) > _MOST_CELL_CHARS for cell in row.cells):
        raise RegisterError(
            f"line {row.line} has a cell of over {_MOST_CELL_CHARS:,} characters; shorten it"
        )


def _heading(cell: Cell) -> str:
    return re.sub(r"[\W_]", "", str(cell).lower())


def _refuse_misspellings(headings: Row, known: Sequence[str]) -> None:
    """Unknown columns are ignored, but not one that is nearly a field that the table lacks."""
    lacking = [heading for heading, field in _FIELD_OF.items() if field not in known]
    for cell in (cell for cell in headings.cells if cell and _heading(cell) not in _FIELD_OF):
        if near := difflib.get_close_matches(_heading(cell), lacking, n=1, cutoff=0.8):
            raise RegisterError(
                f"line {headings.line}: the heading {str(cell)[:40]!r} is not known; write "
                f"{_FIELD_OF[near[0]]}, or remove that column"
            )


def _text(cell: Cell) -> str:
    """A spreadsheet stores the serial number 1234 as 1234.0."""
    return unguarded(" ".join(cell.split())) if isinstance(cell, str) else f"{cell:.15g}"


def _entry(cells: dict[str, str], site: Site, cabinet: str | None, day_first: bool | None) -> Entry:
    fields: dict[str, Any] = dict(cells)
    if cabinet and fields.setdefault("cabinet", cabinet) != cabinet:
        raise RegisterError(
            f"it is for {cells['cabinet'][:64]!r}, and this import is for {cabinet}"
        )
    if "cabinet" not in fields:
        fields["cabinet"] = _only(site.cabinets, "cabinet")
    if "string" not in fields:
        settings = site.cabinets.get(fields["cabinet"])
        fields["string"] = _only(settings.strings, "string") if settings else ""
    fields |= {key: _date(cells[key], day_first) for key in _DATES if key in cells}
    try:
        return Entry.model_validate(fields)
    except ValidationError as error:
        raise RegisterError(explain(error)) from None


def _only(names: Iterable[str], kind: str) -> str:
    first, *others = names
    if others:
        raise RegisterError(f"it names no {kind}, and there are several; add a column {kind}")
    return first


def _is_day_first(texts: Iterable[str]) -> bool | None:
    """Whether 03/04/2026 is in April. None unless the table's own dates prove one order."""
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first = any(match[2] == "." or int(match[1]) > 12 for match in found)
    month_first = any(int(match[3]) > 12 for match in found)
    return None if day_first == month_first else day_first


def _date(text: str, day_first: bool | None) -> date:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = map(int, match.groups())
    elif match := _YEAR_LAST.fullmatch(text):
        day, month, year = map(int, match.group(1, 3, 4))
        if day_first is None and day != month:
            written = text.split()[0]
            raise RegisterError(f"{written} may have the day or the month first; write YYYY-MM-DD")
        if not day_first:
            day, month = month, day
    else:
        for form in _WITH_MONTH_NAME:
            with suppress(ValueError):
                return datetime.strptime(text, form).date()
        raise RegisterError(f"{text[:40]!r} is not a date; write YYYY-MM-DD")
    try:
        return date(year, month, day)
    except ValueError:
        raise RegisterError(f"there is no day {text[:40]!r}; write YYYY-MM-DD") from None
