"""A bank as a graph of posts, rails, wires and diodes, which shows shorts and a dropped load.

Both chargers have their negative on rail 0.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

_GROUND = "rail 0"
_ROUNDING_V = 1e-9


class Contact(NamedTuple):
    """What one relay connects."""

    battery: int
    rated_v: int
    rail_v: int | None
    """None for the charger."""

    @classmethod
    def of(cls, relay: str, rated_v: Mapping[int, int]) -> "Contact":
        number, _, to = relay.partition(".")
        rail_v = None if to == "charge" else int(to.removeprefix("load"))
        return cls(int(number), rated_v[int(number)], rail_v)


class _Path(NamedTuple):
    """A way for current to go, and the voltage that it gains there."""

    start: str
    end: str
    gain_v: float


def is_shorted(closed: Collection[Contact], emf_v: Mapping[int, float]) -> bool:
    """Whether a battery drives current round a loop with no load in it."""
    paths = list(_paths(closed, emf_v))
    return _highest_voltages(paths, {path.start: 0.0 for path in paths}) is None


def load_emf_v(closed: Collection[Contact], emf_v: Mapping[int, float], load_v: int) -> float:
    """The most voltage that reaches the load; zero if it is dropped, or in a short."""
    reached = _highest_voltages(list(_paths(closed, emf_v)), {_GROUND: 0.0}) or {}
    return reached.get(f"rail {load_v}", 0.0)


def _paths(closed: Collection[Contact], emf_v: Mapping[int, float]) -> Iterator[_Path]:
    for battery, rated_v, rail_v in closed:
        minus, plus = f"{battery}−", f"{battery}+"
        yield from _both_ways(minus, plus, emf_v[battery])
        if rail_v is None:
            yield from _both_ways(_GROUND, minus)
            yield from _both_ways(plus, f"charger {rated_v}")
        else:
            yield from _both_ways(f"rail {rail_v}", minus)
            yield _Path(plus, f"rail {rail_v + rated_v}", 0.0)  # the diode


def _both_ways(one: str, other: str, gain_v: float = 0.0) -> tuple[_Path, _Path]:
    return _Path(one, other, gain_v), _Path(other, one, -gain_v)


def _highest_voltages(paths: list[_Path], reached: dict[str, float]) -> dict[str, float] | None:
    """The highest voltage at each node, by Bellman and Ford. None if a loop gains without end."""
    for _ in range(len(paths) + 1):
        rose = False
        for start, end, gain_v in paths:
            if start in reached and reached[start] + gain_v > reached.get(end, -1e9) + _ROUNDING_V:
                reached[end], rose = reached[start] + gain_v, True
        if not rose:
            return reached
    return None
