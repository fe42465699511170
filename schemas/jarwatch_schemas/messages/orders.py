"""What the controller sends to an edge: setpoints, shutdown orders and switch orders."""

from enum import StrEnum

from pydantic import (
    Field,
)

from jarwatch_schemas.messages.common import Id, Level, Message, RelayNames, Seq, Stage, Text


class Action(StrEnum):
    SHUTDOWN = "shutdown"
    DISCONNECT = "disconnect"
    CANCEL = "cancel"
    RESTORE = "restore"


class Answers(Message):
    """The frame that an order answers. The edge refuses an old frame or another boot."""

    boot_id: Id
    seq: Seq


class Setpoint(Message):
    """What the charger should do. Unless it is renewed within `lease_s`, the edge returns to
    float."""

    answers: Answers
    stage: Stage
    voltage_v: Level
    """The voltage limit for the cabinet."""
    current_a: Level
    """The limit of the current into the battery, all strings together."""
    lease_s: float = Field(gt=0, allow_inf_nan=False)
    test_load: bool = False
    """Switch the test load on, where one is fitted."""


class ShutdownOrder(Message):
    """An order about the load. It is repeated with the same `id` until the edge confirms it."""

    id: Id
    answers: Answers
    action: Action
    reason: Text
    string: Id | None = None
    jar: int | None = None
    commanded: bool = False
    """A command asked for this, so the load stays off when mains returns."""


class SwitchOrder(Message):
    """The relays of a bank that should be closed. The edge switches in a safe order, or refuses."""

    answers: Answers
    closed: RelayNames
