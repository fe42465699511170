"""The gate of a switched bank: it decides which relays may close. It does no I/O.

A *leg* is one battery, or several in series, that gives the load's voltage. The gate checks each
order, and replaces a faulty or drained battery itself if the controller does not.
"""

import logging
from collections.abc import Iterator

from jarwatch_edge.gate import Latch
from jarwatch_edge.gate.fallback import PlainCutoff
from jarwatch_edge.gate.freshness import Freshness
from jarwatch_edge.ports import Relays
from jarwatch_edge.switched_bank.battery_tracker import BatteryTracker
from jarwatch_edge.switched_bank.fallback import choose_load_relays, recharge_drained
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.reading import Reading
from jarwatch_schemas.bank_relays import Bank, Pattern, batteries, names, on_charge, on_load, short
from jarwatch_schemas.messages import (
    Answers,
    BankOutputs,
    BankVerdict,
    Cause,
    Frame,
    Outputs,
    Setpoint,
    ShutdownOrder,
    Supply,
    SwitchOrder,
)
from jarwatch_schemas.site.model import CabinetSpec

log = logging.getLogger(__name__)

_REFUSAL_SHOWN_S = 15.0
_EXHAUSTED = Latch(
    Supply.DISCONNECTED, Cause(by="edge", reason="every leg has a drained or isolated battery")
)


