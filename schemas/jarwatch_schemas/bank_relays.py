"""A switched bank's relays, and the rule for which of them may be closed together.

A *rail* is a conductor, named by its rated voltage. The load is between rail 0 and the rail of its
own voltage. A *load relay* connects a battery, through its own diode, between two rails: a 6 V
battery with its negative on rail 6 has its positive on rail 12. A *leg* is batteries in series from
the bottom rail to the top one. A *charge relay* connects a battery to a charger, which all
batteries of the same voltage share. The diodes allow two batteries between the same rails, so one
can be connected before the other is disconnected.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

from jarwatch_schemas.messages import BankOutputs
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.errors import FieldError, within
from jarwatch_schemas.site.field_types import Section
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.switched_bank import BankSettings, check_wiring

_MAX_IN_SERIES = 4


class Relay(NamedTuple):
    """One relay. It switches both poles of its battery."""

    battery: int
    rated_v: int
    rail_v: int | None
    """The rail to which it connects the battery's negative; None for the charge relay."""

    @property
    def contact(self) -> str:
        return "charge" if self.rail_v is None else f"load{self.rail_v}"

    @property
    def name(self) -> str:
        return f"{self.battery}.{self.contact}"


Pattern = frozenset[Relay]
"""The relays that are closed."""
Leg = tuple[Relay, ...]
"""From the bottom rail up."""
Cost = tuple[float, ...]
"""Compared item by item. Lower is preferred."""


