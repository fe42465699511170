"""Convert a log's time column to seconds, from dates, clock times or numbers."""

import math
import re
from array import array
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from jarwatch_logs.column_parsers import Column, Floats
from jarwatch_logs.headings import Heading
from jarwatch_logs.options import DateOrder, LogError, LogOptions
from jarwatch_logs.table import as_text
from jarwatch_logs.time_formats import DAY_S, EXCEL_EPOCH_DAYS, day_number, split_time
from jarwatch_logs.time_zones import to_utc
from jarwatch_logs.units import Unit
from jarwatch_schemas.tabular import Cell, is_missing

_EPOCH_S = (6e8, 4.2e9)
"""1989 to 2103."""
_MAX_SPAN_S = 50 * 365 * DAY_S
_MAX_DATES = 40_000
_NO_DATE = -1


class Times(NamedTuple):
    seconds: Floats
    """For each row; NaN where it has no time."""
    dated: bool
    """The seconds count from 1970 in UTC."""
    unit_assumed: bool = False
    zoned: bool = True
    """False if the dates have no time zone, and are only treated as UTC."""


class TextTimeColumn(Column):
    """Parses a time column of text. Owns each row's clock time, date and offset from UTC."""

    def __init__(self, heading: Heading, sample: Sequence[Cell], unit: Unit | None) -> None:
        super().__init__(heading)
        short = [re.fullmatch(r"(\d+):\d\d([.,]\d+)?", str(cell)) for cell in sample]
        self._two_fields = bool(short) and sum(map(bool, short)) > len(short) / 2
        said = re.search(r"(h|m|min)\W?:\W?[ms]", heading.text.lower())
        self._unit_said = unit is not None or said is not None
        if unit and not said:
            self._minutes_first = unit.symbol == "min"
        elif said:
            self._minutes_first = said[1] != "h"
        else:
            self._minutes_first = any(each and (each[2] or int(each[1]) > 24) for each in short)
        self._dates: dict[str, int] = {}
        self._date_of_row = array("i")
        self._offsets_s = array("d")

    def parse(self, cell: Cell) -> float:
        self._date_of_row.append(_NO_DATE)
        self._offsets_s.append(math.nan)
        if is_missing(cell):
            return math.nan
        text, clock_s, offset_s = split_time(as_text(cell), minutes_first=self._minutes_first)
        if text:
            self._date_of_row[-1] = self._dates[text] if text in self._dates else self._add(text)
        if offset_s is not None:
            self._offsets_s[-1] = offset_s
        return clock_s or 0.0

    def _add(self, text: str) -> int:
        if len(self._dates) >= _MAX_DATES or all(day_number(text, o) is None for o in DateOrder):
            raise ValueError("no such date")
        return self._dates.setdefault(text, len(self._dates))

    def times(self, options: LogOptions, notes: list[str]) -> Times:
        clock_s = self.finish("--time-column", notes)
        if not self._two_fields or not self._minutes_first:
            _refuse_twelve_hours(clock_s)
        if not self._dates:
            return self._undated(clock_s, notes)
        dates = np.frombuffer(self._date_of_row, dtype=np.intc)
        # People write the date only when it changes.
        dates = dates[np.maximum.accumulate(np.where(dates >= 0, np.arange(len(dates)), 0))]
        local_s, dated = _resolve_dates(list(self._dates), dates, clock_s, options, notes)
        offsets_s = np.frombuffer(self._offsets_s)
        if "utc" in self.heading.words:
            offsets_s = np.nan_to_num(offsets_s)
        utc_s, zoned = to_utc(local_s, offsets_s, options.timezone, notes)
        return Times(utc_s, dated, zoned=zoned)

    def _undated(self, clock_s: Floats, notes: list[str]) -> Times:
        by_minutes = self._two_fields and self._minutes_first
        if self._two_fields and not self._unit_said:
            form = "minutes:seconds" if by_minutes else "hours:minutes"
            notes.append(f"Times are {form} (--time-unit h or min names the first field).")
        _unwrap_clock(clock_s, 3600 if by_minutes else DAY_S, notes)
        return Times(clock_s, dated=False, unit_assumed=self._two_fields and not self._unit_said)


