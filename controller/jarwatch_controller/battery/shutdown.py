"""The way from a low battery to a dropped load, and back.

An edge that reports its outputs is the truth about where things stand, and each order is simply
whatever that truth still lacks. So a lost order is repeated, and one whose cause has gone is not.
A publisher that reports nothing is taken to have obeyed.
"""

from dataclasses import dataclass, replace
from typing import Literal

from jarwatch_controller.battery.monitor import Observation
from jarwatch_schemas.messages import Action, Cause, Outputs, Supply
from jarwatch_schemas.protection.reading import Reading
from jarwatch_schemas.protection.recovery import (
    Recovery,
    follow_recovery,
    hosts_have_stopped,
    is_on_battery,
    may_restore,
)
from jarwatch_schemas.protection.timers import has_lasted, held_for
from jarwatch_schemas.site.model import CabinetSpec

ANNOUNCE_AFTER_S = 3.0
"""An unconfirmed shutdown reaches hosts by other ways after this, and so is not cancelled."""
_REPEAT_FOR_S = 60.0
_FORGET_AFTER_S = 900.0
"""After a gap this long in the frames, an order still standing is from another outage."""
_LOW_V_PER_CELL = 0.04
_EARLY_WARNING_S = 60.0
_SLOWEST_FRAME_S = 60.0

_DROPS = {Action.SHUTDOWN: Supply.SHUTTING_DOWN, Action.DISCONNECT: Supply.DISCONNECTED}


@dataclass(frozen=True, slots=True)
class Order:
    action: Action
    cause: Cause
    age_s: float = 0.0
    id: str = ""
    """Given when the order is first sent, and kept for every repeat."""


@dataclass(frozen=True, slots=True)
class Sequence:
    on_battery: bool = False
    supply: Supply = Supply.ON
    cause: Cause | None = None
    order: Order | None = None
    """The order that stands unconfirmed."""
    recovery: Recovery | None = None
    """Set from when hosts may have been told until they have been restored."""
    ending_for_s: float | None = None
    shutdown_in_s: float | None = None
    """The countdown of a commanded shutdown."""
    stay_off: bool = True
    """Whether the shutdown that is counting down will hold until a restore command."""
    restore_asked: bool = False

    @property
    def announced(self) -> Supply:
        """What hosts are told, by NUT and in the state. They need not wait for a deaf edge."""
        order = self.order
        if self.supply is Supply.ON and order and order.action in _DROPS:
            due = order.action is Action.DISCONNECT or order.age_s >= ANNOUNCE_AFTER_S
            return Supply.SHUTTING_DOWN if due else Supply.ON
        return self.supply

    @property
    def announced_cause(self) -> Cause | None:
        if self.announced is Supply.ON:
            return None
        return self.cause or (self.order.cause if self.order else None)

    @property
    def commanded(self) -> bool:
        return self.cause is not None and self.cause.by == "command"


_AT_EASE = Sequence()


def step(
    before: Sequence,
    seen: Observation,
    outputs: Outputs | None,
    spec: CabinetSpec,
    *,
    testing: bool = False,
) -> Sequence:
    """Advance by one reading. `testing` says that any discharge is of our own making."""
    reading = seen.reading
    supply, cause = (outputs.supply, outputs.cause) if outputs else (before.supply, before.cause)
    on_battery = is_on_battery(reading, before.on_battery, supply) or seen.watch.at_cutoff
    if supply is Supply.ON and not on_battery and before == _AT_EASE:
        return before

    # An order that stood when the controller lost its power must not greet the returning hosts.
    restored = supply is Supply.ON and before.supply is not Supply.ON
    outdated = restored or reading.after_gap or reading.dt_s >= _FORGET_AFTER_S
    order = None if outdated else before.order
    # A cancelled publisher that reports nothing may have told its hosts, and is owed a restore.
    owed = outputs is None and before.recovery is not None and supply is Supply.ON
    told = Supply.SHUTTING_DOWN if owed else supply
    ending = on_battery and not testing and _runs_out_within(seen, _warning_s(spec, reading.dt_s))
    countdown_s = _count_down(before, reading, supply, cause)
    now = Sequence(
        on_battery=on_battery,
        supply=supply,
        cause=cause,
        order=order and replace(order, age_s=order.age_s + reading.dt_s),
        recovery=follow_recovery(before.recovery, reading, told, on_battery, spec),
        ending_for_s=held_for(before.ending_for_s, ending, reading.dt_s),
        shutdown_in_s=countdown_s,
        stay_off=before.stay_off or countdown_s is None,
        restore_asked=before.restore_asked and told is not Supply.ON and not reading.on_battery,
    )
    wanted = _wanted(now, seen, spec, reported=outputs is not None)
    if wanted and now.order and wanted.action is now.order.action:
        return now
    now = replace(now, order=wanted or _still_standing(now, outputs))
    return _taken_as_obeyed(now, wanted, seen, spec) if wanted and outputs is None else now


def is_low(sequence: Sequence, seen: Observation, spec: CabinetSpec) -> bool:
    """Whether to raise the alarm that comes before a shutdown."""
    if not sequence.on_battery:
        return False
    weakest = seen.watch.weakest
    return (
        (sequence.supply is not Supply.ON and not sequence.commanded)
        or (weakest is not None and weakest.margin_v_per_cell < _LOW_V_PER_CELL)
        or _runs_out_within(seen, 1.5 * spec.settings.shutdown_lead_s + _EARLY_WARNING_S)
    )


