"""Send the history file's new rows to InfluxDB. They wait on the disk, never in memory."""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from jarwatch_controller.history.database import Backlog
from jarwatch_controller.history.influx_lines import reading_lines
from jarwatch_controller.history.recorder import HistoryRecorder
from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.time_slices import paced
from jarwatch_runtime.storage import StorageError
from jarwatch_schemas.site.history import Influx

if TYPE_CHECKING:
    from jarwatch_controller.history.influx import InfluxServer

log = logging.getLogger(__name__)

DELAYED_AFTER_S = 10.0
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 4.0
_READINGS_AT_ONCE, _POINTS_AT_ONCE = 200, 10
_BODY_BYTES = 700_000
"""About 7,000 lines, a batch size that InfluxDB handles well."""
_STOP_S = 2.0


class InfluxWriter(Integration):
    """Owns the connection to InfluxDB, its retries, and the alarm `history_delayed`."""

    def __init__(self, site: str, settings: Influx, recorder: HistoryRecorder) -> None:
        self._site = site
        self._settings = settings
        self._recorder = recorder
        self._failure: str | None = None
        self._waiting_since_s: float | None = None
        """Since when the server has been failing, or working on one write."""
        self._retry_s = _FIRST_RETRY_S

    @property
    def faults(self) -> Mapping[str, str]:
        if (
            self._waiting_since_s is None
            or time.monotonic() - self._waiting_since_s < DELAYED_AFTER_S
        ):
            return {}
        return {
            "history_delayed": f"History is waiting for InfluxDB: {self._failure or 'it is slow'}"
        }

    async def run(self) -> None:
        # The client takes a second to load, and protection must not wait for that at a restart.
        await asyncio.to_thread(import_module, "jarwatch_controller.history.influx")
        from jarwatch_controller.history.influx import InfluxError, connect

        while True:
            self._waiting_since_s = self._waiting_since_s or time.monotonic()
            try:
                async with connect(self._settings) as server:
                    await server.prepare()
                    await self._serve(server)
            except InfluxError as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    return
                self._fail(str(error)[:300])
                self._retry_s = max(self._retry_s, error.wait_s)
                with suppress(StorageError):
                    await self._backlog(1, 0)
            await asyncio.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)

    async def _serve(self, server: "InfluxServer") -> None:
        written = self._recorder.written
        try:
            while True:
                written.clear()
                await self._drain(server)
                await written.wait()
        except asyncio.CancelledError:
            with suppress(TimeoutError):
                async with asyncio.timeout(_STOP_S):
                    await self._recorder.stopped.wait()
                    await self._drain(server)
                    await self._recorder.disk.submit(self._recorder.file.close)
            raise

    async def _drain(self, server: "InfluxServer") -> None:
        with suppress(StorageError):  # The recorder raises the alarm for the disk.
            while await self.send_batch(server):
                pass
        self._waiting_since_s = None

    async def send_batch(self, server: "InfluxServer") -> bool:
        """Send one batch, and return whether there was one."""
        backlog = await self._backlog(_READINGS_AT_ONCE, _POINTS_AT_ONCE)
        if not backlog.readings and not backlog.points:
            return False
        self._waiting_since_s = self._waiting_since_s or time.monotonic()
        recent, lifetime, last = bytearray(), bytearray(), None
        async for key, layout, time_ms, packed in paced(backlog.readings):
            last = key
            if layout.fits(packed):
                recent += reading_lines(self._site, layout, time_ms, packed)
            else:
                self._recorder.counters.drop(1, "a reading on the disk is damaged")
            if len(recent) >= _BODY_BYTES:
                break
        for _, for_life, lines in backlog.points:
            (lifetime if for_life else recent).extend(lines)
        refused = await server.write(bytes(recent)) if recent else 0
        refused += await server.write(bytes(lifetime), lifetime=True) if lifetime else 0
        if self._failure:
            log.info("InfluxDB accepts history again")
        self._failure, self._waiting_since_s, self._retry_s = None, None, _FIRST_RETRY_S
        sent = partial(self._recorder.file.mark_sent, last, [key for key, *_ in backlog.points])
        await self._recorder.disk.submit(sent)
        if refused:
            self._recorder.counters.influx_refused += refused
            self._recorder.counters.drop(refused, f"InfluxDB refused them ({server.refusal})")
        return True

    async def _backlog(self, readings: int, points: int) -> Backlog:
        recorder = self._recorder
        backlog = await recorder.disk.submit(partial(recorder.file.backlog, readings, points))
        recorder.counters.backlog = backlog.waiting
        return backlog

    def _fail(self, reason: str) -> None:
        if reason != self._failure:
            log.warning("cannot write to InfluxDB at %s: %s; retrying", self._settings.url, reason)
        self._failure = reason
