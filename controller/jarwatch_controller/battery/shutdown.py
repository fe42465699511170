"""The shutdown state machine: which order to send, from a low battery to the load's return.

THEORY OF OPERATION

The state is a `Sequence`. Its `supply` is what the edge has done with the load:

    on ──shutdown──▶ shutting down ──disconnect──▶ disconnected
    ▲                      │                            │
    └───────restore────────┴────────────────────────────┘

The controller does not set `supply`. It reads it from the edge's outputs in each frame, and
repeats each order until the reported state matches it. So a lost order is sent again, an order
whose cause has gone is dropped, and a restart needs no special case.

Each `step` first updates the supply and the timers. Then it takes the first row that holds:

    what holds                                                          order
    a jar is at its cutoff                                              disconnect
    the delay of a shutdown command is over                             shutdown
    supply is on, and the UPS itself reports a low battery              shutdown
    supply is on, and the runtime is down to the warning time           shutdown
    a restore command was given, and servers have had their time        restore
    a command holds the load off, and servers have had their time       disconnect
    no command holds it, mains is steady, and the battery can           restore
      carry another shutdown
    a shutdown or disconnect has not arrived, and its cause has gone:
      servers have not been signalled                                   cancel
      servers have been signalled through NUT or the state              shutdown

The warning time is `shutdown_lead_s`. The rows that the edge also applies by itself come from
`jarwatch_protection.policy`.

Once servers have the shutdown signal, it cannot be cancelled: they would halt and stay off.
jarwatch completes the shutdown, and then power-cycles them so that they start again.

Another maker's device may report no outputs. `_NonReportingEdge` then assumes that each order is
obeyed at once. All that differs between the two kinds of edge is in the two classes at the end.
"""

from dataclasses import dataclass, replace
from typing import Literal

from jarwatch_controller.battery.monitor import Observation
from jarwatch_protection.cutoff import Weakest
from jarwatch_protection.policy import (
    Recovery,
    follow_recovery,
    is_on_battery,
    next_action,
    servers_have_stopped,
)
from jarwatch_protection.power_source import UPS_IS_LOW, ups_is_low
from jarwatch_protection.reading import Reading
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.messages import Action, Cause, Outputs, Supply
from jarwatch_schemas.site.model import CabinetSpec

__all__ = ["Order", "Sequence", "is_low", "step"]

_ANNOUNCE_AFTER_S = 3.0
"""If the edge has not confirmed a shutdown by then, NUT and the state signal the servers."""
_REPEAT_FOR_S = 60.0
"""How long an order is repeated, unless the battery still calls for it."""
_FORGET_AFTER_S = 900.0
"""After a gap this long in the frames, an unconfirmed order belongs to an earlier outage."""
_SLOWEST_FRAME_S = 60.0
"""The longest wait for the next frame that the timing of a shutdown allows for."""
_LOW_MARGIN_V_PER_CELL = 0.04
"""The battery is low when a jar is this close to its cutoff."""
_LOW_ALARM_EARLY_S = 60.0
"""It is also low when the runtime is down to 1.5 warning times, plus this."""
_LOW_CLEARS_AT = 1.4
"""It then stays low until the runtime is this many times that, so the alarm does not flicker."""
_LOADED_V_PER_CELL = 1.9
"""Of a nearly empty battery under load."""
_COMMANDED = "a command asked for it"


@dataclass(frozen=True, slots=True)
class Order:
    action: Action
    cause: Cause
    age_s: float = 0.0
    id: str = ""
    """Given when the order is first sent, and kept for every repeat."""

    @property
    def drops_load(self) -> bool:
        return self.action in (Action.SHUTDOWN, Action.DISCONNECT)

    def aged(self, dt_s: float) -> "Order":
        return Order(self.action, self.cause, self.age_s + dt_s, self.id)


