"""The order of the controller's work. Protection goes first, and a flood delays only its cabinet.

A frame is processed in two steps. The first is quick and may order a disconnect. The second, the
follow-up, does all the rest. One cabinet's steps keep their order, but a first step goes ahead of
other cabinets' follow-ups.

A job, such as a command or a tick, runs after the frames that its cabinet received before it. In
an overload, frames go ahead of jobs, and frames that have waited too long are skipped.
"""

import asyncio
import time
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable

MAX_WAITING = 4000
MAX_WAITING_BYTES = 4 * 1024 * 1024
MAX_JOBS = 40
"""The most jobs of one kind for one cabinet. So a flood of one command cannot block another."""
OVERDUE_S = 1.0
"""A cabinet that has waited longer than this gets a turn, whatever its priority."""
OVERLOAD_CABINETS = 50
"""This many waiting cabinets, or more, means overload."""
_JOBS_PER_TURN_IN_OVERLOAD = 2
_OVERDUE_EVERY_TURNS = 4
_FLOOD_FRAMES = 5
"""A cabinet with more waiting frames than this is flooding, and gets the lowest priority."""
_SLICE_S, _OVERLOAD_SLICE_S = 0.002, 0.025
"""How long to work before other tasks may run. In an overload, history and saving get less time."""

Step = Callable[[], None]
Payload = bytes | None
"""A frame, or None for the edge's will, which must keep its place among them."""
_Line = OrderedDict[str, float]
"""Cabinets that wait for a turn, and since when."""


class _Queue:
    """What one cabinet has waiting."""

    __slots__ = ("bytes", "follow_up", "frames", "jobs", "kinds", "taken")

    def __init__(self) -> None:
        self.follow_up: Step | None = None
        self.frames = deque[Payload]()
        self.bytes = 0
        self.taken = 0
        self.jobs = deque[tuple[int, str, Step]]()
        """Each job with the value of `taken` that it waits for, and its kind."""
        self.kinds = Counter[str]()

    def __bool__(self) -> bool:
        return bool(self.follow_up or self.frames or self.jobs)

    def take(self) -> Payload:
        payload = self.frames.popleft()
        self.bytes -= len(payload or b"")
        self.taken += 1
        return payload

    def run_jobs(self, most: int) -> None:
        for _ in range(min(most, len(self.jobs))):
            if self.jobs[0][0] > self.taken:
                return
            _, kind, job = self.jobs.popleft()
            self.kinds[kind] -= 1
            job()


class Scheduler:
    """Owns each cabinet's waiting frames and jobs, and chooses which cabinet is served next."""

    def __init__(
        self, handle: Callable[[str, Payload], Step | None], on_overflow: Callable[[str], None]
    ) -> None:
        """`handle` does a frame's first step and returns its follow-up. No step may raise."""
        self.skipped = 0
        """How many frames were skipped in an overload, in favour of a newer one."""
        self._handle = handle
        self._on_overflow = on_overflow
        self._queues = defaultdict[str, _Queue](_Queue)
        self._urgent = _Line()
        """Cabinets near their cutoff, with one frame waiting."""
        self._normal = _Line()
        """Other cabinets with a few frames waiting."""
        self._background = _Line()
        """Cabinets with a follow-up, a job or a flood. They may be in another line too."""
        self._lines = (self._urgent, self._normal, self._background)
        self._turns = 0
        self._busy = asyncio.Event()

    def put(self, name: str, payload: Payload, *, urgent: bool = False) -> None:
        """Add a frame. If the cabinet's queue is full, its oldest frame is dropped."""
        queue = self._queues[name]
        if not queue.frames:
            self._line_up(name, self._urgent if urgent else self._normal)
        queue.frames.append(payload)
        queue.bytes += len(payload or b"")
        while len(queue.frames) > MAX_WAITING or queue.bytes > MAX_WAITING_BYTES:
            queue.take()
            self._on_overflow(name)

    def after_frames(self, name: str, kind: str, job: Step, most: int = MAX_JOBS) -> bool:
        """Run `job` after the frames that wait now, unless `most` of its kind wait already."""
        queue = self._queues[name]
        if queue.kinds[kind] >= most:
            return False
        self._line_up(name, self._background)
        queue.jobs.append((queue.taken + len(queue.frames), kind, job))
        queue.kinds[kind] += 1
        return True

    def finish(self, name: str) -> None:
        """Run a cabinet's follow-up now. Call this before acting on a cabinet out of its turn."""
        queue = self._queues[name]
        if follow_up := queue.follow_up:
            queue.follow_up = None
            follow_up()

    def drain(self, name: str) -> None:
        """For a cabinet that is removed: drop its waiting frames, and run its jobs now."""
        self.finish(name)
        queue = self._queues[name]
        while queue.frames:
            queue.take()
        queue.run_jobs(len(queue.jobs))

    def has_waiting(self, name: str) -> bool:
        return bool(self._queues[name])

    def is_busy(self) -> bool:
        return any(self._lines)

    async def run(self) -> None:
        while True:
            await self._busy.wait()
            overloaded = len(self._urgent) + len(self._normal) >= OVERLOAD_CABINETS
            until_s = time.monotonic() + (_OVERLOAD_SLICE_S if overloaded else _SLICE_S)
            while any(self._lines) and (now_s := time.monotonic()) < until_s:
                self._serve(self._next_line(now_s), now_s)
                if overloaded and not (self._urgent or self._normal):
                    break
            if any(self._lines):
                await asyncio.sleep(0)  # Let the link send orders and receive urgent frames.
            else:
                self._busy.clear()

    def _line_up(self, name: str, line: _Line) -> None:
        line.setdefault(name, time.monotonic())
        self._busy.set()

    def _next_line(self, now_s: float) -> _Line:
        """The first line that is not empty. An overdue line also gets some turns."""
        self._turns += 1
        if self._turns % _OVERDUE_EVERY_TURNS == 0:
            longest = min(filter(None, self._lines), key=_since_s)
            if now_s - _since_s(longest) > OVERDUE_S:
                return longest
        return self._urgent or self._normal or self._background

    def _serve(self, line: _Line, now_s: float) -> None:
        name, since_s = line.popitem(last=False)
        queue, overloaded = self._queues[name], max(map(len, self._lines)) >= OVERLOAD_CABINETS
        self.finish(name)
        if not overloaded:
            queue.run_jobs(len(queue.jobs))
        elif line is self._background:
            queue.run_jobs(_JOBS_PER_TURN_IN_OVERLOAD)
        if queue.frames and name not in self._urgent and name not in self._normal:
            if overloaded:
                self._skip(queue, now_s - since_s)
            queue.follow_up = self._handle(name, queue.take())
            if 0 < len(queue.frames) <= _FLOOD_FRAMES:
                self._line_up(name, self._normal)
        if queue:
            self._line_up(name, self._background)

    def _skip(self, queue: _Queue, waited_s: float) -> None:
        """Skip one old frame for each second waited, to catch up. The newest is always kept."""
        for _ in range(min(int(waited_s), len(queue.frames) - 1)):
            queue.take()
            self.skipped += 1


def _since_s(line: _Line) -> float:
    return next(iter(line.values()))
