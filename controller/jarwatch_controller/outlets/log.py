"""Write events to the log, a moment later, so that a fleet-wide trip does not wait for it."""

import asyncio
import logging
from collections import deque

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.outbox import Outbox
from jarwatch_controller.outlet import Outlet
from jarwatch_schemas.messages import Event, Severity

log = logging.getLogger(__name__)

_EVERY_S = 0.05
_LINES_AT_ONCE = 25


class EventLog(Outlet):
    def __init__(self) -> None:
        self._waiting = deque[tuple[str, Event]](maxlen=20_000)
        self._dropped = 0

    def on_outbox(self, cabinet: Cabinet, out: Outbox) -> None:
        for _, message in out.posts:
            if isinstance(message, Event):
                self._dropped += len(self._waiting) == self._waiting.maxlen
                self._waiting.append((cabinet.name, message))

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_EVERY_S)
                self._write(_LINES_AT_ONCE)
        finally:
            self._write(len(self._waiting))

    def _write(self, most: int) -> None:
        if self._dropped and not self._waiting:
            log.warning("%d events came too fast to be logged", self._dropped)
            self._dropped = 0
        for _ in range(min(most, len(self._waiting))):
            name, event = self._waiting.popleft()
            level = logging.INFO if event.severity is Severity.INFO else logging.WARNING
            # An event can quote a publisher, whose line breaks must not forge entries.
            log.log(level, "%s: %s", name, repr(event.message)[1:-1])
