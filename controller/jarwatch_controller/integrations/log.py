"""Write events to the log after a short delay, so that logging never delays a disconnect."""

import asyncio
import logging
from collections import deque

from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.commands import ReplyCode
from jarwatch_schemas.messages import Event, EventKind, Severity
from jarwatch_schemas.sanitize import one_line

log = logging.getLogger(__name__)

ALIKE_AT_ONCE = 20
_EVERY_S = 0.05
_LINES_AT_ONCE = 25


class EventLog(Integration):
    """Owns the queue of events to log. It leaves out frequent repeats of the same event.

    MQTT and history still get every event.
    """

    def __init__(self) -> None:
        self._waiting = deque[tuple[str, Event, str]](maxlen=20_000)
        self._dropped = 0
        self._quiet = QuietLog(log, ALIKE_AT_ONCE)

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        for _, message in result.publications:
            if isinstance(message, Event):
                more = self._quiet.admit(_subject(cabinet.name, message), result.now.monotonic_s)
                if more is not None:
                    self._dropped += len(self._waiting) == self._waiting.maxlen
                    self._waiting.append((cabinet.name, message, more))

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_EVERY_S)
                self._write(_LINES_AT_ONCE)
        finally:
            self._write(len(self._waiting))

    def _write(self, most: int) -> None:
        if self._dropped and not self._waiting:
            log.warning("%d events were not logged, because they came too fast", self._dropped)
            self._dropped = 0
        for _ in range(min(most, len(self._waiting))):
            name, event, more = self._waiting.popleft()
            level = logging.INFO if event.severity is Severity.INFO else logging.WARNING
            log.log(level, "%s: %s%s", name, one_line(event.message), more)


def _subject(cabinet: str, event: Event) -> tuple[str, ...]:
    """What counts as the same event. Refused commands all count as one: any name can be sent."""
    if event.kind is EventKind.COMMAND and event.detail.get("result", ReplyCode.OK) != ReplyCode.OK:
        return (event.kind,)
    return cabinet, event.kind, event.code
