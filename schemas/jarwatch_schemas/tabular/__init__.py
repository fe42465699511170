"""Tables as people save them: CSV, TSV and spreadsheets, in any usual encoding and locale.

rows = read_rows(path)
table = [row.cells for row in rows]
mark = decimal_mark((cell for cells in table for cell in cells), rows.separator)
parse_number(table[1][0], mark)
print(rows.assumptions)
"""

from pathlib import Path

from jarwatch_schemas.tabular.base import Cell, Row, Rows, TableError
from jarwatch_schemas.tabular.numbers import (
    DecimalMark,
    decimal_mark,
    is_missing,
    parse_number,
    proven_mark,
    split_unit,
)
from jarwatch_schemas.tabular.sheets import SheetRows, is_spreadsheet
from jarwatch_schemas.tabular.text import TextRows

__all__ = [
    "Cell",
    "DecimalMark",
    "Row",
    "Rows",
    "TableError",
    "decimal_mark",
    "is_missing",
    "parse_number",
    "proven_mark",
    "read_rows",
    "split_unit",
]


def read_rows(
    path: Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Rows:
    """Open a table, judging its format by its content. The arguments override what is detected."""
    try:
        if path.exists() and not path.is_file():
            raise TableError("this is not a regular file; save the table as one first")
        if is_spreadsheet(path):
            return SheetRows(path, sheet)
        return TextRows(path, encoding, separator)
    except OSError as error:
        raise TableError(f"cannot read the file: {error.strerror}") from None
