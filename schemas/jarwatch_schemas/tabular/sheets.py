"""Spreadsheets: xlsx, xls and ods, through calamine."""

import subprocess
import sys
from collections.abc import Iterator
from copy import copy
from datetime import date, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from jarwatch_schemas.tabular.base import Cell, Row, Rows, TableError

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

MAX_SPREADSHEET_BYTES = 200_000_000
"""A sheet is unpacked whole, unlike text."""
MAX_UNPACKED_BYTES = 4_000_000_000

_TRIAL = """
import contextlib, resource, sys
from python_calamine import CalamineError, CalamineWorkbook

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
with contextlib.suppress(ValueError):  # The limit is lower already.
    resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[2]),) * 2)
with contextlib.suppress(CalamineError), open(sys.argv[1], "rb") as file:
    book = CalamineWorkbook.from_filelike(file)
    sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
"""


def is_spreadsheet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class SheetRows(Rows):
    def __init__(self, path: Path, sheet: str | None) -> None:
        super().__init__()
        if path.stat().st_size > MAX_SPREADSHEET_BYTES:
            limit_mb = MAX_SPREADSHEET_BYTES // 1_000_000
            raise TableError(f"a spreadsheet may be {limit_mb} MB at most; save it as CSV")
        _check_unpacks(path)
        sheets = _load_sheets(path)
        names = ", ".join(map(repr, sheets))
        if sheet is None:
            sheet = max(sheets, key=lambda name: sheets[name].height)
            if sum(each.height > 0 for each in sheets.values()) > 1:
                self.assumptions.append(f"The sheet is {sheet!r}, the longest of {names}.")
        if sheet not in sheets:
            raise TableError(f"there is no sheet {sheet!r}, only {names}", "sheet")
        self._sheets, self._sheet = sheets, sheets[sheet]

    @property
    def filled(self) -> list[str]:
        """The names of the sheets that are not empty, the longest first."""
        names = [name for name, each in self._sheets.items() if each.height > 0]
        return sorted(names, key=lambda name: -self._sheets[name].height)

    def sheet(self, name: str) -> "SheetRows":
        """The rows of another sheet of the same file, which is not unpacked again."""
        other = copy(self)
        other._sheet, other.assumptions = self._sheets[name], []
        return other

    def __iter__(self) -> Iterator[Row]:
        if self._sheet.end is None:
            return
        last_line = self._sheet.end[0] + 1
        for line, values in enumerate(self._sheet.iter_rows(), start=1):
            self.fraction_read = line / last_line
            if values.count("") == len(values):
                continue
            cells = [_cell(value) for value in values]
            if any(cell != "" for cell in cells):
                yield Row(line, cells)


def _check_unpacks(path: Path) -> None:
    """calamine holds every cell up to the farthest, and aborts its process if memory runs out.

    One stray cell in a file of a few kilobytes is enough, so another process tries first.
    """
    trial = [sys.executable, "-P", "-c", _TRIAL, str(path), str(MAX_UNPACKED_BYTES)]
    if subprocess.run(trial, capture_output=True, check=False).returncode:
        raise TableError(
            f"the spreadsheet is damaged, or unpacks to over {MAX_UNPACKED_BYTES / 1e9:g} GB; "
            "delete any stray cell far from the table, or save it as CSV"
        )


def _load_sheets(path: Path) -> dict[str, "CalamineSheet"]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except CalamineError as error:
        raise TableError(
            f"cannot open this as a spreadsheet ({error}); save it again as xlsx or CSV"
        ) from None
    if not sheets:
        raise TableError("the spreadsheet has no sheet")
    return sheets


def _cell(value: object) -> Cell:
    match value:
        case bool():
            return str(value).lower()
        case int() | float():
            return float(value)
        case date() | time():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        case _:
            return str(value).strip()
