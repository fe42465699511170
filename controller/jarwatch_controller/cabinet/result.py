"""What a cabinet's logic hands back, to be sent by whoever drives it."""

from datetime import datetime
from typing import NamedTuple

from pydantic import JsonValue

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_schemas.messages import Event, EventKind, Frame, Message, Severity
from jarwatch_schemas.topics import Leaf


class Now(NamedTuple):
    monotonic_s: float
    """The receiver's clock, which judges silence and paces messages."""
    wall: datetime
    """Only a label."""


class Publication(NamedTuple):
    leaf: Leaf
    message: Message


class StepResult:
    """The result of one frame, tick or command."""

    __slots__ = (
        "after_gap",
        "discharge",
        "frame",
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
        """Whether that frame is what was just taken in."""
        self.after_gap = False
        """Whether an unknown time passed before it."""
        self.settings_agree = True
        """Whether its edge runs on the controller's settings, for all that it says."""
        self.publications: list[Publication] = []
        self.discharge: Discharge | None = None
        self.publish_state = False
        """Whether the state should be published now. Whatever is saved is news too."""
        self.save = False
        """Whether the cabinet's memory should be written now."""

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
        """Whatever is worth an event is worth remembering, and shows in the state at once."""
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
