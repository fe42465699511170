"""When setpoints and shutdown orders are sent, and sent again."""

import math
from dataclasses import replace

from jarwatch_controller.battery.charging.setpoints import Demand
from jarwatch_controller.battery.shutdown import Order
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_schemas.messages import (
    Answers,
    EventKind,
    Frame,
    Setpoint,
    Severity,
    ShutdownOrder,
)
from jarwatch_schemas.site.model import CabinetSpec
from jarwatch_schemas.topics import Leaf

_REPEAT_S = 0.9
_RENEWALS_PER_LEASE = 3
_LEAST_CHANGE_V_PER_CELL = 0.002


class _LastSent:
    """When a message was last sent. Both clocks count, because battery time can run faster."""

    def __init__(self) -> None:
        self._boot_id = ""
        self._at_s = self._uptime_s = -math.inf

    def mark(self, frame: Frame, now_s: float) -> None:
        self._boot_id, self._uptime_s, self._at_s = frame.boot_id, frame.uptime_s, now_s

    def older_than(self, age_s: float, frame: Frame, now_s: float) -> bool:
        return (
            now_s - self._at_s >= age_s
            or frame.uptime_s - self._uptime_s >= age_s
            or frame.boot_id != self._boot_id
        )


class SetpointSender:
    """Owns the last setpoint that was sent, and when it was sent."""

    def __init__(self, spec: CabinetSpec) -> None:
        self._lease_s = spec.settings.lease_s
        self._least_change_v = _LEAST_CHANGE_V_PER_CELL * spec.series_cells
        self._demand: Demand | None = None
        self._sent = _LastSent()

    def send(self, demand: Demand, frame: Frame, result: StepResult) -> None:
        """Send on a change, on a sign that the last one was lost, and to renew the lease."""
        last, now_s = self._demand, result.now.monotonic_s
        lost = frame.outputs is not None and frame.outputs.stage is not demand.stage
        renew_s = _REPEAT_S if lost else self._lease_s / _RENEWALS_PER_LEASE
        same = (
            last is not None
            and (last.stage, last.current_a, last.test_load)
            == (demand.stage, demand.current_a, demand.test_load)
            and abs(last.voltage_v - demand.voltage_v) < self._least_change_v
        )
        if same and not self._sent.older_than(renew_s, frame, now_s):
            return
        self._demand = demand
        self._sent.mark(frame, now_s)
        setpoint = Setpoint(
            answers=Answers(boot_id=frame.boot_id, seq=frame.seq),
            stage=demand.stage,
            voltage_v=demand.voltage_v,
            current_a=demand.current_a,
            lease_s=self._lease_s,
            test_load=demand.test_load,
        )
        result.publish(Leaf.SETPOINT, setpoint)


class OrderSender:
    """Owns when the last shutdown order was sent."""

    def __init__(self) -> None:
        self._sent = _LastSent()

    def send(self, order: Order, frame: Frame, result: StepResult) -> Order:
        """Send a new order, or repeat an unconfirmed one. Returns it with its id."""
        new, cause, now_s = not order.id, order.cause, result.now.monotonic_s
        if new:
            order = replace(order, id=f"{frame.boot_id[-24:]}-{frame.seq}-{order.action}")
        elif not self._sent.older_than(_REPEAT_S, frame, now_s):
            return order
        self._sent.mark(frame, now_s)
        message = ShutdownOrder(
            id=order.id,
            answers=Answers(boot_id=frame.boot_id, seq=frame.seq),
            action=order.action,
            reason=cause.reason,
            string=cause.string,
            jar=cause.jar,
            commanded=cause.by == "command",
        )
        result.publish(Leaf.SHUTDOWN, message)
        if new:
            result.event(
                EventKind.ORDER,
                order.action,
                f"{order.action.capitalize()}: {cause.reason}",
                severity=Severity.CRITICAL if order.drops_load else Severity.INFO,
                string=cause.string,
                jar=cause.jar,
                detail={"by": cause.by, "id": order.id},
            )
        return order
