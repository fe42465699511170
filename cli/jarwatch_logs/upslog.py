"""Read the lines of NUT's `upslog`. The formats are those of its manual page, upslog(8).

upslog writes no headings. The default format is known, and `--upslog-format` describes any other.
It writes `NA` for a variable that the UPS does not have.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import dropwhile, islice

import numpy as np

from jarwatch_logs import plausibility
from jarwatch_logs.column_parsers import numbers_in
from jarwatch_logs.headings import read_heading
from jarwatch_logs.lines import FIRST_LINES, LineRows
from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.status_words import NUT_WORDS
from jarwatch_logs.units import Quantity
from jarwatch_schemas.tabular import Cell, Row, Rows
from jarwatch_schemas.tabular.text import TextRows

SUGGESTED_FORMAT = (
    "%TIME @Y@m@d @H@M@S% %VAR battery.charge% %VAR input.voltage% %VAR ups.load% "
    "[%VAR ups.status%] %VAR ups.temperature% %VAR input.frequency% %VAR battery.voltage%"
)
"""The default format, and then the battery's voltage."""
_DEFAULT = [
    *("date", "time", "battery.charge", "input.voltage", "ups.load", "ups.status"),
    *("ups.temperature", "input.frequency"),
]
_MOST_JARS_GUESSED = 8
"""Without --jars, a higher voltage could be the UPS's output."""

_WORD = f"(?:{NUT_WORDS.replace(' ', '|')})"
_STATUS = re.compile(rf"{_WORD}(?: {_WORD})*")
_CELL = re.compile(rf"\[([^\]]*)\]|({_STATUS.pattern}(?!\S)|\S+)")
_LINE = re.compile(
    r"(?:(?P<ups>[^\d\s]\S*)\t)?(?P<cells>(?:\d{8} \d{6}|\d{4}-\d\d-\d\d[ T]\d\d:\S+|\d{10}) .*)"
)
_ESCAPE = re.compile(r"%(%|t(?!ime )|(?:TIME|VAR) [^%]+%|[A-Z]+%)", re.IGNORECASE)


def as_upslog(text: TextRows, options: LogOptions, cells: int) -> Rows | None:
    """The file's rows if upslog wrote it, or else None. `cells` is the cells in a jar."""
    if options.upslog_format:
        return _FormattedRows(text, options.upslog_format)
    lines = [line for _, line in islice(text.lines(), FIRST_LINES)]
    found = [_LINE.fullmatch(line) for line in lines]
    rows = [_cells(match["cells"]) for match in found if match]
    places = Counter(
        place for row in rows for place, cell in enumerate(row) if _STATUS.fullmatch(cell)
    )
    # On its standard output, upslog first prints a few lines about itself.
    after_title = list(dropwhile(lambda match: match is None, found))
    if 2 * len(rows) < len(after_title) or 2 * places.total() < len(rows) or not places:
        return None
    if any(_names_voltage(line) for line, match in zip(lines, found, strict=True) if not match):
        return None  # The user has added headings.
    width = Counter(map(len, rows)).most_common(1)[0][0]
    status = places.most_common(1)[0][0]
    if status >= width:
        return None
    rows = [row for row in rows if len(row) == width]
    headings = [""] * width
    headings[status] = "ups.status"
    if len(rows[0][0]) == 8:
        headings[:2] = _DEFAULT[:2]
    elif rows[0][0].isdecimal():
        headings[0] = "time"
    bracketed = any("[" in match["cells"] for match in found if match)
    if bracketed and headings[0] == "date" and status == 5 and width >= len(_DEFAULT):
        headings[: len(_DEFAULT)] = _DEFAULT
        return _default_rows(text, headings, options, cells)
    return _SpacedRows(text, headings)


def _names_voltage(line: str) -> bool:
    words = [word for word in line.split() if word[0].isalpha()]
    return len(words) > 2 and any(read_heading(0, w).quantity is Quantity.VOLTAGE for w in words)


def _cells(text: str) -> list[str]:
    return [bracketed or plain for bracketed, plain in _CELL.findall(text)]


def _default_rows(text: TextRows, headings: list[str], options: LogOptions, cells: int) -> Rows:
    """The default format, perhaps with more variables after it."""
    rows = _SpacedRows(text, headings)
    rows.assumptions.append("The log begins like upslog's default format (--upslog-format).")
    if len(headings) == len(_DEFAULT) and not options.voltage_column:
        raise LogError(
            "this is upslog's default format, which has no battery voltage; record a new log with "
            f"upslog -f '{SUGGESTED_FORMAT}'. If it is another format, give it with --upslog-format"
        )
    added = rows.numbers(range(len(_DEFAULT), len(headings)))
    if not (options.voltage_column or options.jar_columns):
        jars = [options.jars] if options.jars else range(1, _MOST_JARS_GUESSED + 1)
        fitting = [
            place
            for place, values in added.items()
            if any(plausibility.could_be_battery(values, cells * count) for count in jars)
        ]
        # A column that never changes may be the nominal voltage.
        fitting = [place for place in fitting if len(added[place]) > 1] or fitting
        if len(fitting) != 1:
            raise LogError(
                f"upslog does not name what follows its {len(_DEFAULT)} default columns, and "
                f"{'several' if fitting else 'none'} of those columns could be the battery's "
                "voltage; give upslog's -f format with --upslog-format, or the column's number "
                "with --voltage-column, and check --jars"
            )
        rows.name(fitting[0], "battery.voltage", "can be the battery's voltage")
    # A runtime of -1 means unknown. No other variable of a UPS is negative.
    negative = [place for place, values in added.items() if np.any((values < 0) & (values != -1))]
    if len(negative) == 1 and not options.current_column:
        rows.name(negative[0], "battery.current", "is negative at times, as a current is")
    return rows


