"""A reading as history keeps it: a row of 32-bit floats, with NaN for what is not known."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from math import nan
from struct import Struct, error
from typing import NamedTuple

from jarwatch_controller.battery.estimate import Estimate
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Ripple

# These orders are a stored format: to change one, add a migration in `database`.
CABINET_FIELDS = (
    "mains",
    "ambient_c",
    "soc_pct",
    "runtime_s",
    "cutoff_v_per_cell",
    "runtime_low_s",
    "on_battery",
    "voltage_v",
    "current_a",
    "temperature_c",
    "lowest_jar_v",
)
STRING_FIELDS = (
    "current_a",
    "voltage_v",
    "cutoff_v_per_cell",
    "ripple_voltage_rms_v",
    "ripple_current_rms_a",
    "ripple_frequency_hz",
)

DAY_MS = 86_400_000

_EPOCH = datetime.fromtimestamp(0, UTC)
_MILLISECOND = timedelta(milliseconds=1)
_NO_RIPPLE = Ripple()
_LARGEST = 1e30


class StringRow(NamedTuple):
    id: str
    current_a: float | None
    voltage_v: float | None
    jar_v: list[float | None]
    jar_c: list[float | None]


class Row(NamedTuple):
    """One reading of a cabinet, or the mean of several. What is not known is None."""

    time: datetime
    mains: bool | None
    """In a mean, whether mains was present all the time."""
    ambient_c: float | None
    soc_pct: float | None
    runtime_s: float | None
    cutoff_v_per_cell: float | None
    strings: list[StringRow]


class StringPlace(NamedTuple):
    """Where one string's values begin in a row."""

    id: str
    jars: int
    fields: int
    jar_v: int
    jar_c: int


class Layout:
    """The shape of one cabinet's rows. It is stored with them, so the strings may change."""

    def __init__(self, cabinet: str, strings: Mapping[str, int]) -> None:
        self.cabinet = cabinet
        self.strings = json.dumps(strings)
        self.id = int.from_bytes(hashlib.sha256(f"{cabinet}{self.strings}".encode()).digest()[:6])
        self.places: list[StringPlace] = []
        self.width = len(CABINET_FIELDS)
        for name, jars in strings.items():
            first_jar = self.width + len(STRING_FIELDS)
            self.places.append(StringPlace(name, jars, self.width, first_jar, first_jar + jars))
            self.width = first_jar + 2 * jars
        self._struct = Struct(f"<{self.width}f")

    def pack(self, reading: Reading, estimate: Estimate) -> bytes:
        """Only valid measurements are stored, never a value that was inferred or held."""
        values: list[float | None] = []
        cutoff_v, lowest_v = 0.0, None
        for string in reading.strings:
            ripple = string.ripple or _NO_RIPPLE
            head = (
                string.current_a,
                string.voltage_v,
                string.cutoff_v_per_cell,
                ripple.voltage_rms_v,
                ripple.current_rms_a,
                ripple.frequency_hz,
            )
            values += [nan if value is None else value for value in head]
            values += string.jar_v
            values += string.jar_c
            cutoff_v = max(cutoff_v, string.cutoff_v_per_cell)
            if string.lowest_v is not None and (lowest_v is None or string.lowest_v < lowest_v):
                lowest_v = string.lowest_v
        cabinet = (
            reading.mains,
            reading.ambient_c,
            estimate.soc_pct,
            estimate.runtime_s,
            cutoff_v,
            estimate.runtime_low_s,
            reading.on_battery,
            reading.voltage_v,
            reading.current_a,
            reading.measured_c,
            lowest_v,
        )
        values[:0] = [nan if value is None else value for value in cabinet]
        try:
            return self._struct.pack(*values)
        except (error, OverflowError):
            return self._struct.pack(*[nan if v is None or v > _LARGEST else v for v in values])

    def unpack(self, packed: bytes) -> tuple[float, ...]:
        return self._struct.unpack(packed)

    def fits(self, packed: object) -> bool:
        """False for a row that is damaged."""
        return isinstance(packed, bytes) and len(packed) == self._struct.size

    def row(self, time_ms: int, values: Sequence[float]) -> Row:
        known = [value if value == value else None for value in values]
        strings = [
            StringRow(
                place.id,
                known[place.fields],
                known[place.fields + 1],
                known[place.jar_v : place.jar_c],
                known[place.jar_c : place.jar_c + place.jars],
            )
            for place in self.places
        ]
        mains, ambient_c, soc_pct, runtime_s, cutoff_v = known[:5]
        throughout = None if mains is None else mains == 1
        return Row(from_ms(time_ms), throughout, ambient_c, soc_pct, runtime_s, cutoff_v, strings)


@lru_cache(maxsize=4096)
def stored_layout(cabinet: str, strings: str) -> Layout:
    return Layout(cabinet, json.loads(strings))


def to_ms(time: datetime) -> int:
    """Milliseconds since 1970. A time without a zone is taken as UTC."""
    return ((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH) // _MILLISECOND


def from_ms(time_ms: int) -> datetime:
    return _EPOCH + time_ms * _MILLISECOND
