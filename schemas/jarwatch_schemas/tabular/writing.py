"""Write CSV whose text a spreadsheet never runs as a formula.

Text that begins with `=`, `+`, `-` or `@` gets an apostrophe in front. So does such text after a
semicolon, tab or line break, because a spreadsheet in another locale may start a new cell there.
Numbers are written as they are.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TextIO

_CELL_START = r"(^|[;\t\r\n])"
_FORMULA = r"""(?=[\s"']*[-=+@\uff0d\uff1d\uff0b\uff20])"""
_UNGUARDED = re.compile(_CELL_START + _FORMULA)
_GUARDED = re.compile(f"{_CELL_START}'{_FORMULA}")


def write_csv(file: TextIO, rows: Iterable[Sequence[object]]) -> int:
    """None is an empty cell. Returns the number of rows."""
    table, count = csv.writer(file), 0
    for row in rows:
        table.writerow([guarded(cell) if isinstance(cell, str) else cell for cell in row])
        count += 1
    return count


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    write_csv(text, rows)
    return text.getvalue()


def guarded(text: str) -> str:
    return _UNGUARDED.sub(r"\1'", text)


def unguarded(text: str) -> str:
    """The text that `guarded` was given."""
    return _GUARDED.sub(r"\1", text)
