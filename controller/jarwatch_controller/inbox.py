"""Share the controller fairly: a source that floods waits, and the others do not."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

from jarwatch_schemas.throttle import TokenBucket

PROMPT_PER_S = 20.0
"""A source is served at once up to this rate. Beyond it, it is served with time to spare."""
PROMPT_BURST = 40
MAX_WAITING = 4000
MAX_WAITING_BYTES = 4 * 1024 * 1024
_SLICE_S = 0.002


class _Source:
    __slots__ = ("allowance", "bytes", "waiting")

    def __init__(self) -> None:
        self.allowance = TokenBucket(PROMPT_PER_S, PROMPT_BURST)
        self.waiting = deque[bytes]()
        self.bytes = 0


class Inbox:
    """Hands each source's payloads to `handle` in order. A full backlog loses its oldest."""

    def __init__(
        self, handle: Callable[[str, bytes], None], on_drop: Callable[[str], None]
    ) -> None:
        self._handle = handle
        self._on_drop = on_drop
        self._sources: dict[str, _Source] = {}
        self._turns = deque[str]()
        self._backlog = asyncio.Event()

    def put(self, name: str, payload: bytes) -> None:
        source = self._sources.get(name) or self._sources.setdefault(name, _Source())
        if not source.waiting:
            if source.allowance.take(time.monotonic()):
                self._handle(name, payload)
                return
            self._turns.append(name)
            self._backlog.set()
        source.waiting.append(payload)
        source.bytes += len(payload)
        while len(source.waiting) > MAX_WAITING or source.bytes > MAX_WAITING_BYTES:
            source.bytes -= len(source.waiting.popleft())
            self._on_drop(name)

    async def run(self) -> None:
        busy_s = 0.0
        while True:
            await self._backlog.wait()
            while self._turns:
                began_s = time.monotonic()
                self._serve(self._turns.popleft())
                busy_s += time.monotonic() - began_s
                if busy_s >= _SLICE_S:
                    # Leave as much time again for reading, which is how the others get through.
                    await asyncio.sleep(_SLICE_S)
                    busy_s = 0.0
            self._backlog.clear()

    def _serve(self, name: str) -> None:
        source = self._sources[name]
        payload = source.waiting.popleft()
        source.bytes -= len(payload)
        if source.waiting:
            self._turns.append(name)
        self._handle(name, payload)