@dataclass(frozen=True, slots=True)
class Sequence:
    """The state of one cabinet's shutdown. It is saved."""

    on_battery: bool = False
    supply: Supply = Supply.ON
    cause: Cause | None = None
    order: Order | None = None
    """The order that the edge has not confirmed yet."""
    recovery: Recovery | None = None
    """Set from when servers may have been signalled until the load is restored."""
    ending_for_s: float | None = None
    """For how long the runtime has been down to the warning time."""
    shutdown_in_s: float | None = None
    """The countdown of a commanded shutdown."""
    stay_off: bool = True
    """Whether the shutdown that is counting down will hold until a restore command."""
    restore_asked: bool = False
    runs_low: bool = False
    """The runtime is short enough for `battery_low`."""

    @property
    def announced(self) -> Supply:
        """The supply that NUT and the state show. Servers need not wait for a silent edge."""
        order = self.order
        if self.supply is Supply.ON and order and order.drops_load:
            due = order.action is Action.DISCONNECT or order.age_s >= _ANNOUNCE_AFTER_S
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


_IDLE = Sequence()
_CANCEL = Order(Action.CANCEL, Cause(by="controller", reason="the shutdown is no longer needed"))


def step(
    before: Sequence,
    seen: Observation,
    outputs: Outputs | None,
    spec: CabinetSpec,
    *,
    testing: bool = False,
    commands_only: bool = False,
) -> Sequence:
    """Advance by one reading. `testing` says that any discharge is a test, and not an outage.

    With `commands_only`, the edge runs on other settings, and protects the battery by itself.
    """
    reading = seen.reading
    edge = _ReportingEdge(outputs) if outputs else _NonReportingEdge(before, reading, spec)
    on_battery = is_on_battery(reading, before.on_battery, edge.supply) or seen.cutoff.at_cutoff
    ups_low = ups_is_low(reading, testing=testing)
    if edge.supply is Supply.ON and not (on_battery or ups_low) and before == _IDLE:
        return before

    outage, stopping = on_battery and not testing, edge.servers_saw is not Supply.ON
    countdown_s = _count_down(before, seen, edge, spec)
    now = Sequence(
        on_battery=on_battery,
        supply=edge.supply,
        cause=edge.cause,
        order=_unconfirmed_order(before, reading, edge),
        recovery=_follow_recovery(before, seen, edge, on_battery, spec),
        ending_for_s=_follow_ending(before.ending_for_s, seen, spec) if outage else None,
        shutdown_in_s=countdown_s,
        stay_off=before.stay_off or countdown_s is None,
        restore_asked=before.restore_asked and stopping and not reading.on_battery,
        runs_low=on_battery and _runs_low(before.runs_low, seen, spec),
    )
    if wanted := _wanted_order(now, seen, edge, spec, commands_only, ups_low=ups_low):
        given = now.order is not None and now.order.action is wanted.action
        return now if given else edge.give(wanted, now)
    if now.order and not edge.still_needs(now.order, now):
        return replace(now, order=None)
    return now


def _wanted_order(
    now: Sequence,
    seen: Observation,
    edge: "_Edge",
    spec: CabinetSpec,
    commands_only: bool,
    *,
    ups_low: bool,
) -> Order | None:
    """The table at the top of this file, row by row."""
    weakest, recovery = None if commands_only else seen.cutoff.weakest, now.recovery
    at_cutoff = bool(weakest) and seen.cutoff.at_cutoff and edge.may_be_connected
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
        return Order(Action.DISCONNECT, _caused_by(weakest))
    if now.shutdown_in_s is not None and now.shutdown_in_s <= 0:
        by: Literal["command", "controller"] = "command" if now.stay_off else "controller"
        return Order(Action.SHUTDOWN, Cause(by=by, reason=_COMMANDED))
    if ups_low and now.supply is Supply.ON:
        return Order(Action.SHUTDOWN, Cause(by="controller", reason=UPS_IS_LOW))
    if weakest and action is Action.SHUTDOWN:
        return Order(action, _caused_by(weakest, "the battery is about to run out, and "))
    if now.restore_asked and recovery and servers_have_stopped(recovery, spec):
        return Order(Action.RESTORE, Cause(by="command", reason=_COMMANDED))
    if now.cause and now.commanded and now.supply is Supply.SHUTTING_DOWN:
        return Order(action, now.cause) if action else None
    if action is Action.RESTORE:
        reason = "mains is back, and the battery can carry another shutdown"
        return Order(action, Cause(by="controller", reason=reason))
    return edge.after_cause_has_gone(now)


