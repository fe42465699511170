"""The outlet that writes history to the disk, and then tells each edge what is stored."""

import asyncio
import logging
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice

from pydantic import ValidationError

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.history.journal import Batch, Journal, journal_path
from jarwatch_controller.history.stamps import SteadyClock
from jarwatch_controller.history.tally import Tally
from jarwatch_controller.history.track import Track
from jarwatch_controller.history.vitals import Vitals
from jarwatch_controller.outbox import Outbox
from jarwatch_controller.outlet import Outlet
from jarwatch_controller.pacing import paced
from jarwatch_controller.service import Controller
from jarwatch_schemas.backfill import MAX_BACKFILL_BYTES, Backfill
from jarwatch_schemas.storage import StorageError
from jarwatch_schemas.throttle import QuietLog
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_schemas.untrusted import first_problem
from jarwatch_schemas.worker import Worker

log = logging.getLogger(__name__)

FLUSH_S = 0.8
"""Short enough that a frame is on the disk within 2 s, even if it waits one turn."""
MAX_NOTES = 30_000
MAX_UNWRITTEN = 20_000
_BACKFILL_A_FLUSH = 1000
_HEALTH_A_FLUSH = 10
_PRUNE_EVERY_S = 10.0
_RETRY_S = 3.0
_STOP_S = 3.0
_LOSS_SHOWN_S = 3600.0


class Recorder(Outlet):
    def __init__(self, controller: Controller) -> None:
        site = self._site = controller.site
        ships = site.influxdb is not None
        interval_s = (site.influxdb or site.history).interval_s
        self.tracks = {
            name: Track(cabinet, interval_s, ships=ships)
            for name, cabinet in controller.cabinets.items()
        }
        layouts = [track.layout for track in self.tracks.values()]
        self.journal = Journal(journal_path(site), layouts, site.history, ships=ships)
        self.disk = Worker("history")
        self.clock = SteadyClock(time.time(), time.monotonic())
        self.tally = Tally()
        self.written = asyncio.Event()
        self.stopped = asyncio.Event()
        self.flushed_s = -math.inf
        """Whatever was heard before this moment of the monotonic clock is on the disk."""
        self.subscriptions = [topic(site.site, "+", Leaf.BACKFILL)]
        self._link = controller.link
        self._vitals = Vitals(controller, self.tally, time.monotonic()) if ships else None
        self._topics = {topic(site.site, name, Leaf.BACKFILL): name for name in self.tracks}
        self._backfill: dict[str, tuple[float, bytes]] = {}
        self._notes = 0
        self._batch = Batch()
        self._unsaved = set[Track]()
        self._failure: str | None = None
        self._prune_s = -math.inf
        self._recalled = False
        self._quiet = QuietLog(log)

    def on_outbox(self, cabinet: Cabinet, out: Outbox) -> None:
        if self._notes < MAX_NOTES:
            self.tracks[cabinet.name].note(out)
            self._notes += 1
        else:
            self.tally.drop(1, "the disk is too slow")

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
        now_s, loss = time.monotonic(), self.journal.loss
        damage = loss[1] if loss and now_s - loss[0] < _LOSS_SHOWN_S else None
        fault = self._failure or damage or self.tally.recent_drop(now_s)
        return {"history_dropped": fault} if fault else {}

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
                    await self.disk.submit(self.journal.close)
            self.stopped.set()
            raise

    async def flush(self, *, last: bool = False) -> None:
        """Write all that has been heard, and confirm it. One call at a time."""
        now_s = time.monotonic()
        self.clock.set(time.time(), now_s)
        if not self._recalled:
            await self._recall()
        async for _ in paced(self._gather(math.inf if last else now_s)):
            pass
        if self._vitals and (vitals := self._vitals.line(now_s, self.clock.at_ms(now_s))):
            self._batch.points.append(vitals)
        try:
            await self._write(now_s)
            if now_s >= self._prune_s:
                await self._prune(now_s)
        except StorageError as error:
            self._fail(error)

    async def _recall(self) -> None:
        self._recalled = True
        try:
            boots = await self.disk.submit(self.journal.boots)
        except StorageError as error:
            self._fail(error)
            return
        async for cabinet, boot_id, text in paced(boots):
            if cabinet in self.tracks:
                self.tracks[cabinet].ledger.recall(boot_id, text)

    def _gather(self, now_s: float) -> Iterator[None]:
        """Fill the batch, in steps that are each short."""
        for track in self.tracks.values():
            for kept in track.file_notes(self._batch, self.clock, now_s):
                self._notes -= 1
                if kept or now_s >= track.confirm_s:
                    self._unsaved.add(track)
                yield
        due = (track for track in self.tracks.values() if track.health_ms)
        for track in islice(due, _HEALTH_A_FLUSH):
            track.file_health(self._batch)
            yield
        frames = 0
        while self._backfill and frames < _BACKFILL_A_FLUSH:
            for new in self._file_backfill(next(iter(self._backfill))):
                frames += 1
                self.tally.backfilled += new
                yield
            yield

    def _file_backfill(self, name: str) -> Iterator[bool]:
        heard_s, payload = self._backfill.pop(name)
        try:
            message = Backfill.model_validate_json(payload)
        except ValidationError as error:
            self._refuse_backfill(name, first_problem(error))
            return
        track = self.tracks[name]
        track.busy_s = time.monotonic()
        self._unsaved.add(track)
        yield from track.file_backfill(self._batch, message, self.clock.at_ms(heard_s))

    def _refuse_backfill(self, name: str, reason: str) -> None:
        self.tally.backfill_refused += 1
        self._quiet.warn("%s: refused a backfill: %s", name, reason)

    async def _write(self, now_s: float) -> None:
        boots = [row async for track in paced(self._unsaved) for row in track.ledger.rows()]
        if boots or self._batch or self._failure:
            await self.disk.submit(partial(self.journal.write, self._batch, boots))
            self._batch, self._failure = Batch(), None
            self.written.set()
        self.flushed_s = now_s
        async for track in paced(self._unsaved):
            if now_s >= track.confirm_s and track.ledger.changed:
                if track.spools:
                    leaf = topic(self._site.site, track.cabinet.name, Leaf.STORED)
                    self._link.publish(leaf, track.ledger.confirmation().encode())
                track.confirmed(now_s)
            track.ledger.commit()
        self._unsaved.clear()

    async def _prune(self, now_s: float) -> None:
        self._prune_s = now_s + _PRUNE_EVERY_S
        if lost := await self.disk.submit(partial(self.journal.prune, self.clock.at_ms(now_s))):
            self.tally.drop(lost, "history.max_mb was reached before InfluxDB had them")
        self.tally.disk_bytes = self.journal.size_bytes

    def _fail(self, error: StorageError) -> None:
        failure = f"History cannot be saved: {error}"
        if failure != self._failure:
            log.error("%s", failure)
        self._failure = failure
        if len(self._batch) > MAX_UNWRITTEN:
            self.tally.drop(len(self._batch), "the disk could not be written")
            self._batch = Batch()
            for track in self.tracks.values():
                track.ledger.roll_back()
            self._unsaved.clear()
