"""A switched bank's decisions. The edge says which batteries are healthy, and this chooses."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pydantic import TypeAdapter

from jarwatch_controller.battery.overrides import Overrides
from jarwatch_controller.cabinet.logic import Accepted, CommandRefusedError, duration_text
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_controller.cabinet.switched_bank import selection, status
from jarwatch_controller.cabinet.switched_bank.manual import manual_pattern, objection_to_load
from jarwatch_controller.cabinet.switched_bank.selection import BankState, BatteryCharge
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas import commands
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.bank_relays import Bank, Pattern, names, on_charge, on_load
from jarwatch_schemas.commands import Command, ReplyCode, SetMode
from jarwatch_schemas.messages import (
    Answers,
    BankRole,
    EventKind,
    Frame,
    Outputs,
    Power,
    Severity,
    SwitchOrder,
)
from jarwatch_schemas.site.model import CabinetSpec
from jarwatch_schemas.topics import Leaf


@dataclass(slots=True)
class _Memory:
    version: Literal[1] = 1
    tallies: dict[int, BatteryCharge] = field(default_factory=dict)
    """By battery."""
    demand_a: float | None = None
    overrides: Overrides = field(default_factory=Overrides)
    manual: list[str] = field(default_factory=list)
    """The relays that an operator chose, while the mode is manual."""
    dwell_s: float = 0.0
    """How much longer the load's batteries stay as they are, unless they must change."""


_MEMORY = TypeAdapter(_Memory)