class BankGate:
    """Owns the wanted relay pattern, the latch and each battery's tracker.

    The agent uses it in place of a UPS cabinet's `Gate`.
    """

    def __init__(self, spec: CabinetSpec, bank: Bank, boot_id: str) -> None:
        self.latch = Latch()
        self._spec = spec
        self._bank = bank
        self._fresh = Freshness(boot_id)
        self._reading: Reading | None = None
        self._trackers: dict[int, BatteryTracker] = {}
        self._outputs = BankOutputs()
        self._wanted: Pattern | None = None
        """None until the relays have been read. Their positions then become the first pattern."""
        self._overdue = self._failing = False
        self._plain = PlainCutoff(spec)
        self._refused: tuple[float, str] | None = None

    def observe(self, frame: Frame, now_s: float) -> Frame:
        """Protect on what `frame` shows, and return it with the outputs that result."""
        self._fresh.sent(frame.seq, now_s)
        faults = frame.faults
        try:
            self._check(frame, now_s)
            self._failing = False
        except Exception as error:
            faults = faults | {"protection_fault": self._fall_back(frame, error)}
        if self._refused and now_s - self._refused[0] < _REFUSAL_SHOWN_S:
            faults = faults | {"bank_refused": f"The edge refused an order: {self._refused[1]}"}
        bank = self._outputs.model_copy(update={"wanted": names(self._wanted or ())})
        outputs = Outputs(supply=self.latch.supply, cause=self.latch.cause, bank=bank)
        return frame.model_copy(update={"outputs": outputs, "faults": faults})

    def _fall_back(self, frame: Frame, error: Exception) -> str:
        """Stop every charge, and take a battery off the load when it reaches the plain cutoff."""
        if not self._failing:
            log.exception("the protection checks failed; the plain cutoff takes over")
        self._reading, self._failing = None, True
        flat = {int(name) for name in self._plain.observe(frame)}
        if self._wanted is not None:
            self._wanted = frozenset(r for r in on_load(self._wanted) if r.battery not in flat)
        return f"The edge's checks failed with {type(error).__name__}"

    def _check(self, frame: Frame, now_s: float) -> None:
        reading = self._reading = check_frame(self._spec, frame, frame.uptime_s, self._reading)
        unread = BankOutputs(closed=self._outputs.closed, stuck=list(self._bank.relays))
        found = (frame.outputs and frame.outputs.bank) or unread
        closed = self._bank.pattern(found.closed)
        if self._wanted is None and len(found.stuck) < len(self._bank.relays):
            self._take_over(closed)
        self._outputs = found.model_copy(update={"batteries": dict(self._judge(reading, closed))})
        if self._wanted is not None:
            silent = self._fresh.controller_is_silent(now_s)
            self._wanted = self._protect(self._wanted, reading, silent=silent)

    def take_switch(self, order: SwitchOrder, now_s: float) -> str | None:
        """Accept a relay pattern, or return why not. Charges that are not allowed are removed."""
        if refusal := self._fresh.admit("switch", order.answers, now_s):
            return refusal
        if self._wanted is None:
            return "the relays have not been read yet"
        if self._failing:
            return "the edge's checks have failed"
        if refusal := self._refusal(self._wanted, order):
            self._refused = now_s, refusal
            return refusal
        self._wanted = self._without_forbidden_charges(self._bank.pattern(order.closed))
        return None

    def take_setpoint(self, setpoint: Setpoint, now_s: float) -> str:
        return "a switched bank's chargers take no setpoints"

    def take_order(self, order: ShutdownOrder, now_s: float) -> str:
        return "a switched bank takes no shutdown orders"

    def take_heartbeat(self, answers: Answers, now_s: float) -> None:
        self._fresh.admit("state", answers, now_s)

    def release(self) -> None:
        """A bank has no setpoint to give up. An agent that stops leaves every relay as it is."""

    def relays(self, now_s: float) -> Relays:
        return Relays(disconnect=self.latch.supply is Supply.DISCONNECTED, bank=self._wanted)

    def demand(self, now_s: float) -> None:
        return None

    def _take_over(self, closed: Pattern) -> None:
        self._wanted = frozenset(
            relay for relay in closed if not any(short(relay, other) for other in closed - {relay})
        )
        if self._bank.feeding(closed):
            self.latch = Latch()  # The load has power, whatever the latch file says.
        # A drained battery's voltage recovers at rest. That must not reconnect the load.
        drained = self.latch.supply is Supply.DISCONNECTED
        self._trackers = {
            number: BatteryTracker(
                self._bank, number, self._spec.settings.confirm_s, drained=drained
            )
            for number in self._bank.profiles
        }

    def _judge(self, reading: Reading, closed: Pattern) -> Iterator[tuple[int, BankVerdict]]:
        loaded, charging = batteries(on_load(closed)), batteries(on_charge(closed))
        for (number, tracker), string in zip(self._trackers.items(), reading.strings, strict=False):
            doing = {"loaded": number in loaded, "charging": number in charging}
            yield number, tracker.observe(string, reading, **doing)

    def _protect(self, wanted: Pattern, reading: Reading, *, silent: bool) -> Pattern:
        bank, outputs, load = self._bank, self._outputs, on_load(wanted)
        verdicts = [outputs.batteries[battery] for battery in batteries(load)]
        unfit = any(not verdict.healthy for verdict in verdicts)
        # The controller has one frame to replace a faulty or drained battery. Then the edge does.
        step_in, self._overdue = unfit and (silent or self._overdue), unfit
        if step_in or not bank.feeding(load - bank.pattern(outputs.stuck)):
            cell_v = {
                number: (string.jar_v[0] or 0.0) / profile.cells
                for (number, profile), string in zip(
                    bank.profiles.items(), reading.strings, strict=True
                )
            }
            if chosen := choose_load_relays(bank, outputs, wanted, cell_v):
                load, self.latch = chosen, Latch()
            elif any(verdict.drained for verdict in verdicts):
                load, self.latch = frozenset(), _EXHAUSTED
        wanted = load | {r for r in on_charge(wanted) if r.battery not in batteries(load)}
        wanted = self._without_forbidden_charges(wanted)
        return recharge_drained(bank, outputs, wanted) if silent else wanted

    def _without_forbidden_charges(self, pattern: Pattern) -> Pattern:
        verdicts = self._outputs.batteries
        return pattern - {r for r in on_charge(pattern) if not verdicts[r.battery].chargeable}

    def _refusal(self, wanted: Pattern, order: SwitchOrder) -> str | None:
        if unknown := [name for name in order.closed if name not in self._bank.relays]:
            return f"there is no relay {unknown[0]!r}"
        target = self._bank.pattern(order.closed)
        if refusal := self._bank.refusal(wanted, target):
            return refusal
        verdicts = self._outputs.batteries
        unfit = {relay for relay in on_load(target | wanted) if not verdicts[relay.battery].healthy}
        for battery in sorted(batteries(unfit - wanted)):
            return f"battery {battery} is {verdicts[battery].trouble}"
        unfit |= {relay for relay in target | wanted if verdicts[relay.battery].blind}
        if self._bank.feeding(wanted - unfit) and not self._bank.feeding(target - unfit):
            return (
                "it would leave the load on batteries that are faulty, drained or have no readings"
            )
        return None
