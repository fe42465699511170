"""What every calculator returns."""

from typing import Any, NamedTuple


class Result(NamedTuple):
    """`figures` is printed with --json. Otherwise `title`, `rows` and `remark` are printed."""

    title: str
    figures: dict[str, Any]
    rows: list[tuple[str, ...]]
    remark: str = ""
