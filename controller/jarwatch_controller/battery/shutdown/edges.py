"""The two kinds of edge that orders go to, and all that differs between them."""

from dataclasses import replace

from jarwatch_controller.battery.shutdown.sequence import REPEAT_FOR_S, Order, Sequence
from jarwatch_protection.policy import follow_recovery
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Action, Cause, Outputs, Supply
from jarwatch_schemas.site.model import CabinetSpec

_CANCEL = Order(Action.CANCEL, Cause(by="controller", reason="the shutdown is no longer needed"))


class ReportingEdge:
    """Its outputs are the truth, and each order is whatever that truth still lacks.

    So a lost order is repeated, and one whose cause has gone is not.
    """

    def __init__(self, outputs: Outputs) -> None:
        self.supply, self.cause = outputs.supply, outputs.cause
        self.hosts_saw = outputs.supply
        self.may_be_connected = outputs.supply is not Supply.DISCONNECTED
        self._obeyed_id = outputs.order_id

    def second_thought(self, now: Sequence) -> Order | None:
        """A shutdown that has not arrived is taken back, unless hosts have heard of it anyway."""
        if self.supply is not Supply.ON or not (now.order and now.order.drops_load):
            return None
        return _CANCEL if now.announced is Supply.ON else Order(Action.SHUTDOWN, now.order.cause)

    def still_needs(self, order: Order, now: Sequence) -> bool:
        """Of the orders that nothing calls for any more, only a cancel must still get through."""
        arrived = self._obeyed_id == order.id or self.supply is not Supply.ON
        return order.action is Action.CANCEL and not arrived and order.age_s <= REPEAT_FOR_S

    def give(self, order: Order, now: Sequence) -> Sequence:
        """Nothing else changes until the edge says so."""
        return replace(now, order=order)


class MuteEdge:
    """Stands in for a publisher that reports no outputs, by obeying each order at once."""

    may_be_connected = True

    def __init__(self, before: Sequence, reading: Reading, spec: CabinetSpec) -> None:
        self.supply, self.cause = before.supply, before.cause
        # A cancel may have come after its hosts were told, so they are still owed a restore.
        cancelled = before.supply is Supply.ON and before.recovery is not None
        self.hosts_saw = Supply.SHUTTING_DOWN if cancelled else before.supply
        self._reading, self._spec = reading, spec

    def second_thought(self, now: Sequence) -> Order | None:
        """Nothing shows whether its hosts have begun to stop, so mains always brings a cancel."""
        return _CANCEL if self.supply is Supply.SHUTTING_DOWN and not now.on_battery else None

    def still_needs(self, order: Order, now: Sequence) -> bool:
        """With no confirmation to wait for, an order is repeated while it suits the power."""
        if order.drops_load:
            return now.on_battery or now.commanded
        return not now.on_battery and order.age_s <= REPEAT_FOR_S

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


Edge = ReportingEdge | MuteEdge
