"""Hold a string's jars against its own measurement.

A real collapse shows in both alike. A bad channel shows in only one of them.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from statistics import median
from typing import NamedTuple

from jarwatch_schemas.protection.leads import APART, FLOOR, NEVER_UNDER_LOAD
from jarwatch_schemas.protection.power import CHARGER_V_PER_CELL

_UNCALIBRATED = 0.015
"""How far a string and the sum of its jars may differ before their usual ratio is known."""
_DRIFT = 0.002
_LEARNING = 0.1
_REAL_LOAD_C = 0.02


class Verdict(NamedTuple):
    """With none of these set, the two differ a little and neither is to blame."""

    confirmed: bool = False
    wrong_jars: Sequence[int] = ()
    wrong_string: bool = False


class Past(NamedTuple):
    """The previous reading, where it had a figure for every jar."""

    jar_v: Sequence[float]
    string_believed: bool
    jars_believed: bool
    """Any of them."""


def agree(total_v: float, string_v: float, gain: float | None, cells: int) -> bool:
    tolerance_v = APART * cells + string_v * (_DRIFT if gain else _UNCALIBRATED)
    return abs(total_v * (gain or 1.0) - string_v) <= tolerance_v


def learn_gain(gain: float | None, string_v: float, total_v: float) -> float | None:
    """On a long string two honest converters can differ by more than a jar's whole knee."""
    if not _might_be_gain(string_v, total_v):
        return gain
    ratio = string_v / total_v
    return ratio if gain is None else gain + _LEARNING * (ratio - gain)


def cross_check(
    jar_v: Sequence[float],
    string_v: float,
    gain: float | None,
    cells: int,
    past: Past | None,
    rate_c: float | None,
) -> Verdict:
    """`rate_c` is the discharge rate, if there is one."""
    total_v, expected_v = sum(jar_v), string_v / (gain or 1.0)
    if gain is None and min(jar_v) < FLOOR * cells and len(jar_v) * _UNCALIBRATED > 0.5:
        return Verdict()  # A whole jar would hide in the tolerance, so this confirms nothing.
    if agree(total_v, string_v, gain, cells):
        # On a long string a jar's error can hide in the tolerance too, but it then matches exactly.
        exact = _suspects(jar_v, expected_v, cells, past, within=0.2) if gain else []
        return Verdict(confirmed=not exact, wrong_jars=exact)

    # Under a real load, the side that stays at a charger's voltage is frozen.
    floating_v = CHARGER_V_PER_CELL * cells * len(jar_v)
    if (rate_c or 0.0) >= _REAL_LOAD_C and string_v > floating_v > total_v:
        return Verdict(wrong_string=True)
    if (rate_c or 0.0) >= _REAL_LOAD_C and min(jar_v) * len(jar_v) > floating_v > string_v:
        return Verdict(wrong_jars=range(len(jar_v)))
    too_high = [index for index, v in enumerate(jar_v) if v > NEVER_UNDER_LOAD * cells]
    if suspects := _suspects(jar_v, expected_v, cells, past, within=0.5):
        return Verdict(wrong_jars=suspects)
    if rate_c and too_high:
        return Verdict(wrong_jars=too_high, wrong_string=True)
    return Verdict(wrong_string=not _might_be_gain(string_v, total_v))


def _might_be_gain(string_v: float, total_v: float) -> bool:
    return total_v > 0 and abs(string_v / total_v - 1) <= _UNCALIBRATED


def _suspects(
    jar_v: Sequence[float],
    string_v: float,
    cells: int,
    past: Past | None,
    *,
    within: float,
) -> list[int]:
    """The jars whose being wrong would explain, to `within` of it, why the sum misses."""
    miss_v = sum(jar_v) - string_v
    if abs(miss_v) <= APART * cells:
        return []

    def unexplained_v(errors_v: dict[int, float]) -> float:
        return abs(miss_v - sum(errors_v.values()))

    def preference(errors_v: dict[int, float]) -> tuple[float, int]:
        """Of those that fit, the one that blames the fewest: a weak jar is no false one."""
        return max(unexplained_v(errors_v), APART * cells / 2), len(errors_v)

    best = min(_explanations(jar_v, string_v, cells, past), key=preference)
    return list(best) if unexplained_v(best) < within * abs(miss_v) else []


def _explanations(
    jar_v: Sequence[float], string_v: float, cells: int, past: Past | None
) -> Iterator[dict[int, float]]:
    """Sets of jars that may be misread, each jar with its error."""
    share_v = string_v / len(jar_v)

    def off(normal_v: Iterable[float]) -> dict[int, float]:
        errors_v = enumerate(v - normal for v, normal in zip(jar_v, normal_v, strict=False))
        return {index: error_v for index, error_v in errors_v if abs(error_v) > APART * cells}

    yield {index: v - share_v for index, v in enumerate(jar_v) if v < FLOOR * cells}
    if past is None:
        if len(jar_v) == 1 and jar_v[0] < string_v:
            yield off([string_v])  # Two witnesses and no past: believe the one that does not trip.
    elif past.string_believed:
        # Whichever side jumped is the one at fault, and stays so until the two agree again.
        shift_v = share_v - sum(past.jar_v) / len(jar_v)
        jumped = abs(shift_v) < abs(sum(jar_v) - sum(past.jar_v)) / len(jar_v) / 2
        if jumped or not past.jars_believed:
            yield off(v + shift_v for v in past.jar_v)
    if len(jar_v) > 1:
        peers_v = median(jar_v) if len(jar_v) > 2 else min(jar_v, key=lambda v: abs(v - share_v))
        apart = off(repeat(peers_v))
        yield from ({index: error_v} for index, error_v in apart.items())
        yield {index: error_v for index, error_v in apart.items() if error_v > 0}
        yield {index: error_v for index, error_v in apart.items() if error_v < 0}
