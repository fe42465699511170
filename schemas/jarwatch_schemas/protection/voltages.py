"""Which of a string's voltage readings to believe.

A real collapse shows in the jar and in the string's own measurement alike. A bad channel shows in
only one of them.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from statistics import median

from jarwatch_schemas.protection.leads import APART, CEILING, FLOOR, find_loose_leads, least_shift_v
from jarwatch_schemas.protection.reading import Finding, StringReading

# All in volts per cell.
_REVERSED = -2.5
_INFERRED_FLOOR = 1.0

_UNCALIBRATED = 0.015
"""How far a string and the sum of its jars may differ before their usual ratio is known."""
_DRIFT = 0.002
_LEARNING = 0.1


@dataclass(slots=True)
class Voltages:
    jar_v: list[float | None]
    best_v: list[float | None]
    string_v: float | None
    gain: float | None
    faults: list[Finding] = field(default_factory=list)
    lead_jump_v: float = 0.0


def check_voltages(
    name: str,
    jar_v: list[float | None],
    string_v: float | None,
    cells: int,
    previous: StringReading | None,
    *,
    rate_c: float | None,
) -> Voltages:
    """Check one string. `rate_c` is its discharge rate, or None if it is not discharging."""
    gain = previous.gain if previous else None
    series = cells * len(jar_v)
    usable_v = string_v if string_v is not None and FLOOR <= string_v / series <= CEILING else None
    result = Voltages(jar_v, jar_v, usable_v, gain)
    mending = previous is not None and previous.lead_jump_v
    if usable_v is not None and not mending and _all_is_well(result, usable_v, cells, rate_c):
        return result

    result.jar_v = [
        v if v is not None and _REVERSED <= v / cells <= CEILING else None for v in jar_v
    ]
    in_range, result.best_v = list(result.jar_v), list(result.jar_v)
    if usable_v is None:
        fitted = string_v is not None or (previous is not None and previous.gain is not None)
        if fitted:
            _blame_string(result, name, string_v)
    confirmed = _cross_check(result, name, cells, previous)
    if in_range == result.jar_v:
        _mend_leads(result, name, jar_v, cells, previous, rate_c)
    if not confirmed:
        for index, v in enumerate(result.jar_v):
            if v is not None and v < FLOOR * cells:
                result.jar_v[index] = result.best_v[index] = None
    _fill_gaps(result, name, jar_v, cells)
    return result


def _all_is_well(result: Voltages, string_v: float, cells: int, rate_c: float | None) -> bool:
    """The usual case, at the speed of the built-ins: all present, alike, and adding up."""
    jar_v: list[float] = result.jar_v  # type: ignore[assignment]
    try:
        total_v = sum(jar_v)
    except TypeError:
        return False
    alike_v = 2 * least_shift_v(cells, rate_c)
    spread_v = max(jar_v) - min(jar_v)
    if not (spread_v < alike_v and _agree(total_v, string_v, result.gain, cells)):
        return False
    if result.gain is None or spread_v < 2 * APART * cells:
        _learn_gain(result, string_v / total_v)
    return True


def _agree(total_v: float, string_v: float, gain: float | None, cells: int) -> bool:
    tolerance_v = APART * cells + string_v * (_DRIFT if gain else _UNCALIBRATED)
    return abs(total_v * (gain or 1.0) - string_v) <= tolerance_v


def _learn_gain(result: Voltages, ratio: float) -> None:
    """On a long string two honest converters can differ by more than a jar's whole knee."""
    if abs(ratio - 1) <= _UNCALIBRATED:
        gain = result.gain or ratio
        result.gain = gain + _LEARNING * (ratio - gain)


def _cross_check(result: Voltages, name: str, cells: int, previous: StringReading | None) -> bool:
    """Hold the jars against the string, and drop whichever is wrong. True if they agree."""
    known = [v for v in result.jar_v if v is not None]
    if result.string_v is None or len(known) < len(result.jar_v):
        return False
    string_v, total_v = result.string_v, sum(known)
    if _agree(total_v, string_v, result.gain, cells):
        if result.gain is None and total_v > 0:
            _learn_gain(result, string_v / total_v)
        return True
    expected_v = string_v / (result.gain or 1.0)
    if suspects := _suspects(known, expected_v, cells, previous):
        for index in suspects:
            result.jar_v[index] = result.best_v[index] = None
    elif total_v > 0 and abs(string_v / total_v - 1) <= _UNCALIBRATED:
        _learn_gain(result, string_v / total_v)
    else:
        _blame_string(result, name, string_v)
    return False


