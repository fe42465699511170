"""Which temperature probes to believe."""

from collections.abc import Sequence
from typing import NamedTuple

from jarwatch_protection.limits import REFERENCE_C
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.messages import Frame

_COLDEST_C = -35.0
"""An open thermistor and the error codes of digital probes (−127, −256) all read colder."""
_HOTTEST_C = 110.0
_POWER_ON_C = 85.0
"""What a DS18B20 reads before its first conversion."""
_UNDER_AMBIENT_C = 30.0
_SUDDEN_FALL_C = 20.0
"""A probe with no other beside it that falls by more than this at once has failed."""


class Temperatures(NamedTuple):
    jar_c: Sequence[float | None]
    held_c: Sequence[float | None]
    median_c: float | None
    hottest_c: float | None
    fault: Finding | None = None


def believable_c(temperature_c: float | None) -> float | None:
    if temperature_c is None or temperature_c == _POWER_ON_C:
        return None
    return temperature_c if _COLDEST_C <= temperature_c <= _HOTTEST_C else None


def check_ambient(frame: Frame, previous: Reading | None) -> float | None:
    """The room's temperature, unless the jars' probes or its own past speak against it."""
    if (ambient_c := believable_c(frame.ambient_c)) is None:
        return None
    if ambient_c > REFERENCE_C + _UNDER_AMBIENT_C / 2:
        probes_c = [c for s in frame.strings for c in map(believable_c, s.jar_c) if c is not None]
        if len(probes_c) > 1 and max(probes_c) < ambient_c - _UNDER_AMBIENT_C:
            return None
    if (
        previous
        and previous.hottest_c is not None
        and ambient_c < previous.hottest_c - _SUDDEN_FALL_C
    ):
        has_probes = any(c is not None for string in previous.strings for c in string.held_c)
        return ambient_c if has_probes else None
    return ambient_c


def check_temperatures(
    name: str,
    raw_c: list[float | None],
    ambient_c: float | None,
    held_before_c: Sequence[float | None] | None,
) -> Temperatures:
    """Check one string's probes. One that has never reported is not fitted, which is no fault."""
    floor_c = _COLDEST_C if ambient_c is None else max(_COLDEST_C, ambient_c - _UNDER_AMBIENT_C)
    if held_before_c and held_before_c.count(None) == len(held_before_c) - 1:
        floor_c = max(floor_c, sum(filter(None, held_before_c)) - _SUDDEN_FALL_C)
    if None not in raw_c:
        every_c: list[float] = sorted(raw_c)  # type: ignore[arg-type]
        # The sum is there to catch NaN, which sorts anywhere.
        if every_c[0] >= floor_c and every_c[-1] < _POWER_ON_C and sum(every_c) < 1e9:
            return Temperatures(raw_c, raw_c, every_c[len(every_c) // 2], every_c[-1])

    jar_c: list[float | None] = []
    held_c: list[float | None] = []
    fault = None
    for index, raw in enumerate(raw_c):
        before_c = held_before_c[index] if held_before_c else None
        value_c = believable_c(raw)
        if value_c is not None and value_c < floor_c:
            value_c = None
        jar_c.append(value_c)
        if value_c is None and (raw is not None or before_c is not None):
            reads = "has no reading" if raw is None else f"reads {raw:.4g} °C"
            message = f"The probe on jar {index + 1} of string {name} {reads}"
            fault = fault or Finding("temperature_sensor", message, name, index + 1)
            value_c = max(REFERENCE_C, ambient_c or REFERENCE_C) if before_c is None else before_c
        held_c.append(value_c)
    known_c = [c for c in held_c if c is not None]
    good_c = sorted([c for c in jar_c if c is not None] or known_c)
    hottest_c = max(known_c, default=None)
    return Temperatures(
        jar_c, held_c, good_c[len(good_c) // 2] if good_c else None, hottest_c, fault
    )
