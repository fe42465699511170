"""How the edge keeps a bank's load powered without the controller. It ranks by voltage only."""

from collections.abc import Mapping

from jarwatch_schemas.bank_relays import Bank, Cost, Pattern, Relay, batteries, on_load
from jarwatch_schemas.messages import BankOutputs


def choose_load_relays(
    bank: Bank, outputs: BankOutputs, present: Pattern, cell_v: Mapping[int, float]
) -> Pattern:
    """The load relays to close; none if nothing is left that could carry the load.

    Every healthy leg is connected, because a heavy load may be what drained the last ones. If no
    leg is healthy, a battery stays on the load until it is drained, even if it is hot or its relays
    cannot be driven.
    """
    verdicts, stuck = outputs.batteries, batteries(bank.pattern(outputs.stuck))
    if legs := bank.healthy_legs(outputs, present, lambda battery: (-cell_v[battery],)):
        watched = [leg for leg in legs if not any(verdicts[b].blind for b in batteries(leg))]
        return frozenset(relay for leg in watched or legs for relay in leg)
    staying = frozenset(r for r in on_load(present) if not verdicts[r.battery].drained)
    if feeding := bank.feeding(staying):
        return feeding
    costs: dict[Relay, Cost] = {
        relay: (relay not in staying, -cell_v[relay.battery])
        for relay in on_load(bank.relays.values())
        if relay in staying or (verdicts[relay.battery].healthy and relay.battery not in stuck)
    }
    return frozenset(next(bank.legs(costs), ()))


def recharge_drained(bank: Bank, outputs: BankOutputs, present: Pattern) -> Pattern:
    """`present`, with a drained battery on each charger that is free."""
    for battery, verdict in outputs.batteries.items():
        relay = bank.charge_relay(battery)
        if verdict.drained and verdict.chargeable and not bank.refusal(present, present | {relay}):
            present |= {relay}
    return present
