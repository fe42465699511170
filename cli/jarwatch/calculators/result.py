"""The sums behind `jarwatch calc`. Each gives its figures, and the lines that show them."""

from typing import Any, NamedTuple


class Result(NamedTuple):
    title: str
    figures: dict[str, Any]
    rows: list[tuple[str, ...]]
    remark: str = ""