def _unwrap_clock(clock_s: Floats, period_s: int, notes: list[str]) -> None:
    """Where a clock without dates returns to zero, add its period to later times, in place."""
    known = ~np.isnan(clock_s)
    if known.any() and clock_s[known].max() <= period_s:
        unwrapped_s = np.unwrap(clock_s[known], period=period_s)
        steps_s = np.diff(unwrapped_s)
        in_order = min(np.sum(steps_s < 0), np.sum(steps_s > 0)) <= 0.1 * len(steps_s)
        if in_order and np.ptp(unwrapped_s - clock_s[known]) > 1:
            notes.append(
                f"The clock runs on past {'midnight' if period_s == DAY_S else 'the hour'}."
            )
            clock_s[known] = unwrapped_s


def _refuse_twelve_hours(clock_s: Floats) -> None:
    hours = clock_s[~np.isnan(clock_s)] // 3600
    if np.all((hours >= 1) & (hours <= 12)) and np.any(np.abs(np.diff(hours)) == 11):
        raise LogError(
            "the clock goes from 12 to 1 with no AM or PM; save the times with them, or in 24 hours"
        )


def _resolve_dates(
    texts: list[str],
    date_of_row: np.ndarray,
    clock_s: Floats,
    options: LogOptions,
    notes: list[str],
) -> tuple[Floats, bool]:
    """Local seconds since 1970, and whether the dates themselves are certain."""
    readings: dict[tuple[int | None, ...], DateOrder] = {}
    for order in [options.date_order] if options.date_order else DateOrder:
        days = tuple(day_number(text, order) for text in texts)
        if None not in days:
            readings.setdefault(days, order)
    if not readings:
        order = options.date_order or DateOrder.DAY_FIRST
        odd = next(text for text in texts if day_number(text, order) is None)
        raise LogError(
            f"the date {odd!r} does not fit the order {order}, and no one order was found to fit "
            "them all; correct the dates, or check --date-order"
        )
    local_s = {
        order: np.array([*days, np.nan], dtype=float)[date_of_row] * DAY_S + clock_s
        for days, order in readings.items()
    }
    orders = _likely_orders(local_s, texts[0])
    if len(orders) > 1:
        doubt = f"{texts[0]!r} can be read as {' or '.join(orders)}"
        if len(texts) > 1:
            raise LogError(f"the date {doubt}, day or month first; say which with --date-order")
        notes.append(f"The date {doubt}, so times are shown from the start (--date-order).")
    elif not options.date_order and not re.search(r"^\d{4}|[a-z]{3}", texts[0]):
        notes.append(f"Dates such as {texts[0]!r} are in the order {orders[0]} (--date-order).")
    return local_s[orders[0]], len(orders) == 1


def _likely_orders(local_s: dict[DateOrder, Floats], example: str) -> list[DateOrder]:
    """The date orders that fit best. A wrong order makes time jump a month at midnight."""
    orders = list(local_s)
    if len(orders) > 1:
        gaps_s = {o: np.diff(np.sort(s[~np.isnan(s)])).max(initial=0) for o, s in local_s.items()}
        orders = [order for order in orders if gaps_s[order] < DAY_S] or orders
    if not re.fullmatch(r"\d\d-\d\d-\d\d", example):
        orders = [order for order in orders if order is not DateOrder.YEAR_FIRST] or orders
    if DateOrder.DAY_FIRST in orders and re.search(r"\d\. ?\d+\.", example):
        return [DateOrder.DAY_FIRST]  # Dates with dots have the day first.
    return orders


def join_time_cells(columns: Sequence[Sequence[Cell]]) -> Sequence[Cell]:
    """Join a time that is split over several columns, such as date and clock, into one text."""
    if len(columns) == 1:
        return columns[0]
    if len(columns) <= 3:
        return [_date_and_clock(*cells) for cells in zip(*columns, strict=True)]
    rows = ([as_text(cell) for cell in cells] for cells in zip(*columns, strict=True))
    return [f"{'-'.join(row[:3])} {':'.join(row[3:])}" for row in rows]


