"""Open a file as rows: recognise a UPS program's format, or choose a spreadsheet's sheet."""

from pathlib import Path

from jarwatch_logs.apcupsd import as_apcupsd
from jarwatch_logs.column_roles import find_column_roles
from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.pivot import widen
from jarwatch_logs.table import find_table
from jarwatch_logs.units import Quantity
from jarwatch_logs.upslog import StatusJoinedRows, as_upslog
from jarwatch_schemas.tabular import Rows, read_rows
from jarwatch_schemas.tabular.sheets import SheetRows
from jarwatch_schemas.tabular.text import TextRows

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def open_rows(path: Path, options: LogOptions, cells: int) -> Rows:
    """`cells` is the cells in a jar."""
    separator = _SEPARATOR_NAMES.get(options.separator or "", options.separator)
    rows = read_rows(path, encoding=options.encoding, separator=separator, sheet=options.sheet)
    if isinstance(rows, TextRows):
        known = as_upslog(rows, options, cells) or as_apcupsd(rows, options)
        return known or (StatusJoinedRows(rows) if StatusJoinedRows.fits(rows) else rows)
    if isinstance(rows, SheetRows) and options.sheet is None and len(rows.filled) > 1:
        return _sheet_with_log(rows, options)
    return rows


def _sheet_with_log(book: SheetRows, options: LogOptions) -> Rows:
    logs: list[str] = []
    refusals: list[tuple[bool, str]] = []
    for name in book.filled:
        has_voltage = False
        try:
            table = widen(find_table(book.sheet(name), []), [])
            has_voltage = any(each.quantity is Quantity.VOLTAGE for each in table.headings)
            find_column_roles(table, options, [])
        except LogError as error:
            refusals.append((has_voltage, f"in {name!r}, {error}"))
        else:
            logs.append(name)
    if len(logs) > 1:
        raise LogError(f"the sheets {_listed(logs)} each hold a log; choose one with --sheet")
    if not logs:
        _, likeliest = max(refusals, key=lambda refusal: refusal[0])
        raise LogError(
            f"none of the sheets {_listed(book.filled)} (--sheet) can be read as it is: {likeliest}"
        )
    rows = book.sheet(logs[0])
    rows.assumptions.append(
        f"The sheet is {logs[0]!r}, the only one of {_listed(book.filled)} with the columns of a "
        "log (--sheet)."
    )
    return rows


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))
