"""The base of the readers for logs that a UPS program writes as lines with no headings."""

from abc import abstractmethod
from collections.abc import Iterator

from jarwatch_schemas.tabular import Cell, Row, Rows
from jarwatch_schemas.tabular.text import TextRows

FIRST_LINES = 200
"""A format is recognised from this many lines."""


class LineRows(Rows):
    """Gives such a log as a table, with NUT's variable names as its headings."""

    def __init__(self, text: TextRows, headings: list[str]) -> None:
        super().__init__()
        self.headings = headings
        self._text = text

    @abstractmethod
    def records(self) -> Iterator[Row]:
        """The readings, each with a cell for every heading."""

    def __iter__(self) -> Iterator[Row]:
        headings: list[Cell] = [*self.headings]
        yield Row(0, headings)
        for row in self.records():
            self.fraction_read = self._text.fraction_read
            yield row