class Bank(Section):
    """Owns a bank's fixed layout: its batteries, their relays, and the legs they can form."""

    settings: BankSettings
    profiles: dict[int, Profile]
    """By battery."""

    @cached_property
    def relays(self) -> Mapping[str, Relay]:
        every = (
            Relay(number, self.rated_v(number), rail_v)
            for number, battery in self.settings.batteries.items()
            for rail_v in (*battery.rails_v, None)
        )
        return {relay.name: relay for relay in every}

    @cached_property
    def _routes(self) -> list[list[tuple[int, int]]]:
        """Every path from rail 0 to the top rail. A step is a rail and a battery voltage."""
        steps = {(r.rail_v, r.rated_v) for r in self.relays.values() if r.rail_v is not None}

        def routes_from(from_v: int) -> list[list[tuple[int, int]]]:
            if from_v == self.settings.load_v:
                return [[]]
            here = sorted(step for step in steps if step[0] == from_v)
            return [[step, *rest] for step in here for rest in routes_from(sum(step))]

        return routes_from(0)

    def check_fits(self, profile: Profile, hardware: Hardware | None) -> None:
        """Raise `FieldError` unless these batteries can feed the load and have the wiring."""
        top_v = self.settings.load_v
        between = {r.rail_v for r in self.relays.values() if r.rail_v and r.rail_v < top_v}
        if len(between) >= _MAX_IN_SERIES:
            raise FieldError("bank.load_v", top_v, f"at most {_MAX_IN_SERIES} go in series")
        if not any(self.legs(dict.fromkeys(self.relays.values(), ()))):
            fix = "no batteries add up to this from rail 0; check their profiles and rails_v"
            raise FieldError("bank.load_v", top_v, fix)
        if any(other.cells > profile.cells for other in self.profiles.values()):
            fix = "sets the range of the meters, so it must be of the bank's highest voltage"
            raise FieldError("battery", None, fix)
        if hardware:
            contacts = {
                str(number): [r.contact for r in self.relays.values() if r.battery == number]
                for number in self.profiles
            }
            with within("hardware"):
                check_wiring(hardware, profile, contacts)

    def rated_v(self, battery: int) -> int:
        return self.profiles[battery].nominal_v

    def rested_pct(self, battery: int, voltage_v: float) -> float:
        """The charge of a rested battery, which is linear in its open-circuit voltage."""
        profile = self.profiles[battery]
        empty_v, full_v = profile.rested_empty_v_per_cell, profile.rested_full_v_per_cell
        share = (voltage_v / profile.cells - empty_v) / (full_v - empty_v)
        return 100 * min(max(share, 0.0), 1.0)

    def charge_relay(self, battery: int) -> Relay:
        return Relay(battery, self.rated_v(battery), None)

    def pattern(self, names: Iterable[str]) -> Pattern:
        """Names that this bank does not have are left out."""
        return frozenset(self.relays[name] for name in names if name in self.relays)

    def feeding(self, closed: Iterable[Relay]) -> Pattern:
        """The relays in `closed` that can carry the load's current. Empty if it has no supply."""
        closed = frozenset(closed)
        made = {(relay.rail_v, relay.rated_v) for relay in closed}
        whole = {step for route in self._routes if made.issuperset(route) for step in route}
        return frozenset(relay for relay in closed if (relay.rail_v, relay.rated_v) in whole)

    def legs(self, costs: Mapping[Relay, Cost]) -> Iterator[Leg]:
        """Legs that share no battery, best first. A leg ranks by its costliest relay."""

        def leg_cost(leg: Leg) -> list[Cost]:
            return sorted((costs[relay] for relay in leg), reverse=True)

        offered = sorted(costs, key=costs.__getitem__)
        while leg := min(self._candidates(offered), key=leg_cost, default=None):
            yield leg
            offered = [relay for relay in offered if relay.battery not in batteries(leg)]

    def healthy_legs(
        self, outputs: BankOutputs, present: Pattern, rank: Callable[[int], Cost]
    ) -> list[Leg]:
        """Legs of the batteries that may be put on the load, by `rank`, lowest first.

        Batteries without readings come last. A battery changes rail only if it must.
        """
        loaded, stuck = batteries(on_load(present)), batteries(self.pattern(outputs.stuck))
        costs: dict[Relay, Cost] = {}
        for relay in on_load(self.relays.values()):
            verdict = outputs.batteries.get(relay.battery)
            if verdict and verdict.healthy and relay.battery not in stuck:
                moves = relay.battery in loaded and relay not in present
                costs[relay] = (verdict.blind, moves, *rank(relay.battery))
        return list(self.legs(costs))

    def next_move(
        self, closed: Pattern, target: Pattern, stuck: Pattern = frozenset(), *, shed: bool = False
    ) -> Relay | None:
        """The one relay to change next on the way to `target`, if any can be changed safely.

        New relays close before old ones open. A `stuck` relay may be open or closed: it counts as
        closed when checking for a short circuit, and as open when checking the load's supply.
        Only with `shed` may a move leave the load without supply.
        """
        sure, maybe = closed - stuck, closed | stuck
        waiting = _in_order(target - maybe)
        for relay in waiting:
            if not any(short(relay, other) for other in maybe):
                return relay
        carrying = self.feeding(maybe)
        free = [
            relay
            for relay in _in_order(sure - target)
            if shed or relay not in carrying or self.feeding(sure - {relay})
        ]
        in_the_way = [relay for relay in free if any(short(relay, other) for other in waiting)]
        return next(iter(in_the_way or free), None)

    def refusal(self, present: Pattern, target: Pattern) -> str | None:
        """Why the relays must not go from `present` to `target`, or None."""
        for one, other in combinations(_in_order(target), 2):
            if reason := short(one, other):
                return reason
        if self.feeding(present) and not self.feeding(target):
            return f"it would drop the load, having no leg of {self.settings.load_v} V"
        while relay := self.next_move(present, target):
            present ^= {relay}
        if present != target:
            return "the load would drop while batteries change rails; add another leg first"
        return None

    def _candidates(self, offered: list[Relay]) -> Iterator[Leg]:
        for route in self._routes:
            # The other steps use len(route) - 1 batteries, so the best len(route) are enough.
            choices = (
                [relay for relay in offered if (relay.rail_v, relay.rated_v) == step][: len(route)]
                for step in route
            )
            yield from (leg for leg in product(*choices) if len(batteries(leg)) == len(leg))


def short(one: Relay, other: Relay) -> str | None:
    """Why two different relays must never be closed together, or None."""
    if one.battery == other.battery:
        return f"{one.name} with {other.name} would short a battery"
    if one.rail_v is None and other.rail_v is None and one.rated_v == other.rated_v:
        return f"batteries {one.battery} and {other.battery} would be joined on one charger"
    return None


def on_load(relays: Iterable[Relay]) -> Pattern:
    return frozenset(relay for relay in relays if relay.rail_v is not None)


def on_charge(relays: Iterable[Relay]) -> Pattern:
    return frozenset(relay for relay in relays if relay.rail_v is None)


def batteries(relays: Iterable[Relay]) -> set[int]:
    return {relay.battery for relay in relays}


def names(relays: Iterable[Relay]) -> list[str]:
    return [relay.name for relay in _in_order(relays)]


def _in_order(relays: Iterable[Relay]) -> list[Relay]:
    return sorted(relays, key=lambda relay: (relay.battery, relay.rail_v is None, relay.rail_v))
