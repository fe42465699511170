"""Delimited text: finding its encoding and its separator, and streaming its cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from inspect import GEN_CLOSED, getgeneratorstate
from itertools import islice
from pathlib import Path
from typing import TextIO

from jarwatch_schemas.byte_order_mark import marked_encoding
from jarwatch_schemas.tabular.base import Cell, Row, Rows, TableError

SAMPLE_BYTES = 256 * 1024
SAMPLE_LINES = 400
MAX_LINE_CHARS = 1_000_000

# A comma may be a decimal mark and a space may be padding, so they are tried last.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]*$', re.IGNORECASE)
# Byte-order marks inside joined files, zero-width spaces, and the padding of a cut-off write.
_PADDING = " \t\r\n\xa0\u202f\u2009\u3000\ufeff\u200b\x00\x1a"


class TextRows(Rows):
    def __init__(self, path: Path, encoding: str | None, separator: str | None) -> None:
        super().__init__()
        self._path = path
        self._encoding = encoding or _detect_encoding(path)
        if not encoding and self._encoding != "utf-8":
            self.assumptions.append(f"The text is encoded as {self._encoding}.")
        if not encoding and not self._encoding.startswith("utf"):
            self.guessed_encoding = self._encoding
        with self._open() as file:
            sample = list(islice(self._lines(file), SAMPLE_LINES))
        declared = _DECLARED_SEPARATOR.match(sample[0]) if sample else None
        self._declares_separator = declared is not None
        self._delimiter = separator or (declared[1] if declared else _detect_separator(sample))
        if len(self._delimiter) != 1 or self._delimiter in '"\r\n':
            raise TableError(f"{self._delimiter!r} cannot separate cells", "separator")
        self.separator = self._delimiter
        if not separator and self._delimiter != ",":
            name = SEPARATORS.get(self._delimiter, repr(self._delimiter))
            self.assumptions.append(f"Cells are separated by {name}.")

    def __iter__(self) -> Iterator[Row]:
        size = max(self._path.stat().st_size, 1)
        with self._open() as file:
            lines = self._lines(file)
            reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
            line = 1
            try:
                for count, raw in enumerate(reader):
                    if reader.line_num > line:
                        self._refuse_open_quote(raw, line, getgeneratorstate(lines) == GEN_CLOSED)
                    if self._delimiter == " ":
                        raw = _with_units_rejoined(raw)
                    cells: list[Cell] = [cell.strip(_PADDING) for cell in raw]
                    if any(cells) and not (line == 1 and self._declares_separator):
                        yield Row(line, cells)
                    line = reader.line_num + 1
                    if count % 1024 == 0:
                        self.fraction_read = file.buffer.tell() / size
            except csv.Error:
                if reader.line_num > line:
                    raise TableError(f"line {line} opens a quote that is never closed") from None
                limit = csv.field_size_limit()
                raise TableError(f"line {line} has a cell of over {limit:,} characters") from None
        self.fraction_read = 1.0

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line that is not empty, trimmed but not split into cells, with its number."""
        size = max(self._path.stat().st_size, 1)
        with self._open() as file:
            for number, line in enumerate(self._lines(file), start=1):
                if number % 1024 == 0:
                    self.fraction_read = file.buffer.tell() / size
                if trimmed := line.strip(_PADDING):
                    yield number, trimmed

    def _refuse_open_quote(self, cells: list[str], line: int, ran_out: bool) -> None:
        """A cell may hold line breaks, but rows of figures in one mean an unclosed quote.

        So does a cell of several lines that ended only because the file `ran_out`.
        """
        gap = re.escape(self._delimiter)
        row_of_figures = re.compile(rf"[\r\n][^\r\n\d]*\d[^\r\n]*{gap} *[-+]?\d")
        if any(row_of_figures.search(cell[:2000]) for cell in cells):
            raise TableError(f"line {line} opens a quote that is not closed on that row")
        if ran_out and len(cells[-1].rstrip(_PADDING).splitlines()) > 1:
            raise TableError(f"line {line} opens a quote that is never closed")

    def _open(self) -> TextIO:
        try:
            return self._path.open(encoding=self._encoding, newline="")
        except LookupError:
            raise TableError(f"there is no encoding {self._encoding!r}", "encoding") from None

    def _lines(self, file: TextIO) -> Generator[str, None, None]:
        try:
            while line := file.readline(MAX_LINE_CHARS):
                if len(line) == MAX_LINE_CHARS:
                    raise TableError(
                        "a line is over a million characters long; this is not a table"
                    )
                yield line.lstrip("\ufeff\x00")
        except UnicodeError:
            raise TableError(f"the text is not valid {self._encoding}", "encoding") from None


def _with_units_rejoined(words: list[str]) -> list[str]:
    """Between spaces, `Voltage (V)` is still one cell."""
    cells = words[:1]
    for word in words[1:]:
        if word.startswith(("(", "[")) and cells[-1][:1].isalpha():
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _detect_encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(SAMPLE_BYTES)
    if encoding := marked_encoding(head):
        return encoding
    start = head[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if head.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise TableError("the file is compressed; unpack it first")
    controls = re.findall(rb"[\x00-\x08]", start.rstrip(b"\x00"))
    if head.startswith(b"%PDF") or len(controls) > len(start) / 50 + 1:
        raise TableError("this is neither text nor a spreadsheet; save the table as CSV or xlsx")
    foreign = _first_block_not_utf8(path)
    return "utf-8" if foreign is None else _legacy_encoding(foreign)


def _first_block_not_utf8(path: Path) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        while block := file.read(SAMPLE_BYTES):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                return block
    return None


def _legacy_encoding(block: bytes) -> str:
    """Detection needs whole words. A single ° or ä nearly always means a Western code page."""
    words = [line for line in block.splitlines() if re.search(rb"[\x80-\xff]{3}", line)]
    if words:
        from charset_normalizer import from_bytes

        usual = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "big5", "cp949"]
        if best := from_bytes(b"\n".join(words), cp_isolation=usual).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", block) else "cp1252"


def _detect_separator(lines: list[str]) -> str:
    """The first of `SEPARATORS` that gives nearly as many equally wide rows as the best one."""
    lines = [line for line in lines if line.strip()]
    scores = {separator: _rows_alike(lines, separator) for separator in SEPARATORS}
    best = max(scores.values())
    if best == 0:
        return ","
    return next(separator for separator, score in scores.items() if score >= 0.6 * best)


def _rows_alike(lines: Iterable[str], separator: str) -> int:
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return 0
    return max((count for width, count in widths.items() if width > 1), default=0)
