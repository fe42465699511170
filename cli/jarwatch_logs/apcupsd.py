"""Read what apcupsd writes: DATA records in the system log, and status reports one after another.

With `DATATIME` set, apcupsd logs one record of twelve numbers at that interval. Their order is that
of `log_data` in its source. A status report is the `NAME : value` lines that `apcaccess` prints.
"""

import re
from collections.abc import Iterator
from datetime import date
from itertools import islice

from jarwatch_logs.lines import FIRST_LINES, LineRows
from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.time_formats import DAY_S
from jarwatch_schemas.tabular import Cell, Row, Rows
from jarwatch_schemas.tabular.text import TextRows

_DATA_FIELDS = [
    *("input.voltage.minimum", "input.voltage.maximum", "output.voltage", "battery.voltage"),
    *("input.frequency", "ups.load", "ups.temperature", "ambient.temperature"),
    *("ambient.humidity.percent", "input.voltage", "battery.charge", "toggle"),
]
_TEMPERATURES = (6, 7)
"""apcupsd writes zero for a sensor that the UPS does not have."""
_REPORT_FIELDS = {
    "DATE": "time",
    "STATUS": "ups.status",
    "BATTV": "battery.voltage",
    "LOADPCT": "ups.load",
    "LINEV": "input.voltage",
    "ITEMP": "ups.temperature",
    "NOMPOWER": "ups.realpower.nominal",
}

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_NO_YEAR = re.compile(rf"({'|'.join(_MONTHS)}) +(\d\d?) (\d\d):(\d\d):(\d\d(?:\.\d+)?)", re.I)
_STAMP = (
    rf"(?:<\d+>1? ?)?(?P<stamp>(?:\w{{3}} )?\w{{3}} +\d\d? [\d:]{{8}} \d{{4}}"
    rf"|(?i:{_NO_YEAR.pattern})"
    r"|\d{4}-\d\d-\d\d[T ][\d:.]+(?:Z| ?[-+]\d\d:?\d\d)?|\d{10}\.\d+)"
)
_ANY_SYSLOG = re.compile(rf"{_STAMP} +\S+ +(?:\S+ )?[\w./-]+(?:\[\d+\])?: ")
_SYSLOG = re.compile(
    rf"{_STAMP} +(?:(?P<host>\S+) +)?(?:\S+ +)?apcupsd(?:\[\d+\])?(?::| \S+ - -) +(?P<message>.*)"
)
_DATA = re.compile(r"(?:\d{3}\.\d,){3}\d+\.\d\d,(?:[-\d.]*,){5}\d{3}\.\d(?:,[\d.]+,[01])?")
_REPORT_LINE = re.compile(r"([A-Z][A-Z0-9 ]{1,8}?) *: (.*)")
_EVENT = re.compile(r"Running on UPS batteries|apcupsd .* startup succeeded|Mains returned")


def as_apcupsd(text: TextRows, options: LogOptions) -> Rows | None:
    """The file's rows if apcupsd wrote it, or else None."""
    first = [line for _, line in islice(text.lines(), FIRST_LINES)]
    if first and all(map(_DATA.fullmatch, first)) and not options.voltage_column:
        return _DataRows(text, options, None, several_hosts=False)
    is_syslog = any(_ANY_SYSLOG.match(line) or _SYSLOG.match(line) for line in first[:20])
    stamp, hosts, names, seen = None, set(), set(), False
    for line in (line for _, line in text.lines()) if is_syslog else first:
        match = _SYSLOG.match(line)
        message = match["message"] if match else line
        seen |= match is not None
        if match and _DATA.fullmatch(message):
            stamp = stamp or match["stamp"]
            hosts.add(match["host"])
        elif field := _REPORT_LINE.match(message):
            names.add(field[1])
    if stamp:
        return _DataRows(text, options, stamp, several_hosts=len(hosts) > 1)
    # A table may have one report above it as a title. Then most lines are not of a report.
    mostly_reports = 2 * sum(bool(_REPORT_LINE.match(line)) for line in first) > len(first)
    has_rows = sum(bool(re.match(r"\d.*[,;\t].*\d$", line)) for line in first) > 5
    if {"STATUS", "DATE"} <= names and (seen or (mostly_reports and not has_rows)):
        if "BATTV" not in names:
            raise LogError("these apcupsd reports have no BATTV: the UPS gives no battery voltage")
        return _ReportRows(text)
    if seen or (any(map(_EVENT.search, first)) and not has_rows):
        raise LogError(
            "this log has apcupsd's events, but no readings; set DATATIME in apcupsd.conf, and "
            "read the system log after the next outage"
        )
    return None


