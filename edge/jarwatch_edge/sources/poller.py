"""Read every source on its thread, so that a slow or hung one loses readings and not frames."""

import asyncio
import logging
import time
from collections.abc import Mapping, Sequence
from functools import partial

from jarwatch_edge.ports import Scan
from jarwatch_edge.sources.base import Readout, Source
from jarwatch_edge.sources.merge import Contribution, merge
from jarwatch_runtime.worker import Worker

log = logging.getLogger(__name__)


class Poller:
    """Owns the read in progress and the last result of each source. The caller owns the threads."""

    def __init__(
        self, strings: Mapping[str, int], sources: Sequence[Source], threads: Mapping[str, Worker]
    ) -> None:
        self._strings = strings
        self._readers = [_PolledSource(source, threads[source.thread]) for source in sources]

    async def warm_up(self, limit_s: float) -> None:
        """Wait for each source's first read, because frames without it would raise alarms.

        A source that paces frames can protect at once, so beside one nothing is waited for.
        """
        if not any(reader.source.paces_frames for reader in self._readers):
            now_s = time.monotonic()
            await asyncio.wait([reader.start(now_s) for reader in self._readers], timeout=limit_s)

    async def scan(self) -> Scan:
        """The readings for one frame. It waits only for the sources that pace frames."""
        now_s = time.monotonic()
        for reader in self._readers:
            reader.start(now_s)
        return merge(self._strings, [await reader.collect(now_s) for reader in self._readers])

    def hangs(self, thread: str) -> bool:
        """Whether a hung read blocks this thread."""
        return any(reader.hangs for reader in self._readers if reader.source.thread == thread)

    async def idle(self, budget_s: float, timeout_s: float) -> None:
        """Offer time between two frames to the sources, and wait up to `timeout_s` for them."""
        working = [
            reader.thread.submit(partial(reader.source.idle, budget_s))
            for reader in self._readers
            if reader.source.paces_frames and not reader.thread.busy
        ]
        if working:
            for finished in (await asyncio.wait(working, timeout=timeout_s))[0]:
                finished.result()

    async def close(self) -> None:
        """Close every source. This waits for a hung one, so give it a timeout."""
        await asyncio.gather(*(each.thread.submit(each.source.close) for each in self._readers))


class _PolledSource:
    """One source, with at most one read in progress."""

    def __init__(self, source: Source, thread: Worker) -> None:
        self.source = source
        self.thread = thread
        self._read: asyncio.Future[Readout] | None = None
        self._started_s = 0.0
        self._timed_out = False
        self._last = Readout({})
        self._last_started_s = 0.0

    @property
    def hangs(self) -> bool:
        return self._timed_out and self._read is not None and not self._read.done()

    def start(self, now_s: float) -> asyncio.Future[Readout]:
        """Returns the read in progress, which is a new one if the last has finished."""
        self._take_result()
        if self._read is None:
            self._read, self._started_s = self.thread.submit(self.source.read), now_s
        return self._read

    async def collect(self, now_s: float) -> Contribution:
        source = self.source
        if self._read is not None and not self._timed_out:
            left_s = self._started_s + source.timeout_s - time.monotonic()
            if source.paces_frames:
                await asyncio.wait([self._read], timeout=left_s)
            self._timed_out = source.paces_frames or left_s <= 0
        self._take_result()
        if self.hangs:
            return Contribution(source, Readout({}, f"{source.name} does not respond"))
        return Contribution(source, self._last, now_s - self._last_started_s)

    def _take_result(self) -> None:
        if self._read is not None and self._read.done():
            self._last, self._last_started_s = self._result_of(self._read), self._started_s
            self._read, self._timed_out = None, False

    def _result_of(self, read: asyncio.Future[Readout]) -> Readout:
        """What another maker's device sends must never stop the edge, even through a bug here."""
        if self.source.paces_frames or (error := read.exception()) is None:
            return read.result()
        fault = f"{self.source.name} cannot be read: jarwatch failed with {type(error).__name__}"
        if fault != self._last.fault:
            log.error("%s", fault, exc_info=error)
        return Readout({}, fault)
