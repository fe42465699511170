"""The unconfirmed frames, which are in memory, in the open segment file or in a sealed one."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from jarwatch_edge.spool.segments import Appender, Entry, Segment, find_segments, probe
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.backfill import Spans
from jarwatch_schemas.messages import Frame

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_MEMORY_BYTES = 4_000_000
"""The limit on frames that wait in memory because they cannot be written."""
_SEGMENT_FRAMES = 600
_SEGMENTS_AT_LEAST = 8
_RETRY_S = 10.0
_HUNG_S = 30.0
_LOSS_SHOWN_S = 3600.0


class PendingFrames:
    """Owns the unconfirmed frames, their files, the disk's thread and the storage fault.

    Only the coroutines use the disk. One task must await them in turn. They raise no `OSError`.
    """

    def __init__(self, folder: Path, max_bytes: float, on_drop: Callable[[int], None]) -> None:
        self.boot_id = ""
        self.unwritten = deque[Entry]()
        self._written: list[Entry] = []
        """The unconfirmed frames of the open segment."""
        self._open: Appender | None = None
        self._sealed = deque[Segment]()
        self._oldest: list[Entry] | None = None
        """The unconfirmed frames of the first sealed segment, once that has been read."""
        self._confirmed: dict[str, Spans] = {}
        self._folder = folder
        self._max_bytes = max_bytes
        self._on_drop = on_drop
        self._next_number = 1
        self._disk = Worker("spool")
        self._busy_s, self._retry_s = math.inf, -math.inf
        self._failure: str | None = None
        self._loss: tuple[float, str] | None = None

    @property
    def fault(self) -> str | None:
        now_s = time.monotonic()
        if now_s - self._busy_s > _HUNG_S:
            return "The spool's disk does not respond"
        recent = self._loss and now_s - self._loss[0] < _LOSS_SHOWN_S
        return self._failure or (self._loss[1] if self._loss and recent else None)

    @property
    def waiting_since_s(self) -> float | None:
        """The uptime of the oldest unconfirmed frame that is not in a sealed segment."""
        return next((held[0].uptime_s for held in (self._written, self.unwritten) if held), None)

    def add(self, entry: Entry) -> None:
        self.unwritten.append(entry)
        # The frames of one cabinet are all about one size.
        while len(self.unwritten) * len(entry.payload) > MAX_MEMORY_BYTES:
            self.unwritten.popleft()
            self._on_drop(1)

    def confirm(self, boot_id: str, stored: Spans) -> None:
        if boot_id == self.boot_id or any(held.boot_id == boot_id for held in self._sealed):
            self._confirmed[boot_id] = stored
        if boot_id == self.boot_id:
            self.unwritten = deque(entry for entry in self.unwritten if entry.seq not in stored)
            self._written = [entry for entry in self._written if entry.seq not in stored]
        if self._oldest and self._sealed[0].boot_id == boot_id:
            self._oldest = [entry for entry in self._oldest if entry.seq not in stored]

    async def recall(self) -> list[Frame]:
        """Take over what earlier runs left. Returns the last frame of each boot, oldest first."""
        segments, newer = await self._try(partial(find_segments, self._folder)) or ([], 0)
        if newer:
            self._lose(f"{newer} spool files are from a newer jarwatch, and cannot be sent")
        self._sealed.extend(segments)
        self._next_number += segments[-1].number if segments else 0
        lasts: dict[str, Frame] = {}
        for segment in reversed(segments):
            if segment.boot_id not in lasts and (frames := await self._try(segment.read)):
                lasts[segment.boot_id] = frames[-1][0]
        return list(reversed(lasts.values()))

    async def write(self, now_s: float, *, sync: bool) -> None:
        """Move the frames in memory to the open segment. After a failure, wait `_RETRY_S`."""
        if self._failure and now_s < self._retry_s:
            return
        if not self.unwritten and not (sync and self._open):
            return
        if self._open is None:
            self._open = Appender(self._folder, self._next_number, self.boot_id)
            self._next_number += 1
        entries, self.unwritten = list(self.unwritten), deque()
        self._written += entries
        try:
            await self._on_disk(partial(self._open.append, entries, sync=sync))
        except OSError as error:
            self._fail(error)
            self._retry_s = now_s + _RETRY_S
            self.unwritten.extendleft(reversed(entries))
            # Remove them by `seq`, because a confirmation may have removed some during the write.
            failed = {entry.seq for entry in entries}
            self._written = [entry for entry in self._written if entry.seq not in failed]
            await self._close_segment()
        else:
            self._failure = None

    async def tidy(self, now_s: float) -> None:
        """Delete what is confirmed, and the oldest of the rest if there is too much."""
        if self._open and (
            not self._written
            or self._open.frames >= _SEGMENT_FRAMES
            or self._open.segment.size_bytes >= self._max_bytes / _SEGMENTS_AT_LEAST
        ):
            await self._close_segment()
        room_bytes = self._max_bytes * (1 - 1 / _SEGMENTS_AT_LEAST)
        while sum(segment.disk_bytes for segment in self._sealed) > room_bytes:
            if lost := len(await self._read_oldest()):
                self._on_drop(lost)
            await self._remove_oldest()
        while self._sealed and not await self._read_oldest():
            await self._remove_oldest()
        if self._failure and now_s >= self._retry_s:
            self._retry_s = now_s + _RETRY_S
            with suppress(OSError):
                await self._on_disk(partial(probe, self._folder))
                self._failure = None

    def oldest(self) -> tuple[str, list[Entry]]:
        """A boot and its unconfirmed frames, the first that would be dropped."""
        if self._sealed:
            return self._sealed[0].boot_id, self._oldest or []
        return self.boot_id, [*self._written, *self.unwritten]

    def close(self) -> None:
        self._disk.close()

    async def _close_segment(self) -> None:
        assert self._open is not None
        segment, self._open = self._open.segment, None
        if self._written:
            self._sealed.append(segment)
            self._written = []
        else:
            await self._try(segment.remove)

    async def _read_oldest(self) -> list[Entry]:
        if self._oldest is None:
            segment = self._sealed[0]
            frames = await self._try(segment.read)
            segment.damaged |= frames is None
            if segment.damaged:
                aside = segment.path.with_suffix(".damaged").name
                self._lose(f"Part of the spool was unreadable, and will be kept as {aside}")
            stored = self._confirmed.get(segment.boot_id, Spans())
            self._oldest = [
                Entry(frame.seq, frame.uptime_s, payload)
                for frame, payload in frames or ()
                if frame.seq not in stored
            ]
        return self._oldest

    async def _remove_oldest(self) -> None:
        self._oldest = None
        await self._try(self._sealed.popleft().remove)

    async def _try(self, call: Callable[[], T]) -> T | None:
        try:
            return await self._on_disk(call)
        except OSError as error:
            self._fail(error)
            return None

    async def _on_disk(self, call: Callable[[], T]) -> T:
        self._busy_s = time.monotonic()
        try:
            return await self._disk.submit(call)
        finally:
            self._busy_s = math.inf

    def _fail(self, error: OSError) -> None:
        failure = f"The spool cannot use {self._folder}: {error.strerror or error}"
        if failure != self._failure:
            log.error("%s", failure)
        self._failure = failure

    def _lose(self, what: str) -> None:
        log.error("%s", what)
        self._loss = (time.monotonic(), what)