def _count_down(
    before: Sequence, reading: Reading, supply: Supply, cause: Cause | None
) -> float | None:
    """A commanded shutdown ends once it is taken up. One that was not delivered never acts late."""
    if before.shutdown_in_s is None or reading.after_gap:
        return None
    left_s = before.shutdown_in_s - reading.dt_s
    held = cause is not None and cause.by == "command"
    taken_up = held if before.stay_off else supply is not Supply.ON
    overdue = left_s < -_REPEAT_FOR_S and before.announced is Supply.ON
    return None if taken_up or overdue else left_s


def _warning_s(spec: CabinetSpec, frame_s: float) -> float:
    """The lead, plus a frame to see the end coming and the time that it takes to be sure."""
    lead_s = spec.settings.shutdown_lead_s
    return lead_s and lead_s + spec.settings.confirm_s + 2 * min(frame_s, _SLOWEST_FRAME_S)


def _runs_out_within(seen: Observation, lead_s: float) -> bool:
    """By the gauge's cautious bound, or by the voltage's own trend. Never on a missing reading."""
    if not lead_s or seen.watch.weakest is None:
        return False
    reading, low_s, load_w = seen.reading, seen.estimate.runtime_low_s, seen.estimate.load_w
    if low_s and load_w and reading.discharging and reading.current_a and reading.voltage_v:
        # The gauge takes some seconds to believe a new load. One that was shed counts at once.
        low_s *= max(load_w / -(reading.current_a * reading.voltage_v), 1.0)
    bounds_s = (low_s, seen.watch.seconds_left)
    return any(bound_s is not None and bound_s <= lead_s for bound_s in bounds_s)


def _wanted(now: Sequence, seen: Observation, spec: CabinetSpec, *, reported: bool) -> Order | None:
    """The order that the situation calls for, most urgent first."""
    weakest, recovery, standing = seen.watch.weakest, now.recovery, now.order

    def for_weakest(action: Action, reason: str) -> Order:
        assert weakest is not None
        reason = f"{reason}: {weakest.describe()}"
        return Order(
            action, Cause(by="controller", reason=reason, string=weakest.string, jar=weakest.jar)
        )

    if seen.watch.at_cutoff and (now.supply is not Supply.DISCONNECTED or not reported):
        return for_weakest(Action.DISCONNECT, "the cutoff is reached")
    if now.shutdown_in_s is not None and now.shutdown_in_s <= 0:
        by: Literal["command", "controller"] = "command" if now.stay_off else "controller"
        return Order(Action.SHUTDOWN, Cause(by=by, reason="a command asked for it"))
    if has_lasted(now.ending_for_s, spec.settings.confirm_s) and now.supply is Supply.ON:
        return for_weakest(Action.SHUTDOWN, "the battery is about to run out")
    if recovery and hosts_have_stopped(recovery, spec):
        if now.restore_asked:
            return Order(Action.RESTORE, Cause(by="command", reason="a command asked for it"))
        if not (now.commanded or now.on_battery) and may_restore(recovery, seen.reading, spec):
            reason = "mains is back, and the battery can carry another shutdown"
            return Order(Action.RESTORE, Cause(by="controller", reason=reason))
    if now.cause and now.commanded and now.supply is Supply.SHUTTING_DOWN:
        stopped = recovery is not None and hosts_have_stopped(recovery, spec)
        return Order(Action.DISCONNECT, now.cause) if stopped else None

    cancel = Order(Action.CANCEL, Cause(by="controller", reason="the shutdown is no longer needed"))
    if reported and now.supply is Supply.ON and standing and standing.action in _DROPS:
        return Order(Action.SHUTDOWN, standing.cause) if now.announced is not Supply.ON else cancel
    if not reported and now.supply is Supply.SHUTTING_DOWN and not now.on_battery:
        return cancel
    return None


def _still_standing(now: Sequence, outputs: Outputs | None) -> Order | None:
    """An order that nothing calls for any more, but that has not been seen to arrive."""
    order = now.order
    if order is None:
        return None
    if order.action in _DROPS:
        return order if outputs is None and (now.on_battery or now.commanded) else None
    confirmed = outputs is not None and (
        outputs.order_id == order.id or now.supply is not Supply.ON
    )
    withdrawn = now.on_battery if outputs is None else order.action is Action.RESTORE
    return None if confirmed or withdrawn or order.age_s > _REPEAT_FOR_S else order


def _taken_as_obeyed(now: Sequence, order: Order, seen: Observation, spec: CabinetSpec) -> Sequence:
    if order.action is Action.RESTORE:
        return replace(now, supply=Supply.ON, cause=None, recovery=None, restore_asked=False)
    if order.action is Action.CANCEL:
        return replace(now, supply=Supply.ON, cause=None)
    supply = Supply.DISCONNECTED if now.supply is Supply.DISCONNECTED else _DROPS[order.action]
    earlier = now.recovery if now.supply is not Supply.ON else None
    recovery = earlier or follow_recovery(None, seen.reading, supply, now.on_battery, spec)
    cause = now.cause if now.commanded else order.cause
    return replace(now, supply=supply, cause=cause, recovery=recovery)
