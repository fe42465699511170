"""What history may see of the journal: the events that the controller has saved for it."""

from collections.abc import Sequence
from typing import Protocol

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport
from jarwatch_schemas.messages import Event, Message


class JournalEntry(Message):
    """What one frame, tick or command announced. It is saved, so the field names are fixed."""

    cabinet: str
    events: list[Event]
    discharge: Discharge | None = None
    health: HealthReport | None = None
    frame_at: tuple[str, float] | None = None
    """The `boot_id` and `uptime_s` of the live frame that caused it, by which history dates it."""


class JournalView(Protocol):
    @property
    def left_over(self) -> Sequence[JournalEntry]:
        """The entries that an earlier run did not release. History may have some of them."""

    @property
    def last(self) -> int:
        """The number of the latest entry."""

    async def saved(self) -> None:
        """Return once every entry so far is on the disk, or the disk has failed or is too slow."""

    def release(self, last: int) -> None:
        """Delete the entries up to this number, because history has them."""
