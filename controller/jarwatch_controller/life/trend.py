"""A string's daily values: their names, their stored form, and the arrays that readers get.

A day is a date in UTC. Values are 32-bit floats, with NaN for what is not known.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float32]

_EPOCH = date(1970, 1, 1)
_STORED = np.dtype("<f4")


class Part(NamedTuple):
    """One of a day's two blobs. Each field is given with the decimals that are kept of it."""

    of_string: Mapping[str, int]
    of_jars: Mapping[str, int]

    def pack(self, jars: int, of_string: Mapping[str, Any], of_jars: Mapping[str, Any]) -> bytes:
        """A field that is left out, and a value that is None, are unknown."""
        return self.pack_days(1, jars, of_string, of_jars)[0]

    def pack_days(
        self, days: int, jars: int, of_string: Mapping[str, Any], of_jars: Mapping[str, Any]
    ) -> list[bytes]:
        """The same from arrays by day. Rounding lets a blob compress."""

        def rounded(values: Any, decimals: int) -> NDArray[np.float64]:
            return np.array(values, float).round(decimals)

        head = [
            np.broadcast_to(rounded(of_string.get(name), decimals), days)[:, None]
            for name, decimals in self.of_string.items()
        ]
        rest = [
            np.broadcast_to(rounded(of_jars.get(name), decimals), (days, jars))
            for name, decimals in self.of_jars.items()
        ]
        return [zlib.compress(day.tobytes()) for day in np.hstack([*head, *rest]).astype(_STORED)]

    def unpack(
        self, blobs: Sequence[bytes | None], jars: int
    ) -> tuple[dict[str, Values], dict[str, Values]]:
        """Arrays by day. A day with another number of jars is cut or padded to `jars`."""
        width, kinds = len(self.of_string), len(self.of_jars)
        head = np.full((len(blobs), width), np.nan, np.float32)
        rest = np.full((kinds, len(blobs), jars), np.nan, np.float32)
        for day, blob in enumerate(blobs):
            if blob is None:
                continue
            try:
                values = np.frombuffer(zlib.decompress(blob), _STORED)
                stored = values[width:].reshape(kinds, -1)[:, :jars]
                head[day], rest[:, day, : stored.shape[1]] = values[:width], stored
            except (zlib.error, ValueError):
                continue  # One damaged day must not hide the others.
        return (
            dict(zip(self.of_string, head.T, strict=True)),
            dict(zip(self.of_jars, rest, strict=True)),
        )


# These orders are a stored format: to change one, add a migration in `database`.
MEASURED = Part(
    {
        "ambient_c": 1,
        "ambient_min_c": 1,
        "ambient_max_c": 1,
        "float_voltage_v": 2,
        "float_current_a": 4,
        "ripple_voltage_rms_v": 4,
        "ripple_current_rms_a": 3,
    },
    {"float_voltage_v": 3, "temperature_c": 1, "temperature_max_c": 1},
)
"""From the day's readings."""

HEALTH = Part(
    {"resistance_scale_mohm": 4},
    {
        "resistance_mohm": 3,
        "resistance_rise_pct": 1,
        "monitor_mohm": 3,
        "link_mohm": 3,
        "capacity_pct": 1,
    },
)
"""From the day's last health report, under the report's names."""


class StoredDay(NamedTuple):
    day: int
    """Days since 1970."""
    measured: bytes | None
    health: bytes | None
    simulated: bool = False


class Trend(NamedTuple):
    """One string over the days that have a summary, oldest first."""

    string: str
    days: NDArray[np.datetime64]
    simulated: NDArray[np.bool_]
    """The days that the demo made up."""
    values: dict[str, Values]
    """The string's own fields, by day."""
    jars: dict[str, Values]
    """The jars' fields, by day and then by jar."""

    @classmethod
    def of(cls, string: str, jars: int, stored: Sequence[StoredDay]) -> "Trend":
        measured = MEASURED.unpack([each.measured for each in stored], jars)
        health = HEALTH.unpack([each.health for each in stored], jars)
        days = np.array([each.day for each in stored], "datetime64[D]")
        simulated = np.array([each.simulated for each in stored], bool)
        return cls(string, days, simulated, measured[0] | health[0], measured[1] | health[1])

    def by_day(self) -> Iterator[tuple[date, dict[str, Any], list[dict[str, Any]]]]:
        """Each day with the string's fields and each jar's, as plain numbers or None."""
        for index, day in enumerate(self.days.tolist()):
            values = {name: plain(column[index]) for name, column in self.values.items()}
            columns = [plain(column[index]) for column in self.jars.values()]
            jars = [dict(zip(self.jars, jar, strict=True)) for jar in zip(*columns, strict=True)]
            yield day, values, jars

    def on_one_scale(self) -> "Trend":
        """With every day's `resistance_mohm` on the scale of the last day.

        A cleaner load step gives the string a new scale. That changes every jar's milliohms,
        although no jar has changed. The scale also changes when the controller has lost its state,
        but then the milliohms do not jump with it, and the earlier days stay as they are.
        """
        scale, mohm = self.values["resistance_scale_mohm"], self.jars["resistance_mohm"].copy()
        known = np.flatnonzero((scale > 0) & (mohm > 0).any(axis=1))
        for index in np.flatnonzero(np.diff(scale[known])):
            before, after = known[index : index + 2]
            change = scale[after] / scale[before]
            jump = np.nanmedian(mohm[after]) / np.nanmedian(mohm[before])
            if abs(math.log(jump / change)) < abs(math.log(jump)):
                mohm[:after] *= change
        return self._replace(jars=self.jars | {"resistance_mohm": mohm.round(3)})


def plain(values: Values | np.float32) -> Any:
    """For JSON and CSV: nested lists, with None for NaN and no digits that were not stored."""

    def known(item: Any) -> Any:
        if isinstance(item, list):
            return [known(each) for each in item]
        return float(f"{item:.6g}") if math.isfinite(item) else None

    return known(values.tolist())


def to_day(day: date) -> int:
    return (day - _EPOCH).days


def from_day(day: int) -> date:
    return _EPOCH + timedelta(days=day)