class BankLogic:
    """The `CabinetLogic` of a switched bank. It owns each battery's charge, and the mode."""

    monitor = None

    def __init__(self, spec: CabinetSpec, bank: Bank, memory: bytes | None = None) -> None:
        self.reading: Reading | None = None
        self._spec = spec
        self._bank = bank
        self._memory = _MEMORY.validate_json(memory) if memory else _Memory()
        self._outputs = Outputs()
        self._now: BankState | None = None
        """None while frames do not report the relays and the batteries."""
        self._runtime_s: float | None = None
        self._roles: dict[int, BankRole] | None = None

    @property
    def charge_pct(self) -> dict[int, float | None]:
        """By battery."""
        return {
            b: self._memory.tallies.get(b, BatteryCharge()).charge_pct for b in self._bank.profiles
        }

    def protect(self, frame: Frame, time_s: float, result: StepResult) -> None:
        """Nothing is urgent here: the edge itself takes a drained battery off the load."""

    def observe(self, frame: Frame, time_s: float, result: StepResult) -> list[Finding]:
        memory, bank, before = self._memory, self._bank, self.reading
        reading = self.reading = check_frame(self._spec, frame, time_s, before)
        if before and (reading.mains is False) != (before.mains is False):
            message = "Mains has failed" if reading.mains is False else "Mains is back"
            result.event(EventKind.POWER, _power(reading), message)
        memory.overrides = memory.overrides.aged(reading.dt_s)
        memory.dwell_s = max(memory.dwell_s - reading.dt_s, 0.0)
        self._outputs = frame.outputs or Outputs()
        found = self._outputs.bank
        if found is None or not found.batteries.keys() >= bank.profiles.keys():
            self._now = None
            return list(reading.faults)

        closed = bank.pattern(found.closed)
        for battery, string in zip(bank.profiles, reading.strings, strict=True):
            charge, verdict = memory.tallies.get(battery, BatteryCharge()), found.batteries[battery]
            memory.tallies[battery] = selection.count(
                charge, bank, string, verdict, closed, reading.dt_s
            )
        memory.demand_a = selection.follow_demand(memory.demand_a, self._load_a, reading.dt_s)
        now = self._now = BankState(bank, found, self.charge_pct, memory.demand_a)
        self._announce(now, result)
        findings = [*reading.faults, *status.findings(now, reading, self._outputs)]
        self._runtime_s = selection.runtime_s(now, self._load_a or 0.0)
        if self._runtime_s is not None and self._runtime_s <= self._spec.settings.shutdown_lead_s:
            findings.append(Finding("battery_low", "The bank's last batteries are nearly empty"))
        return findings

    def act(self, effect: Effect, result: StepResult) -> None:
        """`effect` is ignored. In a bank, the edge blocks charging for each battery separately."""
        memory, now, frame = self._memory, self._now, result.frame
        if now is None or frame is None:
            return
        target = self._manual(now, result) or self._automatic(now)
        if frame.mains is False or memory.overrides.inhibit_for_s:
            target = on_load(target)
        if target != now.present:
            answers = Answers(boot_id=frame.boot_id, seq=frame.seq)
            result.publish(Leaf.SWITCH, SwitchOrder(answers=answers, closed=names(target)))

    def wait(self, dt_s: float) -> None:
        self._memory.overrides = self._memory.overrides.waited(dt_s)

    def obey(self, command: Command, effect: Effect, *, online: bool) -> Accepted:
        memory = self._memory
        match command:
            case SetMode(mode="manual"):
                return self._take_manual(command, online=online)
            case SetMode(load=None, charging=None):
                memory.overrides = replace(memory.overrides, mode="automatic")
                return Accepted("The mode is automatic")
            case SetMode():
                raise CommandRefusedError(
                    ReplyCode.INVALID,
                    "load and charging apply only in manual mode. Leave them out.",
                )
            case commands.InhibitCharge(duration_s=for_s):
                memory.overrides = replace(memory.overrides, inhibit_for_s=for_s)
                stops = f"Charging stops for {duration_text(for_s)}"
                return Accepted(stops if for_s else "Charging resumes")
            case commands.Maintenance(duration_s=for_s):
                memory.overrides = replace(memory.overrides, maintenance_for_s=for_s)
                off = f"Notifications are off for {duration_text(for_s)}"
                return Accepted(off if for_s else "Notifications are on")
            case commands.ReplaceJar(string=str(name), jar=1) if (
                name in self._spec.settings.strings
            ):
                memory.tallies.pop(int(name), None)
                return Accepted(f"The charge of battery {name} will be measured again")
            case commands.ReplaceJar():
                raise CommandRefusedError(
                    ReplyCode.INVALID, "Give the battery's number as string, and 1 as jar."
                )
        raise CommandRefusedError(
            ReplyCode.UNSUPPORTED,
            "A switched bank takes only status, acknowledge, set_mode, inhibit_charge, "
            "maintenance and replace_jar.",
        )

    def describe(self) -> dict[str, Any]:
        overrides, reading, now = self._memory.overrides, self.reading, self._now
        fields: dict[str, Any] = {
            "supply": self._outputs.supply,
            "cause": self._outputs.cause,
            "mode": overrides.mode,
            "maintenance": overrides.maintenance_for_s > 0,
            "bank": self._roles,
            "bank_soc_pct": self._shown_pct,
        }
        if reading is None:
            return fields
        measured = {
            "voltage_v": (reading.voltage_v, 3),
            "current_a": (reading.current_a, 3),
            "temperature_c": (reading.measured_c, 1),
            "soc_pct": (selection.stored_pct(now) if now else None, 1),
            "runtime_s": (self._runtime_s if now else None, 0),
        }
        rounded = {k: v if v is None else round(v, digits) for k, (v, digits) in measured.items()}
        return fields | rounded | {"power": _power(reading)}

    def memory(self) -> bytes:
        return _MEMORY.dump_json(self._memory)

    @property
    def _shown_pct(self) -> dict[int, float | None]:
        return {battery: pct and round(pct, 1) for battery, pct in self.charge_pct.items()}

    @property
    def _load_a(self) -> float | None:
        current_a = self.reading.current_a if self.reading else None
        return None if current_a is None else max(-current_a, 0.0)

    def _automatic(self, now: BankState) -> Pattern:
        load = selection.arrange_load(now, may_swap=not self._memory.dwell_s)
        if load != on_load(now.present):
            self._memory.dwell_s = self._bank.settings.dwell_s
        return load | selection.choose_charging(now, load)

    def _manual(self, now: BankState, result: StepResult) -> Pattern | None:
        """The operator's pattern without finished charges. If it is unsafe, return to automatic."""
        memory = self._memory
        if memory.overrides.mode != "manual":
            return None
        chosen, verdicts = self._bank.pattern(memory.manual), now.outputs.batteries
        if why := objection_to_load(now, on_load(chosen)) or now.bank.refusal(now.present, chosen):
            memory.overrides, memory.dwell_s = replace(memory.overrides, mode="automatic"), 0.0
            message = f"Back to automatic mode: {why}"
            result.event(EventKind.BANK, "automatic", message, severity=Severity.WARNING)
            return None
        chosen -= {relay for relay in on_charge(chosen) if not verdicts[relay.battery].chargeable}
        memory.manual = names(chosen)
        return chosen

    def _take_manual(self, command: SetMode, *, online: bool) -> Accepted:
        memory = self._memory
        if self._now is None or self.reading is None or not online:
            raise CommandRefusedError(
                ReplyCode.UNSAFE,
                "Manual mode refused: the edge does not report its relays. Check the edge.",
            )
        if command.charging and (self.reading.mains is False or memory.overrides.inhibit_for_s):
            why = "there is no mains" if self.reading.mains is False else "charging is inhibited"
            raise CommandRefusedError(
                ReplyCode.UNSAFE, f"Manual mode refused: {why}. Leave charging out."
            )
        chosen = memory.manual = names(manual_pattern(self._now, command))
        memory.overrides = replace(memory.overrides, mode="manual")
        return Accepted(
            f"The mode is manual, with {', '.join(chosen)} closed",
            lambda outputs: outputs.bank is not None and outputs.bank.closed == chosen,
        )

    def _announce(self, now: BankState, result: StepResult) -> None:
        if (roles := status.roles(now)) == self._roles:
            return
        self._roles = roles
        soc_pct = {str(battery): pct for battery, pct in self._shown_pct.items()}
        detail: dict[str, Any] = {"closed": now.outputs.closed, "soc_pct": soc_pct}
        result.event(EventKind.BANK, "switched", status.arrangement(now), detail=detail)


def _power(reading: Reading) -> Power:
    """The load always runs on batteries. Mains supplies only the chargers."""
    return Power.BATTERY if reading.mains is False else Power.MAINS
