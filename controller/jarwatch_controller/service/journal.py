"""Save each event before it is announced, so that a kill can neither lose nor repeat it.

An event goes into the state file in the same transaction as the state of its cabinet. Only then is
it published, and written to history. After a kill there are two cases:

- The transaction was complete. The cabinet knows that the event happened, and history takes it
  from the journal, unless it already has the event's id.
- It was not. Nobody has heard of the event, and the cabinet finds its cause again.

Orders, setpoints and states do not pass through here, and never wait for the disk.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from uuid import uuid4

from pydantic import ValidationError

from jarwatch_controller.cabinet.result import Publication, StepResult
from jarwatch_controller.journal import JournalEntry
from jarwatch_controller.service.store import Store
from jarwatch_schemas.messages import Event

log = logging.getLogger(__name__)


class Journal:
    """Owns the events that wait for the disk. It implements `JournalView`."""

    def __init__(self, store: Store, publish: Callable[[str, Event], None]) -> None:
        self.left_over: list[JournalEntry] = []
        self.last = self._released = 0
        self._store = store
        self._publish = publish
        self._held = deque[tuple[int, str, list[Event]]]()
        self._added = asyncio.Event()
        for self.last, text in store.load_journal():
            try:
                self.left_over.append(JournalEntry.model_validate_json(text))
            except ValidationError:
                log.error("entry %d of the journal cannot be read, and is left out", self.last)

    def add(self, cabinet: str, out: StepResult) -> None:
        """Give each event of `out` its id, and publish it once it is saved."""
        events = []
        for index, (leaf, message) in enumerate(out.publications):
            if isinstance(message, Event):
                events.append(message.model_copy(update={"id": uuid4().hex[-16:]}))
                out.publications[index] = Publication(leaf, events[-1])
        if events or out.discharge:
            self.last += 1
            frame = out.frame if out.live else None
            entry = JournalEntry(
                cabinet=cabinet,
                events=events,
                discharge=out.discharge,
                health=out.health,
                frame_at=(frame.boot_id, frame.uptime_s) if frame else None,
            )
            self._store.append(cabinet, self.last, entry.encode)
            self._held.append((self.last, cabinet, events))
            self._added.set()

    async def saved(self) -> None:
        last = self.last
        await self._store.saved()
        self.announce(last)

    def announce(self, last: int) -> None:
        while self._held and self._held[0][0] <= last:
            _, cabinet, events = self._held.popleft()
            for event in events:
                self._publish(cabinet, event)

    def release(self, last: int) -> None:
        if last > self._released:
            self._released, self.left_over = last, []
            self._store.trim_journal(last)

    async def run(self) -> None:
        while True:
            await self._added.wait()
            self._added.clear()
            await self.saved()
