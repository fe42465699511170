"""Find a loose sense lead: it lowers one jar, raises its neighbour, and leaves their sum alone."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from jarwatch_schemas.protection.reading import StringReading

# All in volts per cell.
FLOOR = 0.5
"""Lower than this is a dead channel, unless the string's measurement confirms it."""
CEILING = 3.0
NEVER_UNDER_LOAD = 2.35
"""Not even surface charge holds a discharging cell above this."""
APART = 0.05
"""A jar this far from its peers needs a second look."""
_APART_ON_CHARGE = 0.15
_BEYOND_DOUBT = 0.12
_HIGHEST_UNDER_LOAD = 2.20
_SAG_PER_C = 0.05
"""The least that any cell sags for each C of load, counted up to 2 C."""


class LooseLead(NamedTuple):
    first: int
    """The index of the pair's first jar."""
    true_v: tuple[float, float]
    jump_v: float
    """How far a pair with no peers was seen to jump apart, which the next frame must allow for."""


def least_shift_v(cells: int, rate_c: float | None) -> float:
    """The smallest shift that counts. Healthy jars spread widely on charge, so more must show."""
    return cells * (_APART_ON_CHARGE if rate_c is None else APART)


def find_loose_leads(
    raw_v: Sequence[float | None], cells: int, previous: StringReading | None, rate_c: float | None
) -> Iterator[LooseLead]:
    # A lead can be out by more than any real jar's range.
    jar_v = {i: v for i, v in enumerate(raw_v) if v is not None and abs(v) <= 2 * CEILING * cells}
    least_v = least_shift_v(cells, rate_c)
    has_peers = len(jar_v) > 2
    for (index, first_v), (following, second_v) in pairwise(list(jar_v.items())):
        apart, jump_v = abs(first_v - second_v) >= 2 * least_v, 0.0
        if (has_peers and not apart) or following != index + 1 or index not in jar_v:
            continue
        if len(jar_v) > 2:
            shift_v = _against_peers(jar_v, index, least_v, cells)
        else:
            jump_v = _against_past(first_v, second_v, index, previous, least_v)
            higher_v = max(first_v - jump_v, second_v + jump_v)
            too_high = apart and higher_v > cells * _highest_v_per_cell(rate_c)
            shift_v = (first_v - second_v) / 2 if too_high else jump_v
            if rate_c is not None and max(first_v, second_v) > NEVER_UNDER_LOAD * cells:
                jump_v = shift_v
        true_v = (first_v - shift_v, second_v + shift_v)
        if shift_v and min(true_v) >= FLOOR * cells:
            del jar_v[index], jar_v[index + 1]
            yield LooseLead(index, true_v, jump_v)


def _against_peers(jar_v: dict[int, float], index: int, least_v: float, cells: int) -> float:
    """How much too high the pair's first jar reads, going by the other jars; 0 if nothing shows."""
    low_v, high_v = sorted((jar_v[index], jar_v[index + 1]))
    peers_v = median(v for i, v in jar_v.items() if i not in (index, index + 1))
    excess_v, deficit_v = high_v - peers_v, peers_v - low_v
    if excess_v < least_v or deficit_v < 0.6 * excess_v:
        return 0.0
    # A new jar beside a failing one looks like a lead only while the two happen to mirror.
    if excess_v < _BEYOND_DOUBT * cells and deficit_v > 1.4 * excess_v:
        return 0.0
    return excess_v if jar_v[index] == high_v else -excess_v


def _against_past(
    first_v: float, second_v: float, index: int, previous: StringReading | None, least_v: float
) -> float:
    """As `_against_peers`, for a pair that has none: real jars never jump opposite ways."""
    if previous is None or abs(first_v - second_v) < least_v:
        return 0.0
    shift_v, (was_first_v, was_second_v) = previous.lead_jump_v, previous.best_v[index : index + 2]
    if was_first_v is None or was_second_v is None or not (shift_v or None not in previous.jar_v):
        return 0.0
    rose_v, fell_v = first_v - shift_v - was_first_v, was_second_v - second_v - shift_v
    if rose_v * fell_v > 0:
        least_moved_v = min(rose_v, fell_v, key=abs)
        # The mean of a clear jump is exact even if the load changed at the same moment.
        shift_v += (rose_v + fell_v) / 2 if abs(least_moved_v) >= least_v else least_moved_v
    return shift_v if abs(shift_v) >= least_v else 0.0


def _highest_v_per_cell(rate_c: float | None) -> float:
    return CEILING if rate_c is None else _HIGHEST_UNDER_LOAD - _SAG_PER_C * min(rate_c, 2.0)
