"""Rank a switched bank's batteries by charge, and arrange them to meet the load's demand.

After Arada and Magsino, "Development of a Power Monitoring System for Backup Lead-Acid Batteries":
of each voltage, the best two carry the load and the next is charged. They rank by voltage, which is
too high on charge and too low under load. Here the rank is by state of charge.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from jarwatch_controller.battery.rating import peukert_runtime_s
from jarwatch_protection.limits import clamp
from jarwatch_protection.reading import StringReading
from jarwatch_schemas.bank_relays import Bank, Cost, Leg, Pattern, batteries, on_charge, on_load
from jarwatch_schemas.messages import BankOutputs, BankVerdict, ChargeEnd
from jarwatch_schemas.profile import HOUR_S

_SURFACE_CHARGE_RESTS = 4
"""After a charge, a battery must rest this many times longer before its voltage is used."""
_CHARGE_EFFICIENCY = 0.9
_NEARLY_FULL_PCT = 98.0
"""Counting stops here. Only the tail current shows that a battery is full."""
_SAG_V_PER_CELL, _SAG_V_PER_CELL_PER_C = 0.02, 0.15
"""About how far a cell is from its rested voltage while a current flows."""
_CORRECTS_S = 300.0
_FRONT_RANK = 2
_DEMAND_FADES_S = 300.0
_HEADROOM = 1.25
"""A leg is taken away only if the others could carry this much more than the demand."""


@dataclass(frozen=True, slots=True)
class BatteryCharge:
    """What is known of one battery's charge."""

    charge_pct: float | None = None
    settles_in_s: float = 0.0
    """How much longer it must rest before its voltage shows its charge."""
    drained: bool = False


class BankState(NamedTuple):
    bank: Bank
    outputs: BankOutputs
    charge_pct: Mapping[int, float | None]
    demand_a: float | None

    @property
    def present(self) -> Pattern:
        """The pattern that the edge holds, or is on its way to."""
        return self.bank.pattern(self.outputs.wanted)


def count(
    charge: BatteryCharge,
    bank: Bank,
    string: StringReading,
    verdict: BankVerdict,
    closed: Pattern,
    dt_s: float,
) -> BatteryCharge:
    """Update a battery's charge: from its voltage at rest, and otherwise by counting amp-hours."""
    battery, voltage_v, charge_pct = int(string.id), string.jar_v[0], charge.charge_pct
    settings, profile = bank.settings, bank.profiles[battery]
    loaded, charging = (battery in batteries(on(closed)) for on in (on_load, on_charge))
    if not (loaded or charging):
        settles_in_s = max(charge.settles_in_s - dt_s, 0.0)
        if voltage_v is not None and (charge_pct is None or not settles_in_s):
            charge_pct = _moved_towards(bank.rested_pct(battery, voltage_v), charge_pct, dt_s)
        return BatteryCharge(charge_pct, settles_in_s, verdict.drained)

    assumed_c = -settings.working_rate_c if loaded else 0.0
    rate_c = assumed_c if string.current_a is None else string.current_a / profile.capacity_ah
    sag_v = profile.cells * (_SAG_V_PER_CELL + _SAG_V_PER_CELL_PER_C * abs(rate_c))
    if charge_pct is not None:
        moved_pct = 100 * rate_c * dt_s / HOUR_S * (_CHARGE_EFFICIENCY if rate_c > 0 else 1.0)
        charge_pct = clamp(charge_pct + moved_pct, 0.0, max(charge_pct, _NEARLY_FULL_PCT))
    if voltage_v is not None and charge_pct is None:
        charge_pct = bank.rested_pct(battery, voltage_v + (sag_v if loaded else -sag_v))
    elif voltage_v is not None and charge_pct is not None and loaded:
        # A worn battery runs down faster than the count.
        most_pct = bank.rested_pct(battery, voltage_v + 2 * sag_v)
        charge_pct = _moved_towards(min(most_pct, charge_pct), charge_pct, dt_s)
    if loaded and verdict.drained and not charge.drained:
        charge_pct = 0.0
    if verdict.charge_ended is ChargeEnd.FULL:
        charge_pct = 100.0
    rests = _SURFACE_CHARGE_RESTS if charging else 1
    return BatteryCharge(charge_pct, rests * settings.rest_s, verdict.drained)


def follow_demand(demand_a: float | None, load_a: float | None, dt_s: float) -> float | None:
    """The load's recent peak. It rises at once and falls slowly, so pulses do not wear relays."""
    if load_a is None or demand_a is None:
        return demand_a if load_a is None else load_a
    return load_a + max(demand_a - load_a, 0.0) * math.exp(-dt_s / _DEMAND_FADES_S)


def working_a(bank: Bank, closed: Pattern) -> float:
    """The current that these relays can give at the working rate."""
    return sum(_leg_ah(bank, leg) for leg in legs_of(bank, closed)) * bank.settings.working_rate_c


def legs_of(bank: Bank, closed: Pattern) -> list[Leg]:
    return list(bank.legs({relay: (relay.battery,) for relay in on_load(closed)}))