class _DataRows(LineRows):
    """DATA records. The time comes after the twelve fields, so that they keep their numbers."""

    def __init__(
        self, text: TextRows, options: LogOptions, stamp: str | None, *, several_hosts: bool
    ) -> None:
        no_year = bool(stamp and _NO_YEAR.fullmatch(stamp)) and options.year is None
        time = ["elapsed_s" if no_year else "time"] if stamp else []
        super().__init__(text, [*_DATA_FIELDS, *time, *["host"] * several_hosts])
        self._year = options.year
        self.assumptions.append("The log holds apcupsd's DATA records. Other lines are skipped.")
        if no_year and options.timezone:
            raise LogError("the log's dates have no year, and --timezone needs one; give --year")
        if no_year:
            self.assumptions.append(
                f"The dates have no year, so times are shown from the start, {stamp} (--year)."
            )

    def records(self) -> Iterator[Row]:
        calendar = _Calendar(self._year)
        for number, line in self._text.lines():
            match = _SYSLOG.match(line)
            if not _DATA.fullmatch(message := match["message"] if match else line):
                continue
            cells: list[Cell] = [*message.split(","), "", ""][: len(_DATA_FIELDS)]
            for place in _TEMPERATURES:
                cells[place] = cells[place] if str(cells[place]).strip("0.") else ""
            cells += [calendar.time(match["stamp"]), match["host"] or ""] if match else ["", ""]
            yield Row(number, cells[: len(self.headings)])


class _Calendar:
    """Follows the year through syslog's dates, which have none. The lines must be in order."""

    def __init__(self, year: int | None) -> None:
        self._first_year = year
        self._years = self._month = 0
        self._leap_years: set[int] = set()

    def time(self, stamp: str) -> Cell:
        """A date and time if the year is known. If not, seconds since the first 1 January."""
        if not (match := _NO_YEAR.fullmatch(stamp)):
            return stamp
        month, day = _MONTHS.index(match[1].title()) + 1, int(match[2])
        self._years += month < self._month - 1
        self._month = month
        if self._first_year:
            return f"{self._first_year + self._years}-{month:02}-{day:02} {stamp.split()[-1]}"
        if (month, day) == (2, 29):
            self._leap_years.add(self._years)
            day = 28
        days = (date(2001, month, 1) - date(2001, 1, 1)).days + day - 1
        days += 365 * self._years + len(self._leap_years)
        return days * DAY_S + int(match[3]) * 3600 + int(match[4]) * 60 + float(match[5])


class _ReportRows(LineRows):
    """One row for each status report."""

    def __init__(self, text: TextRows) -> None:
        super().__init__(text, list(_REPORT_FIELDS.values()))
        self.assumptions.append("The log holds apcupsd's status reports.")

    def records(self) -> Iterator[Row]:
        start, fields = 0, dict[str, str]()
        for number, line in self._text.lines():
            match = _SYSLOG.match(line)
            field = _REPORT_LINE.match(match["message"] if match else line)
            if not field or (name := field[1]) not in _REPORT_FIELDS:
                continue
            if name in fields:
                yield _report_row(start, fields)
                fields = {}
            start = start if fields else number
            fields[name] = field[2].strip()
        if fields:
            yield _report_row(start, fields)


def _report_row(line: int, fields: dict[str, str]) -> Row:
    """Drop the word after each number, such as `Volts`. Without contact, the numbers are old."""
    cells: list[Cell] = [fields.get("DATE", ""), fields.get("STATUS", "")]
    for name in list(_REPORT_FIELDS)[2:]:
        cells.append("" if "COMMLOST" in str(cells[1]) else fields.get(name, "").partition(" ")[0])
    return Row(line, cells)