def _suspects(
    jar_v: Sequence[float], string_v: float, cells: int, previous: StringReading | None
) -> list[int]:
    """The jars whose being wrong would explain why the sum misses the string's voltage."""
    miss_v = sum(jar_v) - string_v

    def unexplained_v(errors_v: dict[int, float]) -> float:
        return abs(miss_v - sum(errors_v.values()))

    best = min(_explanations(jar_v, string_v, cells, previous), key=unexplained_v)
    return list(best) if unexplained_v(best) < 0.5 * abs(miss_v) else []


def _explanations(
    jar_v: Sequence[float], string_v: float, cells: int, previous: StringReading | None
) -> Iterator[dict[int, float]]:
    """Sets of jars that may be misread, each jar with its error."""
    share_v = string_v / len(jar_v)

    def off(normal_v: Iterable[float]) -> dict[int, float]:
        errors_v = enumerate(v - normal for v, normal in zip(jar_v, normal_v, strict=False))
        return {index: error_v for index, error_v in errors_v if abs(error_v) > APART * cells}

    yield {index: v - share_v for index, v in enumerate(jar_v) if v < FLOOR * cells}
    before_v = [v for v in previous.best_v if v is not None] if previous else []
    if len(before_v) == len(jar_v):
        # Whichever side jumped is the one at fault.
        shift_v = share_v - sum(before_v) / len(jar_v)
        if abs(shift_v) < abs(sum(jar_v) - sum(before_v)) / len(jar_v) / 2:
            yield off(v + shift_v for v in before_v)
    elif len(jar_v) == 1 and jar_v[0] < string_v:
        yield off([string_v])  # Two witnesses and no past: believe the one that does not trip.
    if len(jar_v) > 1:
        peers_v = median(jar_v) if len(jar_v) > 2 else min(jar_v, key=lambda v: abs(v - share_v))
        apart = off(repeat(peers_v))
        yield from ({index: error_v} for index, error_v in apart.items())
        yield {index: error_v for index, error_v in apart.items() if error_v > 0}
        yield {index: error_v for index, error_v in apart.items() if error_v < 0}


def _blame_string(result: Voltages, name: str, string_v: float | None) -> None:
    result.string_v = None
    reads = "has no voltage reading" if string_v is None else f"reads {string_v:.4g} V"
    result.faults.append(Finding("string_sensor", f"String {name} {reads}", name))


def _mend_leads(
    result: Voltages,
    name: str,
    raw_v: Sequence[float | None],
    cells: int,
    previous: StringReading | None,
    rate_c: float | None,
) -> None:
    """A loose lead leaves its pair's sum true, so the pair stays protected through that."""
    for lead in find_loose_leads(raw_v, cells, previous, rate_c):
        pair = slice(lead.first, lead.first + 2)
        result.jar_v[pair], result.best_v[pair] = (None, None), lead.true_v
        result.lead_jump_v = lead.jump_v
        first, (first_v, second_v) = lead.first + 1, raw_v[pair]
        message = (
            f"Jars {first} and {first + 1} of string {name} read {first_v:.2f} and "
            f"{second_v:.2f} V: the lead between them looks loose"
        )
        result.faults.append(Finding("sense_wiring", message, name, first))


def _fill_gaps(result: Voltages, name: str, raw_v: Sequence[float | None], cells: int) -> None:
    """Report the jars that have no value, and give them what the string has left over."""
    gaps = [index for index, v in enumerate(result.best_v) if v is None]
    if not gaps:
        return
    first, raw = gaps[0] + 1, raw_v[gaps[0]]
    message = f"Jar {first} of string {name} " + (
        "has no reading" if raw is None else f"reads {raw:.4g} V, which cannot be believed"
    )
    if len(gaps) > 1:
        message += f" ({len(gaps)} jars in all)"
    result.faults.append(Finding("jar_sensor", message, name, first))
    if result.string_v is None:
        return
    rest_v = result.string_v / (result.gain or 1.0) - sum(filter(None, result.best_v))
    if _INFERRED_FLOOR <= rest_v / len(gaps) / cells <= CEILING:
        for index in gaps:
            result.best_v[index] = rest_v / len(gaps)
