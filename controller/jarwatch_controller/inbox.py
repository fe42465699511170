"""Whose turn it is. Protection goes first, and a cabinet that floods delays only itself.

A frame is taken in two steps: the quick one that may order a disconnect, and a sequel with all
the rest. A cabinet's own steps keep their order, but between cabinets the quick ones overtake.
An errand, such as a command, waits for the frames before it. In a crowd, frames overtake errands.
"""

import asyncio
import time
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable

MAX_WAITING = 4000
MAX_WAITING_BYTES = 4 * 1024 * 1024
MAX_ERRANDS = 40
"""Of one kind, for one cabinet. So a flood of one command cannot keep another out."""
OVERDUE_S = 1.0
CROWD = 50
"""So many cabinets wait at once only in a rush. A crowd that is overdue is an overload."""
_ERRANDS_A_TURN_IN_A_CROWD = 2
_OVERDUE_EVERY_TURNS = 4
_FEW = 5
"""A cabinet with more frames waiting is flooding, and not just behind."""
_SLICE_S, _RUSH_SLICE_S = 0.002, 0.025
"""While a crowd has frames waiting, history, saving and states get less of the time."""

Step = Callable[[], None]
Payload = bytes | None
"""A frame, or None for the edge's will, which must keep its place among them."""
_Line = OrderedDict[str, float]
"""Cabinets that wait for a turn, and since when."""


class _Queue:
    """What one cabinet has waiting."""

    __slots__ = ("bytes", "errands", "frames", "kinds", "sequel", "taken")

    def __init__(self) -> None:
        self.sequel: Step | None = None
        self.frames = deque[Payload]()
        self.bytes = 0
        self.taken = 0
        self.errands = deque[tuple[int, str, Step]]()
        """Each waits until so many frames have been taken."""
        self.kinds = Counter[str]()

    def __bool__(self) -> bool:
        return bool(self.sequel or self.frames or self.errands)

    def take(self) -> Payload:
        payload = self.frames.popleft()
        self.bytes -= len(payload or b"")
        self.taken += 1
        return payload

    def run_errands(self, most: int) -> None:
        for _ in range(min(most, len(self.errands))):
            if self.errands[0][0] > self.taken:
                return
            _, kind, errand = self.errands.popleft()
            self.kinds[kind] -= 1
            errand()


class Inbox:
    def __init__(
        self, handle: Callable[[str, Payload], Step | None], on_overflow: Callable[[str], None]
    ) -> None:
        """`handle` takes a cabinet's frame, and returns its sequel."""
        self.skipped = 0
        """Frames that an overload left no time for. A newer one was taken in place of each."""
        self._handle = handle
        self._on_overflow = on_overflow
        self._queues = defaultdict[str, _Queue](_Queue)
        self._urgent = _Line()
        """Those near their cutoff, with one frame waiting."""
        self._prompt = _Line()
        """The others with a few frames waiting."""
        self._later = _Line()
        """Those with a sequel, an errand or a flood. They may be in another line too."""
        self._lines = (self._urgent, self._prompt, self._later)
        self._turns = 0
        self._busy = asyncio.Event()

    def put(self, name: str, payload: Payload, *, urgent: bool = False) -> None:
        """Add a frame. A full backlog loses its oldest."""
        queue = self._queues[name]
        if not queue.frames:
            self._line_up(name, self._urgent if urgent else self._prompt)
        queue.frames.append(payload)
        queue.bytes += len(payload or b"")
        while len(queue.frames) > MAX_WAITING or queue.bytes > MAX_WAITING_BYTES:
            queue.take()
            self._on_overflow(name)

    def after_frames(self, name: str, kind: str, errand: Step, most: int = MAX_ERRANDS) -> bool:
        """Run `errand` after the frames that wait now, unless `most` of its kind wait already."""
        queue = self._queues[name]
        if queue.kinds[kind] >= most:
            return False
        self._line_up(name, self._later)
        queue.errands.append((queue.taken + len(queue.frames), kind, errand))
        queue.kinds[kind] += 1
        return True

    def finish(self, name: str) -> None:
        """Run a cabinet's sequel now. Whoever acts on it out of turn calls this first."""
        queue = self._queues[name]
        if sequel := queue.sequel:
            queue.sequel = None
            sequel()

    def has_waiting(self, name: str) -> bool:
        return bool(self._queues[name])

    def is_busy(self) -> bool:
        return any(self._lines)

    async def run(self) -> None:
        while True:
            await self._busy.wait()
            rush = len(self._urgent) + len(self._prompt) >= CROWD
            until_s = time.monotonic() + (_RUSH_SLICE_S if rush else _SLICE_S)
            while any(self._lines) and (now_s := time.monotonic()) < until_s:
                self._serve(self._next_line(now_s), now_s)
                if rush and not (self._urgent or self._prompt):
                    break
            if any(self._lines):
                await asyncio.sleep(0)  # Let orders out, and frames in that may go first.
            else:
                self._busy.clear()

    def _line_up(self, name: str, line: _Line) -> None:
        line.setdefault(name, time.monotonic())
        self._busy.set()

    def _next_line(self, now_s: float) -> _Line:
        """The first that is not empty. So that none starves, the overdue get some of the turns."""
        self._turns += 1
        if self._turns % _OVERDUE_EVERY_TURNS == 0:
            longest = min(filter(None, self._lines), key=_since_s)
            if now_s - _since_s(longest) > OVERDUE_S:
                return longest
        return self._urgent or self._prompt or self._later

    def _serve(self, line: _Line, now_s: float) -> None:
        name, since_s = line.popitem(last=False)
        queue, crowded = self._queues[name], max(map(len, self._lines)) >= CROWD
        self.finish(name)
        if not crowded:
            queue.run_errands(len(queue.errands))
        elif line is self._later:
            queue.run_errands(_ERRANDS_A_TURN_IN_A_CROWD)
        if queue.frames and name not in self._urgent and name not in self._prompt:
            if crowded:
                self._skip(queue, now_s - since_s)
            queue.sequel = self._handle(name, queue.take())
            if 0 < len(queue.frames) <= _FEW:
                self._line_up(name, self._prompt)
        if queue:
            self._line_up(name, self._later)

    def _skip(self, queue: _Queue, waited_s: float) -> None:
        """About a frame a second has come meanwhile. Taking each would only fall further behind."""
        for _ in range(min(int(waited_s), len(queue.frames) - 1)):
            queue.take()
            self.skipped += 1


def _since_s(line: _Line) -> float:
    return next(iter(line.values()))
