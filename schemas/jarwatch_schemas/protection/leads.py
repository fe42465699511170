"""Find a loose sense lead: it lowers one jar, raises its neighbour, and leaves their sum alone."""

from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

from jarwatch_schemas.protection.reading import StringReading

# All in volts per cell.
FLOOR = 0.5
"""Lower than this is a dead channel, unless the string's measurement confirms it."""
CEILING = 3.0
APART = 0.05
"""A jar this far from its peers needs a second look."""
_APART_ON_CHARGE = 0.15
_BEYOND_DOUBT = 0.12
_HIGHEST_UNDER_LOAD = 2.20
_SAG_PER_C = 0.05
"""The least that any cell sags for each C of load, counted up to 2 C."""


class LooseLead(NamedTuple):
    index: int
    """Of the pair's first jar."""
    true_v: tuple[float, float]
    jumped: bool
    """The pair was seen to jump apart, which real jars cannot do."""


def least_shift_v(cells: int, rate_c: float | None) -> float:
    """The smallest shift that counts. Healthy jars spread widely on charge, so more must show."""
    return cells * (_APART_ON_CHARGE if rate_c is None else APART)


def find_loose_leads(
    raw_v: Sequence[float | None], cells: int, previous: StringReading | None, rate_c: float | None
) -> Iterator[LooseLead]:
    # A lead can be out by more than any real jar's range.
    jar_v = {i: v for i, v in enumerate(raw_v) if v is not None and abs(v) <= 2 * CEILING * cells}
    least_v = least_shift_v(cells, rate_c)
    for index in range(len(raw_v) - 1):
        if index not in jar_v or index + 1 not in jar_v:
            continue
        if abs(jar_v[index] - jar_v[index + 1]) < 2 * least_v:
            continue
        low, high = sorted((index, index + 1), key=jar_v.__getitem__)
        low_v, high_v, jumped = jar_v[low], jar_v[high], False
        if others_v := [v for i, v in jar_v.items() if i not in (low, high)]:
            true_v = _against_peers(low_v, high_v, median(others_v), least_v, cells)
        else:
            true_v = _against_past(jar_v, low, high, previous, least_v) if previous else None
            jumped = true_v is not None
            if not jumped and high_v > cells * _highest_v_per_cell(rate_c):
                true_v = (low_v + high_v) / 2
        if true_v is not None and (rest_v := low_v + high_v - true_v) >= FLOOR * cells:
            del jar_v[low], jar_v[high]
            yield LooseLead(index, (rest_v, true_v) if low == index else (true_v, rest_v), jumped)


def _against_peers(
    low_v: float, high_v: float, peers_v: float, least_v: float, cells: int
) -> float | None:
    """The high jar's true voltage, if its excess is a lead's doing."""
    excess_v, deficit_v = high_v - peers_v, peers_v - low_v
    if excess_v < least_v or deficit_v < 0.6 * excess_v:
        return None
    # A new jar beside a failing one looks like a lead only while the two happen to mirror.
    if excess_v < _BEYOND_DOUBT * cells and deficit_v > 1.4 * excess_v:
        return None
    return peers_v


def _against_past(
    jar_v: dict[int, float], low: int, high: int, previous: StringReading, least_v: float
) -> float | None:
    """As `_against_peers`, for a pair that has none."""
    was_low_v, was_high_v = previous.best_v[low], previous.best_v[high]
    if was_low_v is None or was_high_v is None:
        return None
    rose_v, fell_v = jar_v[high] - was_high_v, was_low_v - jar_v[low]
    if previous.lead_jumped:
        loose = (rose_v + fell_v) / 2 >= least_v
    else:
        loose = previous.jar_v[high] is not None and min(rose_v, fell_v) >= least_v
    return was_high_v + (rose_v - fell_v) / 2 if loose else None


def _highest_v_per_cell(rate_c: float | None) -> float:
    return CEILING if rate_c is None else _HIGHEST_UNDER_LOAD - _SAG_PER_C * min(rate_c, 2.0)
