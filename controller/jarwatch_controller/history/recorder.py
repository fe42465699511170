"""Write history to the disk, and then tell each edge which frames are stored."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial

from pydantic import ValidationError

from jarwatch_controller.history.cabinet_history import CabinetHistory
from jarwatch_controller.history.counters import HistoryCounters
from jarwatch_controller.history.database import Batch, HistoryFile, StoredDischarge, history_path
from jarwatch_controller.history.renaming import Renaming, renamings
from jarwatch_controller.history.rows import to_ms
from jarwatch_controller.history.self_metrics import SelfMetrics
from jarwatch_controller.history.timestamps import SteadyClock
from jarwatch_controller.integrations.base import ControllerApi, Integration
from jarwatch_controller.journal import JournalEntry
from jarwatch_controller.time_slices import paced
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_runtime.storage import StorageError
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.backfill import MAX_BACKFILL_BYTES, Backfill
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_schemas.validation import explain

log = logging.getLogger(__name__)

FLUSH_S = 0.8
"""Short enough that a frame is on the disk within 2 s, even if it waits one turn."""
MAX_PENDING = 30_000
MAX_UNWRITTEN = 20_000
_BACKFILL_A_FLUSH = 1000
_HEALTH_A_FLUSH = 10
_PRUNE_EVERY_S = 10.0
_RETRY_S = 3.0
_STOP_S = 3.0
_LOSS_SHOWN_S = 3600.0


class HistoryRecorder(Integration):
    """Owns the history file, the thread that writes it, and the batch that is written next."""

    def __init__(self, controller: ControllerApi) -> None:
        site = self._site = controller.site
        has_influx = site.influxdb is not None
        self.cabinets: dict[str, CabinetHistory] = {}
        """Also those that a reload has removed, whose last results may still be pending."""
        self.file = HistoryFile(history_path(site), [], site.history, has_influx=has_influx)
        self.disk = Worker("history")
        self.clock = SteadyClock(time.time(), time.monotonic())
        self.counters = HistoryCounters()
        self.written = asyncio.Event()
        self.stopped = asyncio.Event()
        self.flushed_s = -math.inf
        """Everything received before this moment of the monotonic clock is on the disk."""
        self.subscriptions = [topic(site.site, "+", Leaf.BACKFILL)]
        self._controller = controller
        self._self_metrics = (
            SelfMetrics(controller, self.counters, time.monotonic()) if has_influx else None
        )
        self._topics: dict[str, str] = {}
        self._backfill: dict[str, tuple[float, bytes]] = {}
        self._pending = 0
        self._batch = Batch()
        self._unsaved = set[CabinetHistory]()
        self._failure: str | None = None
        self._prune_s = -math.inf
        self._new = set[str]()
        """The cabinets whose boots have not been read from the file yet."""
        self._renamings: list[Renaming] = []
        """Those that are still to be made in the file."""
        self._left_over = deque(controller.journal.left_over)
        self._has_backfill = False
        """Whether the batch has any, so that what was learnt from it must be saved first."""
        self._quiet = QuietLog(log)
        self.on_site()

    def on_site(self) -> None:
        site = self._site = self._controller.site
        interval_s = (site.influxdb or site.history).interval_s
        for name, cabinet in self._controller.views.items():
            if name in self.cabinets:
                self.cabinets[name].follow(cabinet, interval_s)
            else:
                has_influx = site.influxdb is not None
                self.cabinets[name] = CabinetHistory(cabinet, interval_s, has_influx=has_influx)
                self._new.add(name)
        self.file.follow([history.layout for history in self.cabinets.values()], site.history)
        self._topics = {topic(site.site, n, Leaf.BACKFILL): n for n in self._controller.views}
        self._renamings = renamings(site)

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        if self._pending < MAX_PENDING:
            self.cabinets[cabinet.name].collect(result)
            self._pending += 1
        else:
            self.counters.drop(1, "the disk is too slow")

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained or (name := self._topics.get(topic)) is None:
            return
        if len(payload) > MAX_BACKFILL_BYTES:
            self._refuse_backfill(name, f"it is larger than {MAX_BACKFILL_BYTES} bytes")
        else:
            # An edge waits for its answer, so a second message is a repeat of the first.
            self._backfill[name] = (time.monotonic(), payload)

    @property
    def faults(self) -> Mapping[str, str]:
        now_s, loss = time.monotonic(), self.file.loss
        damage = loss[1] if loss and now_s - loss[0] < _LOSS_SHOWN_S else None
        fault = self._failure or damage or self.counters.recent_drop(now_s)
        return {"history_dropped": fault} if fault else {}

    async def start(self) -> None:
        self.stopped.clear()

    async def run(self) -> None:
        flush = asyncio.ensure_future(self.flush())
        try:
            while True:
                began_s = time.monotonic()
                await asyncio.shield(flush)
                pause_s = _RETRY_S if self._failure else FLUSH_S
                await asyncio.sleep(max(began_s + pause_s - time.monotonic(), FLUSH_S / 8))
                flush = asyncio.ensure_future(self.flush())
        except asyncio.CancelledError:
            with suppress(TimeoutError):
                async with asyncio.timeout(_STOP_S):
                    await flush
                    await self.flush(last=True)
                    await self.disk.submit(self.file.close)
            self.stopped.set()
            raise

    async def flush(self, *, last: bool = False) -> None:
        """Write and confirm all that was received. Calls must not overlap."""
        now_s, journal, changes = time.monotonic(), self._controller.journal, self._renamings
        journaled = journal.last
        self.clock.set(time.time(), now_s)
        if self._new:
            await self._load_boots()
        async for _ in paced(self._gather(math.inf if last else now_s)):
            pass
        if self._self_metrics and (
            metrics := self._self_metrics.line(now_s, self.clock.at_ms(now_s))
        ):
            self._batch.points.append(metrics)
        try:
            await self._add_left_over()
            if self._batch.events or self._has_backfill:
                await journal.saved()  # Otherwise a restarted controller could repeat an event.
            await self._write(now_s)
            if not any(h.pending and h.pending[0].heard_s <= now_s for h in self.cabinets.values()):
                journal.release(journaled)
            if changes:
                await self.disk.submit(partial(self.file.rename, changes))
                changes.clear()
            if now_s >= self._prune_s:
                await self._prune(now_s)
        except StorageError as error:
            self._fail(error)

    async def add_lifetime_points(self, lines: list[str]) -> None:
        """Queue lines for InfluxDB, and return once they are on the disk."""
        await self.disk.submit(partial(self.file.write, Batch(lifetime_points=lines), []))
        self.written.set()

    async def _load_boots(self) -> None:
        new, self._new = self._new, set()
        try:
            boots = await self.disk.submit(self.file.boots)
        except StorageError as error:
            self._fail(error)
            return
        names = self._new_names()
        async for cabinet, boot_id, text in paced(boots):
            if (name := names.get(cabinet, cabinet)) in new:
                self.cabinets[name].received.load(boot_id, text)

    async def _add_left_over(self) -> None:
        """Add what the journal has from before a kill. Its events were written all or none."""
        names = self._new_names()
        while self._left_over:
            entry = self._left_over[0]
            first = entry.events[0].id if entry.events else None
            if not await self.disk.submit(partial(self.file.has_event, first)):
                with self._isolated(entry.cabinet):
                    if history := self.cabinets.get(names.get(entry.cabinet, entry.cabinet)):
                        history.add_left_over(self._batch, entry)
                    else:
                        self._add_of_removed_cabinet(entry)
            self._left_over.popleft()

    def _add_of_removed_cabinet(self, entry: JournalEntry) -> None:
        self._batch.events += [(entry.cabinet, event.encode()) for event in entry.events]
        if (record := entry.discharge) and record.started_at:
            start_ms = to_ms(record.started_at)
            self._batch.discharges.append(StoredDischarge.of(record, start_ms, start_ms))

    def _new_names(self) -> dict[str | None, str]:
        return {each.renamed_from: name for name, each in self._site.cabinets.items()}

    def _gather(self, now_s: float) -> Iterator[None]:
        """Fill the batch, in steps that are each short."""
        for name, history in list(self.cabinets.items()):
            if history.pending and name not in self._new:
                with self._isolated(name):
                    for kept in history.add_pending(self._batch, self.clock, now_s):
                        self._pending -= 1
                        if kept or now_s >= history.confirm_s:
                            self._unsaved.add(history)
                        yield
        # The end of an outage makes a new report due, so none is made during it.
        due = [h for h in self.cabinets.values() if h.health_ms and not h.cabinet.is_in_outage]
        for history in due[:_HEALTH_A_FLUSH]:
            with self._isolated(history.cabinet.name):
                history.add_health(self._batch)
            yield
        frames = 0
        while self._backfill and frames < _BACKFILL_A_FLUSH:
            with self._isolated(name := next(iter(self._backfill))):
                for new in self._add_backfill(name):
                    frames += 1
                    self.counters.backfilled += new
                    yield
            yield

    @contextmanager
    def _isolated(self, name: str) -> Iterator[None]:
        """An exception in one cabinet's record loses that record, and delays no other cabinet."""
        try:
            yield
        except Exception:
            self._quiet.warn("%s: software error: could not record history", name, traceback=True)
            self.counters.drop(1, f"the controller had a software error on {name}")
            self._pending = sum(len(history.pending) for history in self.cabinets.values())

    def _add_backfill(self, name: str) -> Iterator[bool]:
        heard_s, payload = self._backfill.pop(name)
        try:
            message = Backfill.model_validate_json(payload)
        except ValidationError as error:
            self._refuse_backfill(name, explain(error))
            return
        history = self.cabinets[name]
        history.busy_s = time.monotonic()
        self._unsaved.add(history)
        self._has_backfill, learn = True, self._controller.take_missed
        yield from history.add_backfill(self._batch, message, self.clock.at_ms(heard_s), learn)

    def _refuse_backfill(self, name: str, reason: str) -> None:
        self.counters.backfill_refused += 1
        self._quiet.warn("%s: refused a backfill: %s", name, reason)

    async def _write(self, now_s: float) -> None:
        boots = [row async for history in paced(self._unsaved) for row in history.received.rows()]
        if boots or self._batch or self._failure:
            await self.disk.submit(partial(self.file.write, self._batch, boots))
            self._batch, self._failure, self._has_backfill = Batch(), None, False
            self.written.set()
        self.flushed_s = now_s
        async for history in paced(self._unsaved):
            if now_s >= history.confirm_s and history.received.changed:
                if history.spools:
                    leaf = topic(self._site.site, history.cabinet.name, Leaf.STORED)
                    self._controller.publish(leaf, history.received.confirmation().encode())
                history.confirmed(now_s)
            history.received.commit()
        self._unsaved.clear()

    async def _prune(self, now_s: float) -> None:
        self._prune_s = now_s + _PRUNE_EVERY_S
        if lost := await self.disk.submit(partial(self.file.prune, self.clock.at_ms(now_s))):
            self.counters.drop(lost, "history.max_mb was reached before they were sent to InfluxDB")
        self.counters.disk_bytes = self.file.size_bytes

    def _fail(self, error: StorageError) -> None:
        failure = f"History cannot be saved: {error}"
        if failure != self._failure:
            log.error("%s", failure)
        self._failure = failure
        if len(self._batch) > MAX_UNWRITTEN:
            self.counters.drop(len(self._batch), "the disk could not be written")
            self._batch = Batch()
            for history in self.cabinets.values():
                history.received.roll_back()
            self._unsaved.clear()
