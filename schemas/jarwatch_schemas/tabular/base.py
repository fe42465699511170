"""The types that text tables and spreadsheets share: cells, rows and the error."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

Cell = str | float
"""Trimmed text, or a number that a spreadsheet stored as one. Its dates become ISO 8601 text."""


class TableError(ValueError):
    """The table cannot be read without guessing. The text gives the cause, but not the path."""

    def __init__(self, message: str, option: str | None = None) -> None:
        super().__init__(message)
        self.option = option
        """The option that would fix it, if any: `encoding`, `separator`, `sheet` or `decimal`."""


class Row(NamedTuple):
    line: int
    """Counted from 1, as an editor or a spreadsheet shows it."""
    cells: list[Cell]


class Rows(ABC):
    """The rows that are not empty. Each iteration streams them from the top again."""

    def __init__(self) -> None:
        self.assumptions: list[str] = []
        """What was inferred and is not the plain default, as sentences for the user."""
        self.separator: str | None = None
        """None for a spreadsheet."""
        self.guessed_encoding: str | None = None
        """The code page that was assumed for text that is not Unicode."""
        self.fraction_read = 0.0

    @abstractmethod
    def __iter__(self) -> Iterator[Row]: ...
