"""What every export takes: the range of time, and where to write."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

from jarwatch.atomic_write import is_same_file, replacing
from jarwatch.durations import parse_with_units
from jarwatch.errors import BadInputError, CommandError
from jarwatch_controller.history.rows import from_ms, to_ms

LATEST_MS = to_ms(datetime(2262, 1, 1))
"""The latest time that InfluxDB can store."""


def read_range(start: str | None, end: str | None) -> tuple[int, int]:
    start_ms = 0 if start is None else _read_time("--from", start)
    end_ms = LATEST_MS if end is None else _read_time("--to", end)
    if start_ms >= end_ms:
        raise BadInputError(
            f"--from, {iso_time(start_ms)}, must be before --to, {iso_time(end_ms)}"
        )
    return start_ms, end_ms


def _read_time(flag: str, text: str) -> int:
    now_ms, text = to_ms(datetime.now(UTC)), text.strip()
    if text == "now":
        time_ms = now_ms
    elif (ago_s := parse_with_units(text.removeprefix("-"))) is not None:
        time_ms = now_ms - round(1000 * ago_s)
    else:
        try:
            time_ms = to_ms(datetime.fromisoformat(text))
        except ValueError:
            forms = "2026-03-01, 2026-03-01T10:00+01:00, or 90m, 2h or 7d for that long ago"
            raise BadInputError(f"{flag} {text[:40]!r} is not a time; write {forms}") from None
    return min(max(time_ms, 0), LATEST_MS)


def iso_time(time_ms: int) -> str:
    return f"{from_ms(time_ms):%Y-%m-%dT%H:%M:%SZ}"


@contextmanager
def destination(path: Path | None, inputs: Sequence[Path]) -> Iterator[TextIO]:
    """The file at `path`, which must be none of `inputs`; or the standard output."""
    if path is None:
        try:
            yield sys.stdout
        except BrokenPipeError:
            raise  # A reader such as `head` closed the pipe. That needs no message.
        except OSError as error:
            raise CommandError(f"cannot finish the output: {error.strerror}") from None
    elif any(is_same_file(path, other) for other in inputs):
        raise BadInputError(
            f"--output {path} is refused: it would overwrite what is being read. Choose another "
            "name."
        )
    else:
        with replacing(path) as file:
            yield file
