"""What a diagnosis goes by, and what it concludes. Voltages are per cell, and jars count from 0."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

FLOOR = 0.5
"""Lower than this is a dead channel, unless the string's measurement confirms it."""
CEILING = 3.0
REVERSED = -2.5
APART = 0.05
"""Two figures for a jar that differ by more than this are not the same."""
ALIKE = 2 * APART
"""Jars within this of each other hold no weak one."""
UNCALIBRATED = 0.015
"""How far two honest converters may differ, as a share. On a long string that is a whole jar."""

STRING = -1
"""The string's own channel, where a jar's number could stand."""

_DRIFT = 0.002
_HIGHEST_UNDER_LOAD = 2.20
_SAG_PER_C = 0.05
"""The least that any cell sags for each C of load, counted up to 2 C."""
_WITH_SURFACE_CHARGE = 2.35
_SURFACE_CHARGE = 0.01
"""As a share of the capacity."""
_STEP = 0.5


class Load(NamedTuple):
    rate_c: float | None = None
    """None if the string is not discharging."""
    drawn: float = 0.0
    """The share of its capacity that it has given without a break."""
    steady_s: float = 0.0
    """Since the rate last doubled or halved at once."""
    unseen_s: float = 0.0
    """Since the frame before."""

    def then(self, rate_c: float | None, dt_s: float) -> "Load":
        was_c, now_c = self.rate_c or 0.0, rate_c or 0.0
        stepped = abs(now_c - was_c) > _STEP * max(now_c, was_c)
        drawn = self.drawn + now_c * dt_s / 3600 if was_c and now_c else 0.0
        return Load(rate_c, drawn, 0.0 if stepped else self.steady_s + dt_s, dt_s)

    @property
    def has_just_stepped(self) -> bool:
        return self.steady_s == 0

    @property
    def highest(self) -> float:
        """The most that a cell reads under this load, once its surface charge is gone."""
        if self.rate_c is None:
            return CEILING
        return _HIGHEST_UNDER_LOAD - _SAG_PER_C * min(self.rate_c, 2.0)

    @property
    def impossible(self) -> float:
        """What no cell can read now, even with what may be left of its surface charge."""
        if self.rate_c is None or self.drawn >= _SURFACE_CHARGE:
            return self.highest
        return _WITH_SURFACE_CHARGE


class Lead(NamedTuple):
    """A loose sense lead: one jar reads high, its neighbour low, and their sum is true."""

    first: int
    shift: float
    """How much too high the first of the two reads."""
    certain: bool
    """No real pair of jars could have read so, which makes it worth remembering."""

    @property
    def jars(self) -> tuple[int, int]:
        return self.first, self.first + 1


class Diagnosis(NamedTuple):
    false_jars: frozenset[int] = frozenset()
    leads: Sequence[Lead] = ()
    false_string: bool = False

    @property
    def channels(self) -> set[int]:
        """All that it doubts."""
        behind_leads = (jar for lead in self.leads for jar in lead.jars)
        return {*self.false_jars, *behind_leads, *[STRING] * self.false_string}


class Memory(NamedTuple):
    """What one frame's check leaves for the next."""

    gain: float | None = None
    """The usual ratio of the string's measurement to the sum of its jars."""
    load: Load = Load()
    best_v: Sequence[float | None] = ()
    """In volts a jar. An unexplained miss leaves them as they were, so that a slow drift shows."""
    false: Mapping[int, float] = {}
    """What each channel that was found false last read."""
    shifts: Mapping[int, float] = {}
    """Of each loose lead, by its first jar."""
    guessed: frozenset[int] = frozenset()
    """The jars whose best figure was no measurement."""
    guessed_gain: float | None = None
    """Stands in for the gain while any of those jars stays unmeasured."""
    merits: Mapping[int, float] = {}
    """How much better than their peers some jars have proved under this load."""
    calm: "Memory | None" = None
    """After a frame that moved everything at once, and may be a spike: the memory before it."""


class Evidence(NamedTuple):
    sent: Mapping[int, float]
    """Each jar that has a number. Behind a loose lead it may be out of any real jar's range."""
    jars: int
    string: float | None
    """Per cell of one jar, so that it compares with the sum of `sent`."""
    fitted: bool
    """The string has a channel of its own, working or not."""
    load: Load
    before: Mapping[int, float]
    """`memory.best_v`, per cell."""
    memory: Memory

    def reads(self, channel: int) -> float | None:
        if channel != STRING:
            return self.sent.get(channel)
        return None if self.string is None else self.string / self.jars


def tolerance(string: float) -> float:
    """How far a calibrated string and the sum of its jars may differ."""
    return APART + _DRIFT * string


def might_be_gain(string: float, total: float) -> bool:
    return total > 0 and abs(string / total - 1) <= UNCALIBRATED
