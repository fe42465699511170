"""Tables, progress bars and the formatting of numbers for a terminal."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from jarwatch_schemas.messages import Severity

SEVERITY_STYLES = {Severity.INFO: "", Severity.WARNING: "yellow", Severity.CRITICAL: "bold red"}
_INDENT = 2


def console(*, stderr: bool = False) -> Console:
    """A console with markup off, because headings and names come from users' files."""
    plain = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if isinstance(plain.file, io.TextIOWrapper):
        plain.file.reconfigure(errors="replace")  # A file on Windows may have no Ω.
    if not plain.is_terminal:
        plain.width = 200
    return plain


def grid(*justify: str) -> Table:
    table = Table.grid(padding=(0, 2))
    for each in justify:
        table.add_column(justify="right" if each == "right" else "left", overflow="fold")
    return table


def print_table(out: Console, table: Table) -> None:
    """Print a table, indented and without trailing spaces."""
    for line in out.render_lines(table, out.options.update(width=out.width - _INDENT), pad=False):
        text = Text.assemble(" " * _INDENT, *((each.text, each.style or "") for each in line))
        text.rstrip()
        out.print(text, soft_wrap=True)


def print_columns(rows: Sequence[Sequence[str | Text]], indent: int = _INDENT) -> None:
    """Print aligned columns. A row that is wider than the terminal is not cut or wrapped."""
    out = console()
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    for row in rows:
        line = Text(" " * indent)
        for cell, width in zip(row, widths, strict=False):
            line.append(cell).append(" " * (width - len(cell) + 2))
        line.rstrip()
        out.print(line, soft_wrap=True)


def print_under_headings(headings: Sequence[str], rows: Sequence[Sequence[str | Text]]) -> None:
    print_columns([[Text(heading, "bold") for heading in headings], *rows], indent=0)


@contextmanager
def progress(doing: str, under: Console | None = None) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, on a terminal only. Yields a function that takes the fraction done.

    The bar stays below anything that is printed on `under` meanwhile.
    """
    out = under if under and under.is_terminal and not under.quiet else console(stderr=True)
    if not out.is_terminal:
        yield lambda _: None
        return
    with Progress(console=out, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(doing, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)


def duration(seconds: float) -> str:
    whole = round(seconds)
    if whole < 60:
        return f"{whole} s"
    if whole < 3600:
        return f"{whole // 60} min {whole % 60:02} s"
    minutes = round(seconds / 60)
    if minutes < 48 * 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes // 1440} d {minutes % 1440 // 60} h"


def runtime(seconds: float) -> str:
    """An estimated runtime, rounded to one unit because it is not exact."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}" + "s" * (number != 1)
