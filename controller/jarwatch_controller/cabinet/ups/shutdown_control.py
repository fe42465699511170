"""Run the shutdown machine, send its orders, and report the outage in events and alarms."""

from collections.abc import Iterator
from dataclasses import replace

from jarwatch_controller.battery import shutdown
from jarwatch_controller.battery.monitor import Observation
from jarwatch_controller.battery.shutdown import Sequence
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_controller.cabinet.ups.control_state import ControlState
from jarwatch_controller.cabinet.ups.orders import OrderSender
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.power_source import ups_is_low
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.messages import Action, Cause, EventKind, Frame, Power, Severity, Supply
from jarwatch_schemas.site.model import CabinetSpec

ON_BATTERY = Finding("on_battery", "The battery carries the load")


class ShutdownControl:
    """Owns whether the cabinet is in an outage, and the sending of orders about its load."""

    def __init__(self, spec: CabinetSpec, control: ControlState, *, outage: bool) -> None:
        self.outage = outage
        """The battery carries the load, and this is not a test."""
        self._spec = spec
        self._control = control
        self._sender = OrderSender()
        self._signal_first = False
        """The next disconnect came with no warning, so a shutdown order goes out before it."""

    def step(self, seen: Observation, frame: Frame, *, testing: bool, commands_only: bool) -> None:
        before = self._control.sequence
        after = self._control.sequence = shutdown.step(
            before, seen, frame.outputs, self._spec, testing=testing, commands_only=commands_only
        )
        if order := after.order:
            signalled = before.supply is not Supply.ON or (
                frame.outputs and after.supply is not Supply.ON
            )
            new_disconnect = order.action is Action.DISCONNECT and not order.id
            ordered = before.order is not None and before.order.action is Action.SHUTDOWN
            self._signal_first = new_disconnect and not (signalled or ordered)

    def send_order(self, frame: Frame, result: StepResult) -> None:
        """Send the unconfirmed order, if there is one and it is due."""
        if order := self._control.sequence.order:
            if self._signal_first:
                self._sender.send(replace(order, action=Action.SHUTDOWN, id=""), frame, result)
            sent = self._sender.send(order, frame, result)
            if sent is not order:
                self._control.sequence = replace(self._control.sequence, order=sent)
        self._signal_first = False

    def report(
        self,
        before: Sequence,
        seen: Observation,
        frame: Frame,
        result: StepResult,
        *,
        testing: bool,
    ) -> list[Finding]:
        """Add the events of the step from `before`, and return what may be an alarm."""
        after = self._control.sequence
        outage = after.on_battery and (not testing or seen.cutoff.at_cutoff)
        if outage is not self.outage:
            self.outage = outage
            power = Power.BATTERY if outage else Power.MAINS
            result.event(EventKind.POWER, power, "On battery" if outage else "Mains is back")
        if after is before:
            return []
        _add_events(before, after, result)
        if seen.resumed and frame.outputs and frame.outputs.order_id:
            _add_unsaved_order(before, after, frame.outputs.order_id, result)
        return list(self._findings(before, after, seen, frame))

    def actual_supply(self, reading: Reading | None) -> Supply:
        """The load is off only if there is a contactor to open, and the current has stopped."""
        announced, spec = self._control.sequence.announced, self._spec
        if announced is not Supply.DISCONNECTED:
            return announced
        offset_a = deadband_a(spec) * len(spec.settings.strings)
        flowing = reading and reading.discharging and (reading.current_a or 0.0) < -offset_a
        return Supply.DISCONNECTED if _has_contactor(spec) and not flowing else Supply.SHUTTING_DOWN

    def _findings(
        self, before: Sequence, after: Sequence, seen: Observation, frame: Frame
    ) -> Iterator[Finding]:
        if self.outage:
            yield ON_BATTERY
        if ups_low := ups_is_low(seen.reading, testing=not self.outage):
            yield Finding("battery_low", "The UPS reports a low battery")
        if weakest := seen.cutoff.weakest:
            jar = weakest.string, weakest.jar
            if self.outage and not ups_low and shutdown.is_low(after, seen, self._spec):
                yield Finding("battery_low", f"The battery is low: {weakest.describe()}", *jar)
            if seen.cutoff.at_cutoff and before.supply is not Supply.DISCONNECTED:
                yield Finding("jar_at_cutoff", f"Cutoff reached: {weakest.describe()}", *jar)
        if after.cause and self.actual_supply(seen.reading) is Supply.DISCONNECTED:
            yield Finding("load_disconnected", f"Load disconnected: {after.cause.reason}")
        elif after.supply is Supply.DISCONNECTED and _has_contactor(self._spec) and self.outage:
            drawn_a = -(seen.reading.current_a or 0.0)
            message = f"The battery still gives {drawn_a:.1f} A after the disconnect"
            yield Finding("disconnect_failed", message)
        if cause := _edge_trip(before, after):
            yield Finding("edge_tripped", _trip_message(after, cause), cause.string, cause.jar)
        if (order := after.order) and frame.outputs and order.action is not Action.RESTORE:
            message = f"The edge has not confirmed the {order.action} order"
            yield Finding("order_unconfirmed", message)


def _add_events(before: Sequence, after: Sequence, result: StepResult) -> None:
    """The events that come with no order from the controller."""
    result.save |= after.announced is not before.announced
    if before.shutdown_in_s is not None and after.shutdown_in_s is None and after.cause is None:
        message = "The shutdown command did not reach the edge in time, and was dropped"
        result.event(EventKind.COMMAND, "shutdown", message, severity=Severity.WARNING)
    if cause := _edge_trip(before, after):
        result.event(
            EventKind.ORDER,
            Action.DISCONNECT if after.supply is Supply.DISCONNECTED else Action.SHUTDOWN,
            _trip_message(after, cause),
            severity=Severity.CRITICAL,
            string=cause.string,
            jar=cause.jar,
            detail={"by": "edge"},
        )


def _add_unsaved_order(before: Sequence, after: Sequence, sent_id: str, result: StepResult) -> None:
    """An order does not wait for the disk. After a kill, only the edge may know of it."""
    action = Action.DISCONNECT if after.supply is Supply.DISCONNECTED else Action.SHUTDOWN
    is_saved = after.supply is before.supply or (before.order and before.order.id == sent_id)
    if (cause := after.cause) and cause.by != "edge" and sent_id.endswith(action) and not is_saved:
        result.event(
            EventKind.ORDER,
            action,
            f"{action.capitalize()}: {cause.reason}",
            severity=Severity.CRITICAL,
            string=cause.string,
            jar=cause.jar,
            detail={"by": cause.by, "id": sent_id},
        )


def _has_contactor(spec: CabinetSpec) -> bool:
    """Another maker's device has no wiring in the site file. It is assumed to have one."""
    return spec.settings.has_contactor is not False


def _edge_trip(before: Sequence, after: Sequence) -> Cause | None:
    """The cause, if the edge changed the supply by itself in this step."""
    moved = after.supply is not before.supply
    return after.cause if moved and after.cause and after.cause.by == "edge" else None


def _trip_message(sequence: Sequence, cause: Cause) -> str:
    off = sequence.supply is Supply.DISCONNECTED
    did = "disconnected the load" if off else "signalled the servers to shut down"
    return f"The edge {did} by itself: {cause.reason}"
