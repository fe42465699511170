"""The shutdown's transitions: catch up with the edge and the clocks, then choose an order."""

from dataclasses import replace
from typing import Literal

from jarwatch_controller.battery.monitor import Observation
from jarwatch_controller.battery.shutdown.edges import Edge, MuteEdge, ReportingEdge
from jarwatch_controller.battery.shutdown.sequence import REPEAT_FOR_S, Order, Sequence
from jarwatch_controller.battery.shutdown.timing import follow_ending
from jarwatch_protection.cutoff import Weakest
from jarwatch_protection.policy import (
    follow_recovery,
    is_on_battery,
    next_action,
    servers_have_stopped,
)
from jarwatch_protection.reading import Reading
from jarwatch_protection.timers import has_lasted
from jarwatch_schemas.messages import Action, Cause, Outputs, Supply
from jarwatch_schemas.site.model import CabinetSpec

_FORGET_AFTER_S = 900.0
"""After a gap this long in the frames, an order still standing is from another outage."""
_AT_EASE = Sequence()
_COMMANDED = "a command asked for it"


def step(
    before: Sequence,
    seen: Observation,
    outputs: Outputs | None,
    spec: CabinetSpec,
    *,
    testing: bool = False,
    commands_only: bool = False,
) -> Sequence:
    """Advance by one reading. `testing` says that any discharge is a test, and no outage.

    With `commands_only`, the edge runs on other settings, and decides about the battery alone.
    """
    reading = seen.reading
    edge = ReportingEdge(outputs) if outputs else MuteEdge(before, reading, spec)
    on_battery = is_on_battery(reading, before.on_battery, edge.supply) or seen.watch.at_cutoff
    if edge.supply is Supply.ON and not on_battery and before == _AT_EASE:
        return before

    outage, stopping = on_battery and not testing, edge.hosts_saw is not Supply.ON
    countdown_s = _count_down(before, seen, edge, spec)
    now = Sequence(
        on_battery=on_battery,
        supply=edge.supply,
        cause=edge.cause,
        order=_standing_order(before, reading, edge),
        recovery=follow_recovery(before.recovery, reading, edge.hosts_saw, on_battery, spec),
        ending_for_s=follow_ending(before.ending_for_s, seen, spec) if outage else None,
        shutdown_in_s=countdown_s,
        stay_off=before.stay_off or countdown_s is None,
        restore_asked=before.restore_asked and stopping and not reading.on_battery,
    )
    if wanted := _wanted(now, seen, edge, spec, commands_only):
        given = now.order is not None and now.order.action is wanted.action
        return now if given else edge.give(wanted, now)
    if now.order and not edge.still_needs(now.order, now):
        return replace(now, order=None)
    return now


def _wanted(
    now: Sequence, seen: Observation, edge: Edge, spec: CabinetSpec, commands_only: bool
) -> Order | None:
    """The order that the shared policy or a command calls for, most urgent first."""
    weakest, recovery = None if commands_only else seen.watch.weakest, now.recovery
    at_cutoff = bool(weakest) and seen.watch.at_cutoff and edge.may_be_connected
    action = next_action(
        now.supply,
        recovery if now.commanded or not (now.on_battery or commands_only) else None,
        seen.reading,
        spec,
        at_cutoff=at_cutoff,
        running_out=bool(weakest) and has_lasted(now.ending_for_s, spec.settings.confirm_s),
        held_by_command=now.commanded,
    )
    if weakest and at_cutoff:
        return Order(Action.DISCONNECT, _blame(weakest, "the cutoff is reached"))
    if now.shutdown_in_s is not None and now.shutdown_in_s <= 0:
        by: Literal["command", "controller"] = "command" if now.stay_off else "controller"
        return Order(Action.SHUTDOWN, Cause(by=by, reason=_COMMANDED))
    if weakest and action is Action.SHUTDOWN:
        return Order(action, _blame(weakest, "the battery is about to run out"))
    if now.restore_asked and recovery and servers_have_stopped(recovery, spec):
        return Order(Action.RESTORE, Cause(by="command", reason=_COMMANDED))
    if now.cause and now.commanded and now.supply is Supply.SHUTTING_DOWN:
        return Order(action, now.cause) if action else None
    if action is Action.RESTORE:
        reason = "mains is back, and the battery can carry another shutdown"
        return Order(action, Cause(by="controller", reason=reason))
    return edge.second_thought(now)


def _standing_order(before: Sequence, reading: Reading, edge: Edge) -> Order | None:
    """An order that stood when the controller lost its power must not greet the returning hosts."""
    restored = edge.supply is Supply.ON and before.supply is not Supply.ON
    if before.order is None or restored or reading.after_gap or reading.dt_s >= _FORGET_AFTER_S:
        return None
    return before.order.aged(reading.dt_s)


def _count_down(before: Sequence, seen: Observation, edge: Edge, spec: CabinetSpec) -> float | None:
    """A commanded shutdown ends once it is taken up. One that was not delivered never acts late."""
    if before.shutdown_in_s is None or seen.reading.after_gap:
        return None
    left_s = before.shutdown_in_s - seen.reading.dt_s
    held = edge.cause is not None and edge.cause.by == "command"
    taken_up = held if before.stay_off else edge.supply is not Supply.ON
    # What fell due while the controller was away may have been cancelled, or done by hand.
    grace_s = spec.settings.stale_after_s if seen.resumed else REPEAT_FOR_S
    overdue = left_s < -grace_s and before.announced is Supply.ON
    return None if taken_up or overdue else left_s


def _blame(weakest: Weakest, reason: str) -> Cause:
    reason = f"{reason}: {weakest.describe()}"
    return Cause(by="controller", reason=reason, string=weakest.string, jar=weakest.jar)
