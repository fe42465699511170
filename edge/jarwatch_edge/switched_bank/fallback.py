"""What the edge does by itself to keep a bank's load up. It knows voltages, not charge."""

from collections.abc import Mapping

from jarwatch_schemas.bank_relays import Bank, Cost, Pattern, Relay, batteries, on_load
from jarwatch_schemas.messages import BankOutputs


def rescue(
    bank: Bank, outputs: BankOutputs, present: Pattern, cell_v: Mapping[int, float]
) -> Pattern:
    """The load relays to close; none if nothing is left that could carry the load.

    Every sound leg is taken, because the demand may be what drained the last ones. Failing that,
    a battery that is on the load stays there, hot or out of reach, until it is drained.
    """
    verdicts, stuck = outputs.batteries, batteries(bank.pattern(outputs.stuck))
    if legs := bank.sound_legs(outputs, present, lambda battery: (-cell_v[battery],)):
        watched = [leg for leg in legs if not any(verdicts[b].blind for b in batteries(leg))]
        return frozenset(relay for leg in watched or legs for relay in leg)
    staying = frozenset(r for r in on_load(present) if not verdicts[r.battery].drained)
    if feeding := bank.feeding(staying):
        return feeding
    costs: dict[Relay, Cost] = {
        relay: (relay not in staying, -cell_v[relay.battery])
        for relay in on_load(bank.relays.values())
        if relay in staying or (verdicts[relay.battery].sound and relay.battery not in stuck)
    }
    return frozenset(next(bank.legs(costs), ()))


def recharge_drained(bank: Bank, outputs: BankOutputs, present: Pattern) -> Pattern:
    """`present`, with a drained battery on each charger that is free."""
    for battery, verdict in outputs.batteries.items():
        relay = bank.charge_relay(battery)
        if verdict.drained and verdict.chargeable and not bank.refusal(present, present | {relay}):
            present |= {relay}
    return present
