"""What people are told about an outage and its shutdown."""

from collections.abc import Iterator

from jarwatch_controller.battery import shutdown
from jarwatch_controller.battery.monitor import Observation
from jarwatch_controller.battery.shutdown import Sequence
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.messages import Action, Cause, EventKind, Severity, Supply
from jarwatch_schemas.site.model import CabinetSpec


def announce(before: Sequence, after: Sequence, result: StepResult) -> None:
    """Add the events of a step that no order of ours accounts for."""
    result.save |= after.announced is not before.announced
    if before.shutdown_in_s is not None and after.shutdown_in_s is None and after.cause is None:
        message = "The shutdown could not be delivered in time, and was dropped"
        result.event(EventKind.COMMAND, "shutdown", message, severity=Severity.WARNING)
    if cause := _edge_trip(before, after):
        result.event(
            EventKind.ORDER,
            _action(after),
            _by_the_edge(after, cause),
            severity=Severity.CRITICAL,
            string=cause.string,
            jar=cause.jar,
            detail={"by": "edge"},
        )


def findings(
    before: Sequence, after: Sequence, seen: Observation, spec: CabinetSpec, *, outage: bool
) -> Iterator[Finding]:
    if outage:
        yield Finding("on_battery", "The battery carries the load")
    if weakest := seen.cutoff.weakest:
        jar = weakest.string, weakest.jar
        if outage and shutdown.is_low(after, seen, spec):
            yield Finding("battery_low", f"The battery is low: {weakest.describe()}", *jar)
        if seen.cutoff.at_cutoff and before.supply is not Supply.DISCONNECTED:
            yield Finding(
                "jar_at_cutoff", f"The discharge ended because {weakest.describe()}", *jar
            )
    if after.cause and true_supply(after, seen.reading, spec) is Supply.DISCONNECTED:
        yield Finding("load_disconnected", f"The load is off: {after.cause.reason}")
    elif after.supply is Supply.DISCONNECTED and _has_contactor(spec) and outage:
        drawn_a = -(seen.reading.current_a or 0.0)
        yield Finding("disconnect_failed", f"The battery still gives {drawn_a:.1f} A")
    if cause := _edge_trip(before, after):
        yield Finding("edge_tripped", _by_the_edge(after, cause), cause.string, cause.jar)


def true_supply(sequence: Sequence, reading: Reading | None, spec: CabinetSpec) -> Supply:
    """The load is off only if there is a contactor to open, and the current has stopped."""
    if sequence.announced is not Supply.DISCONNECTED:
        return sequence.announced
    offset_a = deadband_a(spec) * len(spec.settings.strings)
    flowing = reading and reading.discharging and (reading.current_a or 0.0) < -offset_a
    return Supply.DISCONNECTED if _has_contactor(spec) and not flowing else Supply.SHUTTING_DOWN


def _has_contactor(spec: CabinetSpec) -> bool:
    """Another maker's device has no wiring in the site file. It is taken to obey."""
    return spec.settings.hardware is None or "disconnect" in spec.settings.hardware.outputs


def _edge_trip(before: Sequence, after: Sequence) -> Cause | None:
    moved = after.supply is not before.supply
    return after.cause if moved and after.cause and after.cause.by == "edge" else None


def _action(sequence: Sequence) -> Action:
    return Action.DISCONNECT if sequence.supply is Supply.DISCONNECTED else Action.SHUTDOWN


def _by_the_edge(sequence: Sequence, cause: Cause) -> str:
    return f"{_action(sequence).capitalize()} by the edge alone: {cause.reason}"
