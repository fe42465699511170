"""The load's half of the gate: the shutdown signal and the contactor.

It does no I/O. `now_s` is the edge's monotonic clock, on which orders age. Everything about the
battery runs on the frames' `uptime_s`.
"""

import logging
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from jarwatch_edge.gate.charge import ChargeGate
from jarwatch_edge.gate.fallback import PlainCutoff
from jarwatch_edge.gate.freshness import ORDER_AGE_S, Freshness
from jarwatch_edge.ports import ChargerDemand, Relays
from jarwatch_protection.cutoff import CutoffState, follow_cutoff
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.known_faults import known_faults, only_faulty
from jarwatch_protection.policy import (
    Recovery,
    follow_recovery,
    is_on_battery,
    next_action,
    takes_no_more,
)
from jarwatch_protection.power_source import UPS_IS_LOW, Lowering, SelfTest, ups_is_low
from jarwatch_protection.reading import Reading
from jarwatch_protection.thresholds import AT_CUTOFF_V_PER_CELL
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.messages import (
    Action,
    Answers,
    Cause,
    Frame,
    Outputs,
    SensorFaults,
    Setpoint,
    ShutdownOrder,
    Supply,
    SwitchOrder,
)
from jarwatch_schemas.site.model import CabinetSpec

log = logging.getLogger(__name__)

FAULT_SHOWN_S = 60.0
"""How long frames report a refused order or a failure of the checks."""


@dataclass(frozen=True, slots=True)
class Latch:
    """What must outlive the process."""

    supply: Supply = Supply.ON
    cause: Cause | None = None
    held: bool = True
    """False when the relays lost their state, so that the load has its power in spite of this."""
    sensor_faults: Mapping[str, SensorFaults] = field(default_factory=dict)


