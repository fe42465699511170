"""Where a cabinet's shutdown stands."""

from dataclasses import dataclass

from jarwatch_protection.policy import Recovery
from jarwatch_schemas.messages import Action, Cause, Supply

_ANNOUNCE_AFTER_S = 3.0
"""An unconfirmed shutdown reaches hosts by other ways after this, and so is not cancelled."""
REPEAT_FOR_S = 60.0
"""How long an order is worth delivering, unless the battery goes on calling for it."""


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