def _date_and_clock(date: Cell, clock: Cell, half: Cell = "") -> str:
    text = f"{as_text(clock)} {half}".strip()
    if not text:
        return ""
    if ":" not in text:
        if not re.fullmatch(r"0([.,]\d+)?", text):
            return f"{as_text(date)} {text}"
        minutes, seconds = divmod(round(float(text.replace(",", ".")) * DAY_S, 3), 60)
        text = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return f"{re.sub(r'[ T]0?0:00(:00)?$', '', as_text(date))} {text}"


def times_from_numbers(
    values: Floats, heading: Heading, unit: Unit | None, options: LogOptions, notes: list[str]
) -> Times:
    """Read numbers as Unix time, spreadsheet serial days, packed digits, or elapsed time."""
    known = values[~np.isnan(values)]
    typical = float(np.median(known)) if len(known) else 0.0
    earliest = float(np.percentile(known, 5)) if len(known) else 0.0
    for symbol, scale in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        fits = _EPOCH_S[0] < earliest * scale and typical * scale < _EPOCH_S[1]
        if fits and (unit is None or unit.symbol == symbol):
            notes.append(f"Times are {symbol} since 1970 (--time-unit).")
            return Times(values * scale, dated=True)
    if unit is None and 1.9e13 < typical < 2.2e13:
        notes.append("Times are packed as YYYYMMDDhhmmss.")
        local_s = np.fromiter(map(_unpack_s, values), float, len(values))
    elif 20_000 < earliest <= typical < 80_000 and _counts_days(known, heading, unit):
        notes.append("Times are a spreadsheet's serial days (--time-unit).")
        local_s = np.round((values - EXCEL_EPOCH_DAYS) * DAY_S, 3)
    elif unit is None and _is_packed_clock(known):
        notes.append("Times are packed as hhmmss (--time-unit).")
        _unwrap_clock(clock_s := _unpack_clock_s(values), DAY_S, notes)
        return Times(clock_s, dated=False)
    else:
        if unit is None:
            notes.append(f"{heading} names no unit and is taken as seconds (--time-unit).")
        return Times(values * (unit.scale if unit else 1.0), dated=False, unit_assumed=not unit)
    utc_s, zoned = to_utc(local_s, np.full(len(values), np.nan), options.timezone, notes)
    return Times(utc_s, dated=True, zoned=zoned)


def _counts_days(known: Floats, heading: Heading, unit: Unit | None) -> bool:
    if unit:
        return unit.symbol == "d"
    steps = np.diff(np.unique(known))
    return "date" in heading.words or (len(steps) > 0 and float(np.median(steps)) < 0.05)


def _is_packed_clock(known: Floats) -> bool:
    """Whether the numbers are hhmmss: they skip 60 to 99, and step more evenly as clock times."""
    if not np.all((known >= 0) & (known < 240_000) & (known % 100 < 60) & (known % 10_000 < 6000)):
        return False
    as_count, as_clock = (np.abs(np.diff(each, 2)) for each in (known, _unpack_clock_s(known)))
    return bool(np.sum(as_clock > 20) < np.sum(as_count > 20))


def _unpack_clock_s(packed: Floats) -> Floats:
    return packed // 10_000 * 3600 + packed // 100 % 100 * 60 + packed % 100


def _unpack_s(packed: float) -> float:
    try:
        return datetime.strptime(f"{packed:.0f}", "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan


def refuse_distant_times(times: Times, lines: np.ndarray) -> None:
    known_s = times.seconds[~np.isnan(times.seconds)]
    if not len(known_s):
        raise LogError("no row has a time that can be read; check --time-column")
    if np.ptp(known_s) > _MAX_SPAN_S or (times.dated and np.abs(known_s).max() > 1e10):
        stray = np.nanargmax(np.abs(times.seconds - np.median(known_s)))
        raise LogError(
            f"the time on line {lines[stray]} is decades from the others; correct or remove it, "
            "or check --time-unit"
        )