def _follow_recovery(
    before: Sequence, seen: Observation, edge: "_Edge", on_battery: bool, spec: CabinetSpec
) -> Recovery | None:
    """A restore starts all servers, also those that stopped before the signal. On mains, the
    gauge's load is that of all of them."""
    recovery = follow_recovery(before.recovery, seen.reading, edge.servers_saw, on_battery, spec)
    if recovery is None or on_battery or not seen.estimate.load_w:
        return recovery
    whole_a = seen.estimate.load_w / (_LOADED_V_PER_CELL * spec.series_cells)
    return replace(recovery, load_a=max(recovery.load_a, whole_a))


def _caused_by(weakest: Weakest, prefix: str = "") -> Cause:
    reason = prefix + weakest.describe()
    return Cause(by="controller", reason=reason, string=weakest.string, jar=weakest.jar)


def _unconfirmed_order(before: Sequence, reading: Reading, edge: "_Edge") -> Order | None:
    """Drop an order from before a restore or a long gap. It would stop servers as they start."""
    restored = edge.supply is Supply.ON and before.supply is not Supply.ON
    if before.order is None or restored or reading.after_gap or reading.dt_s >= _FORGET_AFTER_S:
        return None
    return before.order.aged(reading.dt_s)


def _count_down(
    before: Sequence, seen: Observation, edge: "_Edge", spec: CabinetSpec
) -> float | None:
    """The delay left of a shutdown command. None once the edge has obeyed, or it is too late."""
    if before.shutdown_in_s is None or seen.reading.after_gap:
        return None
    left_s = before.shutdown_in_s - seen.reading.dt_s
    held = edge.cause is not None and edge.cause.by == "command"
    obeyed = held if before.stay_off else edge.supply is not Supply.ON
    # If it fell due while the controller was stopped, it may have been cancelled or done by hand.
    grace_s = spec.settings.stale_after_s if seen.resumed else _REPEAT_FOR_S
    overdue = left_s < -grace_s and before.announced is Supply.ON
    return None if obeyed or overdue else left_s


def _follow_ending(before_s: float | None, seen: Observation, spec: CabinetSpec) -> float | None:
    """For how long the runtime has been down to the warning time. None while it is longer.

    The time that it takes to confirm this is added, so that servers get the whole warning time.
    """
    dt_s, settings = seen.reading.dt_s, spec.settings
    frame_s = min(dt_s, _SLOWEST_FRAME_S)
    # The gauge's low bound comes from several readings, so with slow frames one frame is enough.
    proven = dt_s > settings.confirm_s and seen.estimate.runtime_low_s is not None
    delay_s = frame_s if proven else 2 * frame_s + settings.confirm_s
    # A slow source's next voltage may show the end closer, and comes only this much later.
    qualities = [string.quality for string in seen.reading.strings]
    lag_s = max(max(each.jar_v.lag_s, each.voltage_v.lag_s) for each in qualities)
    delay_s += min(lag_s, _SLOWEST_FRAME_S)
    ending = settings.shutdown_lead_s and _runs_out_within(seen, settings.shutdown_lead_s + delay_s)
    return (before_s or 0.0) + dt_s if ending and proven else held_for(before_s, ending, dt_s)


def is_low(sequence: Sequence, seen: Observation, spec: CabinetSpec) -> bool:
    """Whether to raise `battery_low`, the alarm that comes before a shutdown."""
    if not sequence.on_battery:
        return False
    weakest = seen.cutoff.weakest
    return (
        (sequence.supply is not Supply.ON and not sequence.commanded)
        or (weakest is not None and weakest.margin_v_per_cell < _LOW_MARGIN_V_PER_CELL)
        or sequence.runs_low
    )