def arrange_load(now: BankState, *, may_swap: bool) -> Pattern:
    """The fewest legs that meet the demand, made of the best batteries.

    If no healthy leg is left, this changes nothing. The edge then decides when to disconnect.
    """
    bank, settings, present = now.bank, now.bank.settings, on_load(now.present)
    scores, had = _scores(now), len(legs_of(bank, present))
    # A score includes the margin, so a battery leaves at the reserve and returns well above it.
    low = {b for b in scores if scores[b] < settings.reserve_pct + settings.swap_margin_pct}
    low |= {b for b in scores if now.outputs.batteries[b].blind} - batteries(present)

    def rank(battery: int) -> Cost:
        peers = (b for b in scores if bank.rated_v(b) == bank.rated_v(battery))
        ahead = sum(scores[peer] > scores[battery] for peer in peers)
        return battery in low, ahead >= _FRONT_RANK, -scores[battery]

    legs, offered_a = list[Leg](), 0.0
    for leg in bank.healthy_legs(now.outputs, present, rank):
        if now.demand_a is None:
            needed = len(legs) < had
        else:
            needed = offered_a < now.demand_a * (_HEADROOM if len(legs) < had else 1.0)
        if legs and not needed and (len(legs) >= settings.min_legs or batteries(leg) & low):
            break
        legs.append(leg)
        offered_a += _leg_ah(bank, leg) * settings.working_rate_c
    target = frozenset(relay for leg in legs for relay in leg)

    short = working_a(bank, present) < (now.demand_a or 0.0) and len(legs) > had
    if not (target and (may_swap or short or present != usable(now, present))):
        return present
    return present if bank.refusal(present, target) else target


def choose_charging(now: BankState, load: Pattern) -> Pattern:
    """One battery for each charger: the one that is on it, else a drained one, else the best."""
    bank, verdicts = now.bank, now.outputs.batteries
    if load and not bank.feeding(bank.pattern(now.outputs.closed)):
        # Measure the demand first. It decides which batteries are free to charge.
        return frozenset()
    taken = batteries(load) | batteries(bank.pattern(now.outputs.stuck))
    under_way = batteries(on_charge(now.present))

    def is_due(battery: int) -> bool:
        charge_pct = now.charge_pct.get(battery)
        low = charge_pct is not None and charge_pct < bank.settings.recharge_below_pct
        return battery in under_way or verdicts[battery].drained or low

    def priority(battery: int) -> Cost:
        return battery in under_way, verdicts[battery].drained, now.charge_pct.get(battery) or 0.0

    due = [b for b in bank.profiles if b not in taken and verdicts[b].chargeable and is_due(b)]
    by_charger = {bank.rated_v(battery): battery for battery in sorted(due, key=priority)}
    return frozenset(map(bank.charge_relay, by_charger.values()))


def usable(now: BankState, relays: Pattern) -> Pattern:
    """Those of `relays` whose battery is healthy and can be switched."""
    stuck = batteries(now.bank.pattern(now.outputs.stuck))
    verdicts = now.outputs.batteries
    return frozenset(r for r in relays if verdicts[r.battery].healthy and r.battery not in stuck)


def stored_pct(now: BankState) -> float | None:
    """The charge of the batteries that are not isolated, weighted by their energy."""
    known = {
        battery: charge_pct
        for battery, charge_pct in now.charge_pct.items()
        if charge_pct is not None and not now.outputs.batteries[battery].faults
    }
    wh = {b: now.bank.rated_v(b) * now.bank.profiles[b].capacity_ah for b in known}
    return sum(known[b] * wh[b] for b in known) / sum(wh.values()) if known else None


def runtime_s(now: BankState, load_a: float) -> float | None:
    """How long the healthy legs would last without charging, by Peukert's law at this rate."""
    bank, present = now.bank, on_load(now.present)
    working_ah = sum(_leg_ah(bank, leg) for leg in legs_of(bank, present))
    if not (working_ah and load_a > 0.001 * working_ah):
        return None
    share = {battery: (charge_pct or 0.0) / 100 for battery, charge_pct in now.charge_pct.items()}
    left_ah = sum(
        min(share[r.battery] * bank.profiles[r.battery].capacity_ah for r in leg)
        for leg in bank.healthy_legs(now.outputs, frozenset(), lambda battery: (-share[battery],))
    )
    exponent = max(bank.profiles[battery].peukert_exponent for battery in batteries(present))
    full_s = min(peukert_runtime_s(working_ah, load_a, exponent), HOUR_S * working_ah / load_a)
    return full_s * left_ah / working_ah


def _moved_towards(shown_pct: float, held_pct: float | None, dt_s: float) -> float:
    """Move slowly towards what the voltage shows, so that one wrong reading changes no rank."""
    if held_pct is None:
        return shown_pct
    return held_pct + (shown_pct - held_pct) * dt_s / (dt_s + _CORRECTS_S)


def _scores(now: BankState) -> dict[int, float]:
    """The charge of each healthy battery, with a margin in favour of leaving it where it is."""
    loaded, charging = batteries(on_load(now.present)), batteries(on_charge(now.present))
    known = {b: pct for b, pct in now.charge_pct.items() if not now.outputs.batteries[b].blind}
    return {
        battery: (known.get(battery) or 0.0)
        + now.bank.settings.swap_margin_pct * ((battery in loaded) - (battery in charging))
        for battery in batteries(usable(now, frozenset(now.bank.relays.values())))
    }


def _leg_ah(bank: Bank, leg: Leg) -> float:
    return min(bank.profiles[relay.battery].capacity_ah for relay in leg)
