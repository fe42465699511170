"""What a cabinet returns from one step. The caller publishes it and saves."""

from datetime import datetime
from typing import NamedTuple

from pydantic import JsonValue

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport
from jarwatch_schemas.messages import Alarm, Event, EventKind, Frame, Message, Severity
from jarwatch_schemas.topics import Leaf


class Now(NamedTuple):
    monotonic_s: float
    """The receiver's clock. It measures silence and spaces the messages."""
    wall: datetime
    """Used only to label messages."""


class Publication(NamedTuple):
    leaf: Leaf
    message: Message


class StepResult:
    """The result of one frame, tick or command: messages to publish, and whether to save."""

    __slots__ = (
        "acknowledged",
        "after_gap",
        "discharge",
        "frame",
        "health",
        "late",
        "live",
        "now",
        "publications",
        "publish_state",
        "save",
        "settings_agree",
    )

    def __init__(self, now: Now, frame: Frame | None) -> None:
        self.now = now
        self.frame = frame
        """The cabinet's latest live frame, which orders answer."""
        self.live = False
        """Whether this step processed that frame."""
        self.late = False
        """Whether it comes from frames that were missed and sent later. `now` is their time."""
        self.after_gap = False
        """Whether an unknown time passed before it."""
        self.settings_agree = True
        """False if the frame shows that the edge's settings differ from the controller's."""
        self.publications: list[Publication] = []
        self.discharge: Discharge | None = None
        self.health: HealthReport | None = None
        """With `discharge`: the battery's health at this moment, for the discharge's report."""
        self.acknowledged: tuple[Alarm, ...] = ()
        self.publish_state = False
        """Whether the state should be published now. `save` also publishes it."""
        self.save = False
        """Whether the cabinet's memory should be written now."""

    @property
    def events(self) -> list[Event]:
        return [message for _, message in self.publications if isinstance(message, Event)]

    def publish(self, leaf: Leaf, message: Message) -> None:
        self.publications.append(Publication(leaf, message))

    def event(
        self,
        kind: EventKind,
        code: str,
        message: str,
        *,
        severity: Severity = Severity.INFO,
        string: str | None = None,
        jar: int | None = None,
        detail: dict[str, JsonValue] | None = None,
    ) -> None:
        """Add an event. This also asks for a save, and so for a new state."""
        self.save = True
        event = Event(
            kind=kind,
            code=code,
            message=message,
            time=self.now.wall,
            severity=severity,
            seq=self.frame.seq if self.frame else None,
            uptime_s=self.frame.uptime_s if self.frame else None,
            string=string,
            jar=jar,
            detail=detail or {},
        )
        self.publish(Leaf.EVENT, event)