def _runs_low(before: bool, seen: Observation, spec: CabinetSpec) -> bool:
    low_s = 1.5 * spec.settings.shutdown_lead_s + _LOW_ALARM_EARLY_S
    return _runs_out_within(seen, _LOW_CLEARS_AT * low_s if before else low_s)


def _runs_out_within(seen: Observation, time_s: float) -> bool:
    """By the gauge's low bound on the runtime or, until there is one, by the voltage's trend."""
    if seen.cutoff.weakest is None:
        return False
    if (low_s := seen.estimate.runtime_low_s) is None:
        low_s = seen.cutoff.seconds_left
    return low_s is not None and low_s <= time_s


class _ReportingEdge:
    """An edge whose frames report its relays. The supply changes only when it reports so."""

    def __init__(self, outputs: Outputs) -> None:
        self.supply, self.cause = outputs.supply, outputs.cause
        self.servers_saw = outputs.supply
        self.may_be_connected = outputs.supply is not Supply.DISCONNECTED
        self._obeyed_id = outputs.order_id

    def after_cause_has_gone(self, now: Sequence) -> Order | None:
        """Cancel an order that has not arrived, unless servers were signalled in another way."""
        if self.supply is not Supply.ON or not (now.order and now.order.drops_load):
            return None
        return _CANCEL if now.announced is Supply.ON else Order(Action.SHUTDOWN, now.order.cause)

    def still_needs(self, order: Order, now: Sequence) -> bool:
        """Whether to repeat an order that no row calls for any more. Only a cancel is repeated."""
        arrived = self._obeyed_id == order.id or self.supply is not Supply.ON
        return order.action is Action.CANCEL and not arrived and order.age_s <= _REPEAT_FOR_S

    def give(self, order: Order, now: Sequence) -> Sequence:
        return replace(now, order=order)


class _NonReportingEdge:
    """A publisher that reports no outputs. It is assumed to obey each order at once."""

    may_be_connected = True

    def __init__(self, before: Sequence, reading: Reading, spec: CabinetSpec) -> None:
        self.supply, self.cause = before.supply, before.cause
        # A cancel may have come after the servers began to stop, so they still need a restore.
        cancelled = before.supply is Supply.ON and before.recovery is not None
        self.servers_saw = Supply.SHUTTING_DOWN if cancelled else before.supply
        self._reading, self._spec = reading, spec

    def after_cause_has_gone(self, now: Sequence) -> Order | None:
        """Nothing shows whether servers have begun to stop, so cancel whenever mains returns."""
        return _CANCEL if self.supply is Supply.SHUTTING_DOWN and not now.on_battery else None

    def still_needs(self, order: Order, now: Sequence) -> bool:
        """No confirmation will come, so an order is repeated while it fits the power source."""
        if order.drops_load:
            return now.on_battery or now.commanded
        return not now.on_battery and order.age_s <= _REPEAT_FOR_S

    def give(self, order: Order, now: Sequence) -> Sequence:
        now = replace(now, order=order)
        if order.action is Action.RESTORE:
            return replace(now, supply=Supply.ON, cause=None, recovery=None, restore_asked=False)
        if order.action is Action.CANCEL:
            return replace(now, supply=Supply.ON, cause=None)
        off = order.action is Action.DISCONNECT or self.supply is Supply.DISCONNECTED
        supply = Supply.DISCONNECTED if off else Supply.SHUTTING_DOWN
        earlier = None if self.supply is Supply.ON else now.recovery
        begun = follow_recovery(None, self._reading, supply, now.on_battery, self._spec)
        cause = now.cause if now.commanded else order.cause
        return replace(now, supply=supply, cause=cause, recovery=earlier or begun)


_Edge = _ReportingEdge | _NonReportingEdge
