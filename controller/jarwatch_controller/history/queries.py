"""The controller's recent history, for the console and reports."""

import math
from datetime import datetime
from functools import partial

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.history.counters import HistoryCounters
from jarwatch_controller.history.discharge_report import DischargeReport
from jarwatch_controller.history.event_log import CabinetEvent, EventPage, EventQuery
from jarwatch_controller.history.reader import Mean, Reader, means
from jarwatch_controller.history.rows import Row, to_ms
from jarwatch_runtime.worker import Worker

MAX_ROWS = 2000
MAX_RECORDS = 1000


class History:
    """Owns a thread that reads the history file. An unreadable file raises `StorageError`."""

    def __init__(self, reader: Reader, tally: HistoryCounters) -> None:
        self.counters = self.tally = tally  # `tally` is its name in release 1.
        self._reader = reader
        self._thread = Worker("history-read")

    async def rows(
        self, cabinet: str, start: datetime, end: datetime, step_s: float = 1.0
    ) -> list[Row]:
        """The means of each `step_s` from `start` up to `end`, oldest first.

        A step with no reading has no row. The step is widened to give at most `MAX_ROWS`.
        """
        found = await self.means(cabinet, start, end, step_s)
        return await self._thread.submit(lambda: [m.layout.row(m.time_ms, m.values) for m in found])

    async def means(
        self, cabinet: str, start: datetime, end: datetime, step_s: float
    ) -> list[Mean]:
        """As `rows`, with every value that is stored."""
        start_ms, end_ms = to_ms(start), to_ms(end)
        step_ms = 1000 * math.ceil(max(step_s, 1, (end_ms - start_ms) / 1000 / (MAX_ROWS - 1)))
        samples = self._reader.samples(cabinet, start_ms, end_ms)
        return await self._thread.submit(lambda: list(means(samples, step_ms)))

    async def events(self, cabinet: str | None = None, limit: int = 100) -> list[CabinetEvent]:
        """The latest events of one cabinet or of all, newest first."""
        limit = min(max(limit, 0), MAX_RECORDS)
        return await self._thread.submit(partial(self._reader.events, cabinet, limit))

    async def event_page(self, query: EventQuery) -> EventPage:
        """One page of the events that match, in the order of their times."""
        return await self._thread.submit(partial(self._reader.event_page, query))

    async def discharge_report(self, cabinet: str, id: str) -> DischargeReport | None:
        """A discharge with the battery's health and settings as they were when it ended."""
        return await self._thread.submit(partial(self._reader.discharge_report, cabinet, id))

    async def discharges(self, cabinet: str) -> list[Discharge]:
        """Finished discharges without their curves, newest first."""
        return await self._thread.submit(partial(self._reader.discharges, cabinet, MAX_RECORDS))

    async def discharge(self, cabinet: str, id: str) -> Discharge | None:
        return await self._thread.submit(partial(self._reader.discharge, cabinet, id))
