"""Read register entries from a table: CSV or a spreadsheet, with one row for each jar."""

import difflib
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jarwatch_controller.life.register import Entry, Position, RegisterError, check
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.tabular import Cell, Row, TableError, read_rows
from jarwatch_schemas.tabular.writing import unguarded
from jarwatch_schemas.validation import explain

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
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T ].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})(?: .*)?")
_WITH_MONTH_NAME = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y")


def read_register(path: Path, site: Site, cabinet: str | None, today: date) -> list[Entry]:
    """`cabinet` is for rows that name none. An empty cell leaves its field unset."""
    try:
        table = read_rows(path)
        rows = [row for row in table if not _COMMENT.match(str(row.cells[0]))]
    except TableError as error:
        raise RegisterError(str(error)) from None
    if not (lines := _named_cells(rows)):
        raise RegisterError("there is no line under the headings")
    day_first = _is_day_first(cells.get(key, "") for cells in lines.values() for key in _DATES)
    entries, line_of = [], dict[Position, int]()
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
        except RegisterError as error:
            raise RegisterError(f"line {line}: {error}") from None
        entries.append(entry)
    return entries


def _named_cells(rows: Sequence[Row]) -> dict[int, dict[str, str]]:
    """By line, the cells under the known headings. Titles above the headings are skipped."""
    for start, row in enumerate(rows, 1):
        fields = [_FIELD_OF.get(_heading(cell)) for cell in row.cells]
        known = [field for field in fields if field]
        if "jar" not in known or not set(known) - set(Position._fields):
            continue
        if twice := next((field for field in known if known.count(field) > 1), None):
            raise RegisterError(f"line {row.line}: two columns give {twice}; remove one")
        _refuse_misspellings(row, known)
        for below in rows[start:]:
            if any(below.cells[len(fields) :]):
                raise RegisterError(f"line {below.line} has more cells than there are headings")
        return {
            below.line: {
                field: text
                for field, cell in zip(fields, below.cells, strict=False)
                if field and (text := _text(cell))
            }
            for below in rows[start:]
        }
    raise RegisterError(
        "no line has the headings; write jar, and one or more of model, serial, fitted_on and note"
    )


def _heading(cell: Cell) -> str:
    return re.sub(r"[\W_]", "", str(cell).lower())


def _refuse_misspellings(headings: Row, known: Sequence[str]) -> None:
    """Unknown columns are ignored, but not one that is nearly a field that the table lacks."""
    lacking = [heading for heading, field in _FIELD_OF.items() if field not in known]
    for cell in (cell for cell in headings.cells if _heading(cell) not in _FIELD_OF):
        if near := difflib.get_close_matches(_heading(cell), lacking, n=1, cutoff=0.8):
            raise RegisterError(
                f"line {headings.line}: the heading {cell!r} is not known; write "
                f"{_FIELD_OF[near[0]]}, or remove that column"
            )


def _text(cell: Cell) -> str:
    """A spreadsheet stores the serial number 1234 as 1234.0."""
    return unguarded(" ".join(cell.split())) if isinstance(cell, str) else f"{cell:.15g}"


def _entry(cells: dict[str, str], site: Site, cabinet: str | None, day_first: bool | None) -> Entry:
    fields: dict[str, Any] = dict(cells)
    if _ROUNDED_NUMBER.fullmatch(cells.get("serial", "")):
        raise RegisterError(
            f"a spreadsheet has rounded the serial to {cells['serial']}; format that column as "
            "text, and enter it again"
        )
    if cabinet and fields.setdefault("cabinet", cabinet) != cabinet:
        raise RegisterError(f"it is for {cells['cabinet']!r}, and this import is for {cabinet}")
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
    for form in _WITH_MONTH_NAME:
        with suppress(ValueError):
            return datetime.strptime(text, form).date()
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = map(int, match.groups())
    elif match := _YEAR_LAST.fullmatch(text):
        day, month, year = map(int, match.group(1, 3, 4))
        if day_first is None and day != month:
            raise RegisterError(f"{text} may have the day or the month first; write YYYY-MM-DD")
        if not day_first:
            day, month = month, day
    else:
        raise RegisterError(f"{text[:40]!r} is not a date; write YYYY-MM-DD")
    try:
        return date(year, month, day)
    except ValueError:
        raise RegisterError(f"there is no day {text}; write YYYY-MM-DD") from None
