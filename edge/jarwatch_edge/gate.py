"""The gate that every output passes. It works without a broker, and has the last word.

It does no I/O. `now_s` is the edge's monotonic clock, on which orders age; everything about the
battery runs on the frames' `uptime_s`.
"""

from collections import deque
from dataclasses import dataclass

from jarwatch_edge.charge_gate import ChargeGate
from jarwatch_edge.freshness import Freshness
from jarwatch_edge.ports import ChargerDemand, Relays
from jarwatch_protection.cutoff import Watch, Weakest, watch_step
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.lowering import Lowering
from jarwatch_protection.policy import (
    Recovery,
    follow_recovery,
    hosts_have_stopped,
    is_on_battery,
    may_restore,
)
from jarwatch_protection.reading import Reading
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.messages import (
    Action,
    Answers,
    Cause,
    Frame,
    Outputs,
    Setpoint,
    ShutdownOrder,
    Supply,
    SwitchOrder,
)
from jarwatch_schemas.site.model import CabinetSpec


@dataclass(frozen=True, slots=True)
class Latch:
    """What must outlive the process."""

    supply: Supply = Supply.ON
    cause: Cause | None = None
    held: bool = True
    """False when the relays lost their state, so that the load has its power in spite of this."""


class Gate:
    def __init__(self, spec: CabinetSpec, boot_id: str, latch: Latch | None = None) -> None:
        self.latch = latch or Latch()
        self._spec = spec
        self._fresh = Freshness(boot_id)
        self._charge = ChargeGate(spec)
        self._reading: Reading | None = None
        self._watch = Watch()
        self._on_battery = True  # Until a frame says otherwise, as a latched outage needs.
        self._recovery: Recovery | None = None
        self._closing_s: float | None = None
        """When a restore that is under way will give the load its power."""
        self._ending_for_s: float | None = None
        self._lowering = Lowering()
        self._done = deque[str](maxlen=32)

    def observe(self, frame: Frame, now_s: float) -> Frame:
        """Protect on what `frame` shows, and return it with the outputs that result."""
        self._fresh.sent(frame.seq, now_s)
        was_at_cutoff = self._watch.at_cutoff
        reading = self._reading = check_frame(self._spec, frame, frame.uptime_s, self._reading)
        if self._charge.lowers_charger(now_s):
            self._lowering.note(reading.time_s)
        excused = self._lowering.excuses(reading.time_s, reading.mains)
        self._watch = watch_step(self._watch, reading, self._spec, excused=excused)
        self._on_battery = is_on_battery(reading, self._on_battery, self.latch.supply)
        self._charge.observe(reading, self._watch)

        self._settle_lost_latch(reading)
        self._continue_restore(reading)
        silent = self._fresh.controller_is_silent(now_s)
        if self._watch.at_cutoff and self._watch.weakest:
            # The controller gets one frame to order this itself. Silent or not, it gets no more.
            if was_at_cutoff or (silent and self._is_overdue(reading)):
                self._drop(Supply.DISCONNECTED, _own_cause(self._watch.weakest))
            elif silent:
                self._drop(Supply.SHUTTING_DOWN, _own_cause(self._watch.weakest))
        self._recovery = follow_recovery(
            self._recovery, reading, self.latch.supply, self._on_battery, self._spec
        )
        if silent:
            self._stand_in(reading)
        return frame.model_copy(update={"outputs": self._outputs(now_s)})

    def take_setpoint(self, setpoint: Setpoint, now_s: float) -> str | None:
        """Lease a setpoint, or say why not."""
        if not self._spec.drives_charger:
            return "this cabinet only observes its charger"
        if refusal := self._fresh.admit("setpoint", setpoint.answers, now_s):
            return refusal
        self._charge.lease(setpoint, now_s)
        return None

    def take_order(self, order: ShutdownOrder, now_s: float) -> str | None:
        """Carry out an order, or say why not. A repeat does nothing."""
        if refusal := self._fresh.admit("order", order.answers, now_s):
            return refusal
        if order.id in self._done:
            return None
        cause = Cause(
            by="command" if order.commanded else "controller",
            reason=order.reason,
            string=order.string,
            jar=order.jar,
        )
        match order.action:
            case Action.SHUTDOWN:
                self._drop(Supply.SHUTTING_DOWN, cause)
            case Action.DISCONNECT if self._on_battery or self._watch.at_cutoff or order.commanded:
                self._drop(Supply.DISCONNECTED, cause)
            case Action.DISCONNECT:
                return "the battery is not discharging"
            case Action.CANCEL if self.latch.supply is not Supply.ON:
                return "hosts have been told, so only a restore will bring them back"
            case Action.RESTORE if self._on_battery and not (order.commanded and self._at_rest):
                return "there is no mains"
            case Action.RESTORE:
                self._restore()
        self._done.append(order.id)
        return None

    def take_switch(self, order: SwitchOrder, now_s: float) -> str:
        return "this cabinet is no switched bank"

    def take_heartbeat(self, answers: Answers, now_s: float) -> None:
        self._fresh.admit("state", answers, now_s)

    def release(self) -> None:
        """Give up the lease, because the agent is stopping. The latch stays as it is."""
        self._charge.release()

    def relays(self, now_s: float) -> Relays:
        return Relays(
            shutdown=self.latch.supply is not Supply.ON,
            disconnect=self.latch.supply is Supply.DISCONNECTED,
            test_load=self._charge.test_load(now_s),
        )

    def demand(self, now_s: float) -> ChargerDemand | None:
        return self._charge.demand(now_s)

    def _is_overdue(self, reading: Reading) -> bool:
        """With slow scans, one more frame is more than the jar can wait."""
        under_s = reading.time_s - (self._watch.under_since_s or 0.0)
        return under_s >= self._spec.settings.confirm_s + 1

    def _drop(self, supply: Supply, cause: Cause) -> None:
        """Move towards a dropped load, never back. A command's hold outlasts any later cause."""
        latch = self.latch
        further = latch.supply is not supply and latch.supply is not Supply.DISCONNECTED
        news = cause.by == "command" or (further and not self._commanded)
        self.latch = Latch(
            supply if further else latch.supply, cause if news else latch.cause or cause
        )
        self._closing_s = None

    def _restore(self) -> None:
        """Halted hosts start only when their power returns, so first make sure that it is off."""
        if self.latch.supply is Supply.ON or self._closing_s is not None or self._reading is None:
            return
        self._closing_s = self._reading.time_s + self._spec.settings.power_cycle_s
        self.latch = Latch(Supply.DISCONNECTED, self.latch.cause)

    def _continue_restore(self, reading: Reading) -> None:
        if self._closing_s is not None and reading.time_s >= self._closing_s:
            # Even if mains has failed again meanwhile: the battery was judged able to carry it.
            self._closing_s = None
            self.latch = Latch()

    def _settle_lost_latch(self, reading: Reading) -> None:
        """After a power cut the contactor has closed by itself. On mains, hosts are starting."""
        if self.latch.held:
            return
        starting = reading.on_battery is False and not self._commanded
        self.latch = Latch() if starting else Latch(self.latch.supply, self.latch.cause)

    def _stand_in(self, reading: Reading) -> None:
        """Do what a silent controller would: warn hosts in time, and never leave them off."""
        watch, recovery, settings = self._watch, self._recovery, self._spec.settings
        ending = watch.seconds_left is not None and watch.seconds_left <= settings.shutdown_lead_s
        ours = self._lowering.explains(reading.time_s, reading.mains)
        self._ending_for_s = held_for(self._ending_for_s, ending and not ours, reading.dt_s)
        if watch.weakest and has_lasted(self._ending_for_s, settings.confirm_s):
            self._drop(Supply.SHUTTING_DOWN, _own_cause(watch.weakest))
        elif recovery and not self._commanded and may_restore(recovery, reading, self._spec):
            self._restore()
        elif recovery and self._commanded and hosts_have_stopped(recovery, self._spec):
            self.latch = Latch(Supply.DISCONNECTED, self.latch.cause)

    @property
    def _at_rest(self) -> bool:
        """With no mains input, a stopped charger hides mains. An operator may know better."""
        return self._reading is not None and self._reading.on_battery is None

    @property
    def _commanded(self) -> bool:
        return self.latch.cause is not None and self.latch.cause.by == "command"

    def _outputs(self, now_s: float) -> Outputs:
        demand = self.demand(now_s)
        return Outputs(
            supply=self.latch.supply,
            cause=self.latch.cause,
            order_id=self._done[-1] if self._done else None,
            test_load=self._charge.test_load(now_s),
            **(demand._asdict() if demand else {}),
        )


def _own_cause(weakest: Weakest) -> Cause:
    return Cause(by="edge", reason=weakest.describe(), string=weakest.string, jar=weakest.jar)
