"""Describe a bank: each battery's role, the arrangement in words, and findings for alarms."""

from collections.abc import Iterator

from jarwatch_controller.cabinet.switched_bank.selection import (
    BankState,
    legs_of,
    usable,
    working_a,
)
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.bank_relays import batteries, on_charge, on_load
from jarwatch_schemas.messages import BankFault, BankRole, ChargeEnd, Outputs, Supply

_CUT_SHORT = {
    ChargeEnd.TIMEOUT: ("charge_timeout", "its current did not fall in time"),
    ChargeEnd.OVER_VOLTAGE: ("charger_not_following", "its charger's voltage is too high"),
}


def roles(now: BankState) -> dict[int, BankRole]:
    """By the relays as they were read, not as they were ordered."""
    closed = now.bank.pattern(now.outputs.closed)
    idle: dict[int, BankRole] = {
        battery: "isolated" if now.outputs.batteries[battery].faults else "spare"
        for battery in now.bank.profiles
    }
    charging: dict[int, BankRole] = dict.fromkeys(batteries(on_charge(closed)), "charging")
    loaded: dict[int, BankRole] = dict.fromkeys(batteries(on_load(closed)), "load")
    return idle | charging | loaded


def arrangement(now: BankState) -> str:
    """Such as "Load on 5+4, 6, 10; charging 1, 8; spare 3", where + joins batteries in series."""
    legs = legs_of(now.bank, now.bank.pattern(now.outputs.closed))
    written = ", ".join("+".join(str(relay.battery) for relay in leg) for leg in legs)
    parts, doing = [f"Load on {written or 'nothing'}"], roles(now)
    for role in ("charging", "spare", "isolated"):
        if numbers := [str(battery) for battery in doing if doing[battery] == role]:
            parts.append(f"{role} {', '.join(numbers)}")
    return "; ".join(parts)


def findings(now: BankState, reading: Reading, outputs: Outputs) -> Iterator[Finding]:
    for string in reading.strings:
        verdict, about = now.outputs.batteries[int(string.id)], f"Battery {string.id}"
        if verdict.faults:
            shown = [
                _figure(string.held_c[0], "°C")
                if fault is BankFault.HOT
                else _figure(string.jar_v[0], "V")
                for fault in verdict.faults
            ]
            message = f"{about} is {verdict.trouble}: {', '.join(shown)}"
            yield Finding("bank_isolated", message, string.id, 1)
        if verdict.charge_ended in _CUT_SHORT:
            code, why = _CUT_SHORT[verdict.charge_ended]
            yield Finding(code, f"{about} was taken off charge: {why}", string.id, 1)
    if reading.mains is False:
        yield Finding("on_battery", "Mains has failed, so no battery is being charged")
    if outputs.supply is Supply.DISCONNECTED and outputs.cause:
        yield Finding("load_disconnected", f"Load disconnected: {outputs.cause.reason}")
    offered_a = working_a(now.bank, usable(now, now.present))
    if not offered_a:
        yield Finding("bank_short", "No healthy batteries are left that can supply the load")
    elif offered_a < (demand_a := now.demand_a or 0.0):
        message = f"The load needs {demand_a:.1f} A, but healthy batteries give {offered_a:.1f} A"
        yield Finding("bank_short", message)


def _figure(value: float | None, unit: str) -> str:
    return "no reading" if value is None else f"{value:.1f} {unit}"
