"""Turn an operator's choice of batteries into a relay pattern, or say why not."""

from collections.abc import Collection

from jarwatch_controller.cabinet.logic import CommandRefusedError
from jarwatch_controller.cabinet.switched_bank.selection import BankState, working_a
from jarwatch_schemas.bank_relays import Cost, Pattern, Relay, batteries, on_charge, on_load
from jarwatch_schemas.commands import ReplyCode, SetMode


def manual_pattern(now: BankState, command: SetMode) -> Pattern:
    """Raises `CommandRefusedError`. For a list that is left out, keep the present choice."""
    bank, present = now.bank, now.present
    for battery in (*(command.load or ()), *(command.charging or ())):
        if battery not in bank.profiles:
            known = ", ".join(map(str, bank.profiles))
            raise CommandRefusedError(
                ReplyCode.INVALID, f"The bank has no battery {battery}. Choose from {known}."
            )
    load = on_load(present) if command.load is None else _place(now, set(command.load))
    charging = command.charging
    if charging is None:
        charging = list(batteries(on_charge(present)) - batteries(load))
    target = load | frozenset(map(bank.charge_relay, charging))
    if refusal := bank.refusal(present, target):
        raise _unsafe(refusal)
    if objection := objection_to_load(now, load):
        raise _unsafe(objection)
    for battery in charging:
        if not (verdict := now.outputs.batteries[battery]).chargeable:
            why = f"it is {verdict.trouble}" if verdict.faults else "it has no readings"
            if verdict.charge_ended and not verdict.faults:
                why = f"its last charge has ended ({verdict.charge_ended})"
            raise _unsafe(f"battery {battery} may not be charged, because {why}")
    return target


def objection_to_load(now: BankState, load: Pattern) -> str | None:
    """Why these relays should not carry the load, or go on carrying it."""
    stuck = batteries(now.bank.pattern(now.outputs.stuck))
    for battery in sorted(batteries(load)):
        if trouble := now.outputs.batteries[battery].trouble:
            return f"battery {battery} is {trouble}"
        if now.outputs.batteries[battery].blind:
            return f"battery {battery} has no readings"
        if battery in stuck:
            return f"the relays of battery {battery} cannot be driven"
    if not (offered_a := working_a(now.bank, load)):
        return "no leg would feed the load"
    if now.demand_a is not None and offered_a < now.demand_a:
        return f"the load needs {now.demand_a:.1f} A, and those batteries give {offered_a:.1f} A"
    return None


def _place(now: BankState, chosen: Collection[int]) -> Pattern:
    bank, present = now.bank, now.present
    costs: dict[Relay, Cost] = {
        relay: (relay not in present, relay.battery)
        for relay in on_load(bank.relays.values())
        if relay.battery in chosen
    }
    load = frozenset(relay for leg in bank.legs(costs) for relay in leg)
    for battery in sorted({*chosen} - batteries(load)):
        raise _unsafe(f"battery {battery} completes no leg of {bank.settings.load_v} V")
    return load


def _unsafe(reason: str) -> CommandRefusedError:
    return CommandRefusedError(
        ReplyCode.UNSAFE, f"Manual mode refused: {reason}. Choose other batteries."
    )
