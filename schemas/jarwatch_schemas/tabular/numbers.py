"""Numbers as they are typed: either decimal mark, grouped digits, a unit after them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from jarwatch_schemas.tabular.base import Cell, TableError

DecimalMark = Literal[".", ","]

_MISSING = re.compile(
    r"|[-–—?*._]+|[-+]?(nan|inf|infinity)|n[/.]?a\.?|<na>|nat|null|none|nil|missing|unknown"
    r"|undefined|unavailable|no data|err|error|ol|\\n|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"([-+]?[.,]?\d(?:[\d.,' ]*[\d.,])?(?:[eE][-+]?\d+)?) ?([^\d\s.,:+-]{0,6})")
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "’": "'"})
_GROUPS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _spelling(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?")


_SPELLINGS: dict[DecimalMark, re.Pattern[str]] = {
    ".": _spelling(".", ","),
    ",": _spelling(",", "."),
}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or one of the usual ways to write that there is no value."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def split_unit(text: str) -> tuple[str, str] | None:
    """`12,6 V` as `12,6` and `V`; None if the text is not a number with or without a unit."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_SIGNS).strip()
    text = text.removeprefix("'").removeprefix("=").strip('"')  # how spreadsheets protect text
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _QUANTITY.fullmatch(text) if len(text) < 64 else None
    return (match[1], match[2]) if match else None


def parse_number(cell: Cell, decimal: DecimalMark = ".") -> float | None:
    """The cell's value, or None if it is missing. Anything else, a unit too, is a TableError."""
    if not isinstance(cell, str):
        return cell
    if is_missing(cell):
        return None
    digits, unit = split_unit(cell) or ("", "")
    if not unit and _SPELLINGS[decimal].fullmatch(digits):
        value = float(digits.translate(_TO_PYTHON[decimal]))
        if math.isfinite(value):
            return value
    other_mark = not unit and any(each.fullmatch(digits) for each in _SPELLINGS.values())
    if other_mark and not _SPELLINGS[decimal].fullmatch(digits):
        raise TableError(f"{cell!r} is not a number with {decimal!r} as decimal mark", "decimal")
    raise TableError(f"{cell[:40]!r} is not a number")


def proven_mark(cells: Iterable[Cell]) -> DecimalMark | None:
    """The mark of most of the cells that can be read only one way; None if there is none."""
    votes = dict.fromkeys(_SPELLINGS, 0)
    for digits in _digits(cells):
        fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(digits)]
        if len(fits) == 1:
            votes[fits[0]] += 1
    if not any(votes.values()):
        return None
    return "," if votes[","] > votes["."] else "."


def decimal_mark(cells: Iterable[Cell], separator: str | None = None) -> DecimalMark:
    """Find the decimal mark of a column or a whole table. Cells without a number are ignored.

    `1,234` can be read both ways. Files use semicolons when the comma is their decimal mark, so
    there it is a decimal. Elsewhere it is refused.
    """
    cells = list(cells)
    if mark := proven_mark(cells):
        return mark
    doubtful = [digits for digits in _digits(cells) if _GROUPS_OR_DECIMALS.fullmatch(digits)]
    with_comma = next((digits for digits in doubtful if "," in digits), None)
    if with_comma is None:
        return "."
    if separator == ";":
        return ","
    raise TableError(f"the comma in {with_comma} may mark decimals or thousands", "decimal")


def _digits(cells: Iterable[Cell]) -> Iterable[str]:
    return (parts[0] for cell in cells if isinstance(cell, str) and (parts := split_unit(cell)))
