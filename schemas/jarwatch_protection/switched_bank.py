"""What a switched bank's load is given, worked out from the batteries that feed it."""

from collections.abc import Sequence

from jarwatch_protection.reading import StringReading
from jarwatch_schemas.bank_relays import Bank
from jarwatch_schemas.messages import Outputs


def load_side(
    bank: Bank, outputs: Outputs | None, strings: Sequence[StringReading]
) -> tuple[float | None, float | None]:
    """The voltage before the diodes, and the current, which as a discharge is negative."""
    feeding = bank.feeding(bank.pattern(outputs.bank.closed if outputs and outputs.bank else ()))
    read = {int(string.id): string for string in strings}
    rail_v = {0: 0.0}
    for battery, rated_v, low in sorted(feeding, key=lambda relay: relay.rail_v or 0):
        if low in rail_v and (own_v := read[battery].jar_v[0]) is not None:
            rail_v[low + rated_v] = max(rail_v.get(low + rated_v, 0.0), rail_v[low] + own_v)
    # All of the load's current returns through the batteries on the bottom rail.
    currents_a = [read[relay.battery].current_a for relay in feeding if relay.rail_v == 0]
    known = currents_a and None not in currents_a
    return rail_v.get(bank.settings.load_v), sum(filter(None, currents_a), 0.0) if known else None
