"""Parse one cell that holds a date, a clock time, a duration or a time zone."""

import re
import unicodedata
from datetime import date
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from jarwatch_logs.options import DateOrder
from jarwatch_logs.table import as_text, is_number
from jarwatch_schemas.tabular import Cell

DAY_S = 86_400
EXCEL_EPOCH_DAYS = 25_569
"""A spreadsheet's serial number for 1 January 1970."""
_EPOCH = date(1970, 1, 1).toordinal()

_AFTER_CLOCK = (
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?"
    r"\s*(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?(?![-\d])|z\b|utc\b"
    # A zone's name ends in T. So do some months, and a date may follow the clock.
    r"|(?!(?:oct|okt|ott|out|sept?|set|mrt|aout)\b)[a-z]{1,3}t\b)?"
)
_CLOCKS = [
    re.compile(pattern + _AFTER_CLOCK)
    for pattern in (
        r"(?<!\d)(?P<h>\d{1,6}):(?P<m>\d\d?)(?::(?P<s>\d\d?))?(?:[.,:](?P<part>\d+))?",
        r"(?:(?<=\d[ t_])|^(?=\d\d?h\d\d$))(?P<h>\d\d?)[-.h](?P<m>\d\d)"
        r"(?:[-.](?P<s>\d\d)(?:[.,](?P<part>\d+))?)?(?![-.\d])",
        r"(?<=\d{8}[ t_-])(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d)?(?:[.,](?P<part>\d+))?",
    )
]
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):([0-5]\d):([0-5]\d)(\.\d{1,9})?(Z|[-+]\d\d:\d\d)?",
    re.ASCII,
)
"""The most common form. It is tried first, because the search for the others is slow."""
_DATE_OF_DIGITS = re.compile(r"\d+\. ?\d\d?\. ?\d|\d{8} \d{4}")
_DAYS = re.compile(r"(\d{1,4}) ?(?:d|days?|\.),?")
_DURATION = re.compile(
    r"(?:p?t)?(?:(\d+) ?d ?)?(?:(\d+) ?h ?)?(?:(\d+) ?m(?:in)? ?)?(?:(\d+(?:\.\d+)?) ?s)?"
)
_ZONES_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2,
    "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8,
    "pdt": -7, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip
# How the names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    re.compile(rf"\b(?:{names})")
    for names in (
        *("jan|ene|gen", "feb|fev", "mar|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei"),
        *("jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out"),
        *("nov", "dec|dez|dic"),
    )
]


class TimeFormat(Enum):
    NUMBER = auto()
    CLOCK = auto()
    """A time of day or a duration."""
    DATE = auto()
    DATE_AND_CLOCK = auto()
    """A date with its time of day."""


class TimeParts(NamedTuple):
    date_text: str
    """Not parsed yet, because all the log's dates are needed to tell the day from the month."""
    clock_s: float | None
    utc_offset_s: float | None = None


def time_format_of(cell: Cell) -> TimeFormat | None:
    if is_number(cell) and not _DATE_OF_DIGITS.match(str(cell)):
        return TimeFormat.NUMBER
    try:
        parts = split_time(str(cell))
    except ValueError:
        return None
    if not parts.date_text:
        return TimeFormat.CLOCK
    if not any(day_number(parts.date_text, order) is not None for order in DateOrder):
        return None
    return TimeFormat.DATE if parts.clock_s is None else TimeFormat.DATE_AND_CLOCK


