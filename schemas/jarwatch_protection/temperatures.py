"""Decide which temperature probes are valid."""

from collections.abc import Sequence
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.messages import Frame


class Temperatures(NamedTuple):
    jar_c: Sequence[float | None]
    held_c: Sequence[float | None]
    median_c: float | None
    fault: Finding | None = None


def valid_c(temperature_c: float | None) -> float | None:
    if temperature_c is None or temperature_c == t.POWER_ON_C:
        return None
    return temperature_c if t.PROBE_RANGE_C[0] <= temperature_c <= t.PROBE_RANGE_C[1] else None


def check_ambient(frame: Frame, previous: Reading | None) -> float | None:
    """The room's temperature, unless the jars' probes or its own past contradict it."""
    if (ambient_c := valid_c(frame.ambient_c)) is None:
        return None
    if ambient_c > t.REFERENCE_C + t.UNDER_AMBIENT_C / 2:
        probes_c = [c for s in frame.strings for c in map(valid_c, s.jar_c) if c is not None]
        if len(probes_c) > 1 and max(probes_c) < ambient_c - t.UNDER_AMBIENT_C:
            return None
    if (
        previous
        and previous.hottest_c is not None
        and ambient_c < previous.hottest_c - t.SUDDEN_FALL_C
    ):
        has_probes = any(c is not None for string in previous.strings for c in string.held_c)
        return ambient_c if has_probes else None
    return ambient_c


def room_c(ambient_c: float | None, previous: Reading | None) -> float | None:
    """The charge temperature where no jar has a probe. A failed ambient probe never lowers it."""
    if ambient_c is not None or previous is None or previous.hottest_c is None:
        return ambient_c
    return max(previous.hottest_c, t.REFERENCE_C)


def check_temperatures(
    name: str,
    raw_c: list[float | None],
    ambient_c: float | None,
    held_before_c: Sequence[float | None] | None,
    dt_s: float = 0.0,
) -> Temperatures:
    """Check one string's probes. One that has never reported is not fitted, which is no fault."""
    floor_c = t.PROBE_RANGE_C[0]
    if ambient_c is not None:
        floor_c = max(floor_c, ambient_c - t.UNDER_AMBIENT_C)
    if held_before_c and held_before_c.count(None) == len(held_before_c) - 1:
        if ambient_c is not None:
            held_before_c = _cooled(held_before_c, raw_c, ambient_c, dt_s)
        floor_c = max(floor_c, sum(filter(None, held_before_c)) - t.SUDDEN_FALL_C)
    if None not in raw_c:
        every_c: list[float] = sorted(raw_c)  # type: ignore[arg-type]
        # The sum is there to catch NaN, which sorts anywhere.
        if every_c[0] >= floor_c and every_c[-1] < t.POWER_ON_C and sum(every_c) < 1e9:
            return Temperatures(raw_c, raw_c, every_c[len(every_c) // 2])

    jar_c: list[float | None] = []
    held_c: list[float | None] = []
    fault = None
    for index, raw in enumerate(raw_c):
        before_c = held_before_c[index] if held_before_c else None
        value_c = valid_c(raw)
        if value_c is not None and value_c < floor_c:
            value_c = None
        jar_c.append(value_c)
        if value_c is None and (raw is not None or before_c is not None):
            reads = "has no reading" if raw is None else f"reads {raw:.4g} °C"
            message = f"The probe on jar {index + 1} of string {name} {reads}"
            fault = fault or Finding("temperature_sensor", message, name, index + 1)
            value_c = (
                max(t.REFERENCE_C, ambient_c or t.REFERENCE_C) if before_c is None else before_c
            )
        held_c.append(value_c)
    known_c = [c for c in held_c if c is not None]
    good_c = sorted([c for c in jar_c if c is not None] or known_c)
    return Temperatures(jar_c, held_c, good_c[len(good_c) // 2] if good_c else None, fault)


def _cooled(
    held_c: Sequence[float | None], raw_c: Sequence[float | None], ambient_c: float, dt_s: float
) -> list[float | None]:
    """A lone probe that fell suddenly may be right again, if the room's probe agrees with it.

    Its old value then cools as slowly as a jar does, until the new one is possible.
    """
    cooling_c = t.COOLING_C_PER_S * min(dt_s, t.LONGEST_STEP_S)
    return [
        c - cooling_c
        if c is not None and raw is not None and abs(raw - ambient_c) <= t.LIKE_AMBIENT_C < c - raw
        else c
        for c, raw in zip(held_c, raw_c, strict=True)
    ]
