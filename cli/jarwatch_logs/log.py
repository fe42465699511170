"""The log reader's result: readings in time order, in the same units as a frame."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import repeat
from typing import Any

import numpy as np

from jarwatch_logs.column_parsers import Floats
from jarwatch_schemas.messages import Frame

_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class StringLog:
    """One string's columns. NaN is a missing reading, and None a quantity that was not logged."""

    id: str
    current_a: Floats
    voltage_v: Floats | None
    jar_v: Floats
    """A column for each jar. If only the string was logged, each jar gets an equal share of it."""
    jar_c: Floats | None


@dataclass(frozen=True)
class Log:
    """Owns a log's readings as arrays with one row per time, and turns them into frames."""

    elapsed_s: Floats
    """Since the first reading."""
    start: datetime | None
    """None if the log has no dates."""
    zoned: bool
    """False if the dates have no time zone. `start` is then the time as written, labelled as UTC.
    """
    strings: list[StringLog]
    jars_measured: bool
    ambient_c: Floats | None
    mains: Floats | None
    assumptions: list[str]
    current_logged: bool = True
    """False if the current comes from --load-a or from the UPS's load."""
    current_estimated: bool = False
    """The current is calculated from the UPS's load. It is too uncertain to measure a jar with."""

    def __len__(self) -> int:
        return len(self.elapsed_s)

    @property
    def jars(self) -> int:
        return int(self.strings[0].jar_v.shape[1])

    def time_at(self, elapsed_s: float) -> datetime | None:
        return self.start + timedelta(seconds=elapsed_s) if self.start else None

    def moment(self, elapsed_s: float) -> str:
        """The date and time if the log has them, else the time since its start."""
        if time := self.time_at(elapsed_s):
            return f"{time:%Y-%m-%d %H:%M:%S}"
        minutes, seconds = divmod(round(elapsed_s), 60)
        return f"+{minutes // 60}:{minutes % 60:02}:{seconds:02}"

    def as_written(self, time: datetime | None) -> datetime | None:
        """Remove the UTC label from a frame's time, if the log has no time zone."""
        return time if self.zoned or time is None else time.replace(tzinfo=None)

    def frames(self) -> Iterator[Frame]:
        """The frames that an edge would have sent, made as they are asked for."""
        strings = zip(*map(_string_fields, self.strings), strict=True)
        rows = zip(_cells(self.elapsed_s), strings, _cells(self.ambient_c), _cells(self.mains))  # noqa: B905
        for seq, (elapsed_s, sent, ambient_c, mains) in enumerate(rows):
            # One validation of the whole frame costs less than one for each of its models.
            yield Frame.model_validate(
                {
                    "boot_id": "log",
                    "seq": seq,
                    "uptime_s": elapsed_s,
                    "time": self.time_at(elapsed_s),
                    "mains": mains,
                    "ambient_c": ambient_c,
                    "strings": list(sent),
                    "faults": {},
                }
            )


def as_name(label: str) -> str:
    """Turn a label from a file into a valid name for a string or a cabinet."""
    return re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-")[:60] or "a"


def _string_fields(string: StringLog) -> Iterator[dict[str, Any]]:
    """The fields of each row's `StringFrame`."""
    columns = (string.current_a, string.voltage_v, string.jar_v, string.jar_c)
    for current_a, voltage_v, jar_v, jar_c in zip(*map(_cells, columns), strict=False):
        yield {
            "id": string.id,
            "current_a": current_a,
            "voltage_v": voltage_v,
            "jar_v": jar_v,
            "jar_c": jar_c,
        }


def _cells(column: Floats | None) -> Iterator[Any]:
    """A column's rows as Python values with None for NaN, a block at a time to spare memory."""
    if column is None:
        yield from repeat(None)
        return
    for start in range(0, len(column), _BLOCK_ROWS):
        block = column[start : start + _BLOCK_ROWS]
        cells = block.astype(object)
        cells[np.isnan(block)] = None
        yield from cells.tolist()