def is_packed_date(cells: list[Cell]) -> bool:
    """Whether a column holds dates as YYYYMMDD."""
    return _mostly(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d", [as_text(cell) for cell in cells])


def is_packed_clock(cells: list[Cell]) -> bool:
    """Whether a column holds times of day as hhmmss. A spreadsheet drops their leading zeros."""
    texts = [as_text(cell) for cell in cells]
    padded = [text.zfill(6) for text in texts]
    return any(len(text) > 4 for text in texts) and _mostly(r"[0-2]\d([0-5]\d){2}", padded)


def _mostly(pattern: str, texts: list[str]) -> bool:
    return sum(re.fullmatch(pattern, text) is not None for text in texts) > 0.9 * len(texts)


def split_time(text: str, *, minutes_first: bool = False) -> TimeParts:
    """Split a cell into date, clock and zone. `minutes_first` reads `12:30` as 12½ minutes."""
    if iso := _ISO.fullmatch(text):
        day, hours, minutes, seconds, part, zone = iso.groups()
        whole_s = int(hours) * 3600 + int(minutes) * 60 + int(seconds)
        return TimeParts(day, whole_s + float(part or 0), _offset_s(zone and zone.lower()))
    text = text[:100].lower()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    for pattern in _CLOCKS:
        if match := pattern.search(text):
            break
    else:
        if (span := _DURATION.fullmatch(text)) and any(span.groups()):
            scaled = zip(span.groups("0"), (DAY_S, 3600, 60, 1), strict=True)
            return TimeParts("", sum(float(count) * scale for count, scale in scaled))
        return TimeParts(text, None)
    rest = f"{text[: match.start()]} {text[match.end() :]}".strip(" t_,'[]")
    clock_s = _clock_s(match, minutes_first and not rest)
    if days := _DAYS.fullmatch(rest):
        return TimeParts("", int(days[1]) * DAY_S + clock_s)
    if rest and clock_s > DAY_S:
        raise ValueError("no such time of day")
    return TimeParts(rest, clock_s, _offset_s(match["zone"]))


def _clock_s(match: re.Match[str], minutes_first: bool) -> float:
    first, second, third, part, half = match.group("h", "m", "s", "part", "half")
    if int(second) > 59 or int(third or 0) > 60:
        raise ValueError("no such time")
    part_s = float(f"0.{part}") if part else 0.0
    if third is None and (part or minutes_first):
        return int(first) * 60 + int(second) + part_s
    hours = int(first) % 12 + 12 * (half == "p") if half and int(first) <= 12 else int(first)
    return hours * 3600 + int(second) * 60 + int(third or 0) + part_s


@lru_cache
def _offset_s(zone: str | None) -> float | None:
    if zone is None:
        return None
    if numeric := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return float(f"{numeric[1]}1") * (int(numeric[2]) * 3600 + int(numeric[3] or 0) * 60)
    return _ZONES_H[zone] * 3600.0 if zone in _ZONES_H else None


def day_number(text: str, order: DateOrder) -> int | None:
    """Days since 1970, or None if the text is no date. `order` counts only where it is needed."""
    text = unicodedata.normalize("NFKD", text).encode("ascii", "replace").decode()
    if serial := re.fullmatch(r"([2-7]\d{4})(?:[.,]0*)?", text):
        return int(serial[1]) - EXCEL_EPOCH_DAYS
    if packed := re.fullmatch(r"(\d{4})(\d\d)(\d\d)-?", text):
        text = "-".join(packed.groups())
    fields = _year_month_day(re.findall(r"\d+", text), _month_named(text.replace("?", "")), order)
    if fields is None:
        return None
    year, month, day = fields
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH if 1900 <= year < 2200 else None
    except (ValueError, OverflowError):
        return None


def _month_named(text: str) -> int | None:
    """The last month name in the text. Tuesday in French or Spanish also starts with `mar`."""
    text = re.sub(r"\d", " ", text)
    found = [(m.start(), n) for n, each in enumerate(_MONTHS, 1) for m in each.finditer(text)]
    return max(found)[1] if found else None


def _year_month_day(
    fields: list[str], month: int | None, order: DateOrder
) -> tuple[int, int, int] | None:
    year_leads = bool(fields) and len(fields[0]) == 4
    if month and len(fields) == 2:
        first, last = map(int, fields)
        year_leads |= order is DateOrder.YEAR_FIRST and len(fields[1]) < 4
        return (first, month, last) if year_leads else (last, month, first)
    if len(fields) != 3:
        return None
    first, second, last = map(int, fields)
    if year_leads:
        return first, second, last
    if order is DateOrder.YEAR_FIRST:
        return (first, second, last) if len(fields[2]) < 4 else None
    return (last, second, first) if order is DateOrder.DAY_FIRST else (last, first, second)