class Gate:
    """Owns a UPS cabinet's outputs. It checks every frame itself, and every order against that."""

    def __init__(self, spec: CabinetSpec, boot_id: str, latch: Latch | None = None) -> None:
        self.latch = latch or Latch()
        self._spec = spec
        self._fresh = Freshness(boot_id)
        self._charge = ChargeGate(spec)
        self._plain = PlainCutoff(spec)
        self._time_s = 0.0
        self._reading: Reading | None = None
        self._cutoff = CutoffState()
        self._on_battery = True  # Until a frame says otherwise, as a latched outage needs.
        self._recovery: Recovery | None = None
        self._closing_s: float | None = None
        """When a restore that is under way will give the load its power."""
        self._running_out_for_s: float | None = None
        self._agreed_s = -math.inf
        """When the gate's own check last allowed a disconnect."""
        self._faults: dict[str, tuple[float, str]] = {}
        self._lowering = Lowering()
        self._self_test = SelfTest()
        self._ups_was_low = False
        self._done = deque[str](maxlen=32)

    def observe(self, frame: Frame, now_s: float) -> Frame:
        """Protect on what `frame` shows, and return it with the outputs that result."""
        self._fresh.sent(frame.seq, now_s)
        self._time_s = frame.uptime_s
        if self._closing_s is not None and self._time_s >= self._closing_s:
            # Even if mains has failed again meanwhile: the battery was judged able to carry it.
            self._move(Supply.ON, None)
        try:
            self._protect(frame, now_s)
        except Exception as error:
            self._fall_back(frame, error, now_s)
        else:
            if self._checks_have_failed(now_s):
                self._plain.observe(frame)  # It only keeps its time, in case they fail again.
        faults = {code: text for code, (until_s, text) in self._faults.items() if now_s < until_s}
        faults = frame.faults | faults | self._charge.faults
        return frame.model_copy(update={"outputs": self._outputs(now_s), "faults": faults})

    def take_setpoint(self, setpoint: Setpoint, now_s: float) -> str | None:
        """Lease a setpoint, or say why not."""
        if not self._spec.drives_charger:
            return "this cabinet only observes its charger"
        if refusal := self._fresh.admit("setpoint", setpoint.answers, now_s):
            return refusal
        if self._checks_have_failed(now_s):
            return "the edge's checks have failed"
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
            case Action.SHUTDOWN if (
                (order.string or order.jar) and not order.commanded and self._is_full
            ):
                return self._refuse("shutdown", "the battery is full, and on mains", now_s)
            case Action.SHUTDOWN:
                self._drop(Supply.SHUTTING_DOWN, cause)
            case Action.DISCONNECT if not self._open_contactor(ordered=cause):
                weakest = self._cutoff.weakest if self._on_battery else None
                reason = weakest.describe() if weakest else "the battery has no load"
                return self._refuse("disconnect", reason, now_s)
            case Action.CANCEL if self.latch.supply is not Supply.ON:
                return "the servers have the shutdown signal, so only a restore starts them again"
            case Action.RESTORE if self._on_battery and not (order.commanded and self._at_rest):
                return "there is no mains"
            case Action.RESTORE:
                self._open_contactor(restoring=True)
        self._done.append(order.id)
        return None

    def take_switch(self, order: SwitchOrder, now_s: float) -> str:
        return "this cabinet is not a switched bank"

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

    def _open_contactor(
        self,
        *,
        own_check: Cause | None = None,
        plain_cutoff: Cause | None = None,
        ordered: Cause | None = None,
        restoring: bool = False,
    ) -> bool:
        """Open the contactor for one of these reasons. Nothing else opens it.

        1. The gate's own check calls for it: a jar is at its cutoff or, with the controller
           silent, the warning time of a commanded shutdown is over.
        2. The checks have failed, and the plain cutoff is reached.
        3. A command orders it.
        4. The controller orders it, and the gate's own check agrees or has no readings.
        5. A restore needs a power cycle, because halted servers start only when power returns.
        """
        if ordered and not (ordered.by == "command" or self._allows_disconnect):
            return False
        if cause := own_check or plain_cutoff or ordered:
            self._drop(Supply.DISCONNECTED, cause)
        if restoring and self.latch.supply is not Supply.ON and self._closing_s is None:
            self._move(Supply.DISCONNECTED, self.latch.cause)
            self._closing_s = self._time_s + self._spec.settings.power_cycle_s
        return True

    def _protect(self, frame: Frame, now_s: float) -> None:
        spec, before, known = self._spec, self._cutoff, self.latch.sensor_faults
        reading = check_frame(
            spec, frame, frame.uptime_s, self._reading, None if self._reading else known
        )
        if self._charge.lowers_charger(now_s):
            self._lowering.note(reading.time_s)
        self._self_test = self._self_test.then(reading, spec)
        excused = self._lowering.excuses(reading.time_s, reading.mains)
        excused |= self._self_test.excuses(frame)
        self._reading, self._cutoff = reading, follow_cutoff(before, reading, spec, excused=excused)
        self._on_battery = is_on_battery(reading, self._on_battery, self.latch.supply)
        self._charge.observe(reading, self._cutoff, now_s)
        if self._allows_disconnect:
            self._agreed_s = now_s
        if (found := known_faults(reading, known)) != known:
            self.latch = replace(self.latch, sensor_faults=found)
        if not self.latch.held:
            # After a power cut the contactor has closed by itself. On mains, servers are starting.
            starting = reading.on_battery is False and not self._commanded
            self._move(*((Supply.ON, None) if starting else (self.latch.supply, self.latch.cause)))
        self._act(reading, before, silent=self._fresh.controller_is_silent(now_s))

    def _act(self, reading: Reading, before: CutoffState, *, silent: bool) -> None:
        """Stop at the cutoff in any case. While the controller is silent, also do its part."""
        cutoff, settings = self._cutoff, self._spec.settings
        ending = cutoff.seconds_left is not None and cutoff.seconds_left <= settings.shutdown_lead_s
        ending &= silent and not self._lowering.explains(reading.time_s, reading.mains)
        self._running_out_for_s = held_for(self._running_out_for_s, ending, reading.dt_s)
        self._recovery = follow_recovery(
            self._recovery, reading, self.latch.supply, self._on_battery, self._spec
        )
        # The controller gets one frame to order the disconnect. With slow scans that is too long.
        overdue = before.at_cutoff or (
            silent and has_lasted(cutoff.under_s, settings.confirm_s + 1)
        )
        testing = self._self_test.running or self._lowering.explains(reading.time_s, reading.mains)
        low = ups_is_low(reading, testing=testing)
        flagged, self._ups_was_low = low and (silent or self._ups_was_low), low
        action = next_action(
            self.latch.supply,
            self._recovery if silent and not cutoff.at_cutoff else None,
            reading,
            self._spec,
            at_cutoff=cutoff.at_cutoff and overdue,
            running_out=flagged
            or (silent and cutoff.at_cutoff)
            or has_lasted(self._running_out_for_s, settings.confirm_s),
            held_by_command=self._commanded,
        )
        if action is Action.SHUTDOWN:
            cause = Cause(by="edge", reason=UPS_IS_LOW) if flagged else self._own_cause()
            self._drop(Supply.SHUTTING_DOWN, cause)
        elif action is Action.DISCONNECT:
            self._open_contactor(own_check=self._own_cause())
        elif action is Action.RESTORE:
            self._open_contactor(restoring=True)
        self._recovery = self._recovery or follow_recovery(
            None, reading, self.latch.supply, self._on_battery, self._spec
        )

    def _fall_back(self, frame: Frame, error: Exception, now_s: float) -> None:
        """Float the charger, obey the UPS's flag and the plain cutoff, and then check afresh."""
        if not self._checks_have_failed(now_s):
            log.exception("the protection checks failed; the plain cutoff takes over")
        message = f"The edge's checks failed with {type(error).__name__}"
        self._faults["protection_fault"] = now_s + FAULT_SHOWN_S, message
        self._reading, self._cutoff, self._on_battery = None, CutoffState(), not frame.mains
        self._charge.release()
        if frame.mains is False and frame.ups and frame.ups.low_battery:
            self._drop(Supply.SHUTTING_DOWN, Cause(by="edge", reason=UPS_IS_LOW))
        if causes := self._plain.observe(frame):
            self._open_contactor(plain_cutoff=next(iter(causes.values())))

    def _checks_have_failed(self, now_s: float) -> bool:
        return now_s < self._faults.get("protection_fault", (-math.inf,))[0]

    def _refuse(self, action: str, reason: str, now_s: float) -> str:
        # Mains may have come back while the order was on its way. That is nobody's fault.
        if now_s - self._agreed_s > ORDER_AGE_S:
            message = f"The edge refused a {action}: {reason}"
            self._faults["order_refused"] = now_s + FAULT_SHOWN_S, message
        return reason

    def _drop(self, supply: Supply, cause: Cause) -> None:
        """Move towards a dropped load, never back. A command's hold outlasts any later cause."""
        latch = self.latch
        further = latch.supply is not supply and latch.supply is not Supply.DISCONNECTED
        replaces = cause.by == "command" or (further and not self._commanded)
        self._move(supply if further else latch.supply, cause if replaces else latch.cause or cause)

    def _move(self, supply: Supply, cause: Cause | None) -> None:
        self.latch, self._closing_s = Latch(supply, cause, True, self.latch.sensor_faults), None

    def _own_cause(self) -> Cause:
        if (weakest := self._cutoff.weakest) is None:
            return Cause(by="edge", reason="the warning time is over")
        return Cause(by="edge", reason=weakest.describe(), string=weakest.string, jar=weakest.jar)

    @property
    def _allows_disconnect(self) -> bool:
        cutoff = self._cutoff
        near = cutoff.weakest is None or cutoff.weakest.margin_v_per_cell < AT_CUTOFF_V_PER_CELL
        return cutoff.under or (self._on_battery and near)

    @property
    def _is_full(self) -> bool:
        reading = self._reading
        return reading is not None and not self._on_battery and takes_no_more(reading, self._spec)

    @property
    def _at_rest(self) -> bool:
        """With no mains input, a stopped charger hides mains. An operator may know better."""
        return self._reading is None or self._reading.on_battery is None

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
            sensor_faults=only_faulty(self.latch.sensor_faults),
            **(demand._asdict() if demand else {}),
        )