class _SpacedRows(LineRows):
    """Cells between spaces. A status of several words, such as `[OB DISCHRG]`, is one cell."""

    def __init__(self, text: TextRows, headings: list[str]) -> None:
        self._width = len(headings)
        # `upslog -N` puts the UPS's name first. It goes last here, so the columns keep their
        # numbers.
        self._several = _several_upss(text)
        super().__init__(text, [*headings, "ups"] if self._several else headings)

    def records(self) -> Iterator[Row]:
        cut_short: int | None = None
        for number, line in self._text.lines():
            if not (match := _LINE.fullmatch(line)):
                continue
            cells: list[Cell] = [*_cells(match["cells"])]
            if len(cells) > self._width or (cut_short and len(cells) < self._width):
                raise LogError(
                    f"line {number} has {len(cells)} cells, and the first lines have "
                    f"{self._width}; split the file where its format changes, or give "
                    "--upslog-format"
                )
            # One short line is a write that the loss of power cut off. Its last number is wrong.
            cut_short = number if len(cells) < self._width else None
            if cut_short:
                self.assumptions.append(f"Left out: line {number}, which is cut short.")
            else:
                yield Row(number, [*cells, match["ups"] or ""] if self._several else cells)

    def numbers(self, places: range) -> dict[int, np.ndarray]:
        """The different numbers in each of these columns."""
        seen: dict[int, set[Cell]] = {place: set() for place in places}
        for row in self.records():
            for place, cells in seen.items():
                cells.add(row.cells[place])
        return {place: np.array(numbers_in(list(cells))) for place, cells in seen.items()}

    def name(self, place: int, heading: str, reason: str) -> None:
        self.headings[place] = heading
        self.assumptions.append(
            f"Column {place + 1} is taken as {heading}: of the added columns, only it {reason} "
            "(--upslog-format)."
        )


def _several_upss(text: TextRows) -> bool:
    matches = (_LINE.fullmatch(line) for _, line in islice(text.lines(), FIRST_LINES))
    return len({match["ups"] for match in matches if match}) > 1


class _FormattedRows(LineRows):
    """Lines that match the format that upslog was given with -f."""

    def __init__(self, text: TextRows, form: str) -> None:
        headings, pattern = [], ""
        for place, part in enumerate(_ESCAPE.split(form.strip())):
            kind, _, argument = part.removesuffix("%").partition(" ")
            if place % 2 == 0 or part in ("%", "t"):
                literal = "\t" if place % 2 and part == "t" else part
                pattern += re.escape(literal)
            elif kind.upper() == "TIME":
                headings.append("time" if re.search("@[HIMSTRXcs]", argument) else "date")
                # strftime pads some numbers with a space.
                pattern += "(" + " +".join([r"\S+?"] * len(argument.split())) + ")"
            elif argument == "ups.status":
                headings.append(argument)
                pattern += r"([A-Z ]*?)"
            else:
                names = {"ETIME": "time", "UPSHOST": "ups", "HOST": "logged by"}
                headings.append(argument or names.get(kind.upper(), kind))
                is_reading = re.search(r"voltage|current|load|power|charge|temperature", argument)
                pattern += r"([-+]?[\d.]+|NA)" if is_reading else "(.*?)"
        if len(headings) < 2:
            raise LogError(
                "--upslog-format takes the text that upslog was given with -f, such as "
                f"'{SUGGESTED_FORMAT}'"
            )
        super().__init__(text, headings)
        self._pattern = re.compile(pattern)

    def records(self) -> Iterator[Row]:
        matched = 0
        others: list[int] = []
        for number, line in self._text.lines():
            if len(line) < 1000 and (match := self._pattern.fullmatch(line)):
                matched += 1
                yield Row(number, [cell.strip() for cell in match.groups()])
            else:
                others.append(number)
            if len(others) > max(10, 0.1 * matched):
                break
        if len(others) > max(min(matched, 10), 0.1 * matched):
            raise LogError(f"line {others[0]} and others do not match --upslog-format; check it")
        if others:
            self.assumptions.append(
                f"Left out: {len(others)} line(s) that do not match --upslog-format, from line "
                f"{others[0]}."
            )


class StatusJoinedRows(Rows):
    """A table with headings and spaces between its cells, in which a status has several words."""

    def __init__(self, text: TextRows) -> None:
        super().__init__()
        self.assumptions, self.separator = text.assumptions, text.separator
        self._text = text

    @staticmethod
    def fits(text: TextRows) -> bool:
        rows = islice(text, FIRST_LINES) if text.separator == " " else ()
        return any(re.search(r"\b(OL|OB)\b", str(cell)) for row in rows for cell in row.cells)

    def __iter__(self) -> Iterator[Row]:
        for row in self._text:
            self.fraction_read = self._text.fraction_read
            line = " ".join(map(str, row.cells))
            if re.search(rf"\b{_WORD}\b", line) and re.search(r"\d", line):
                # Keep a quoted cell whole. But `NA [OL]` was joined only because it looks like a
                # heading and its unit.
                whole = [re.sub(r" (?!\[)", "\0", str(cell)) or "NA" for cell in row.cells]
                yield Row(row.line, [cell.replace("\0", " ") for cell in _cells(" ".join(whole))])
            else:
                yield row
