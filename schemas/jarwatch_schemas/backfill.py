"""How an edge learns which frames are stored, and sends the others again.

A broker can drop a message without notice, so a frame counts as stored only once the controller
has confirmed it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from jarwatch_schemas.messages import MAX_FRAME_BYTES, Frame, Id, Message, Seq

MAX_BACKFILL_FRAMES = 100
MAX_BACKFILL_BYTES = MAX_FRAME_BYTES + 1024
"""Enough for one frame of the largest size."""
CONFIRM_EVERY_S = 10.0

Span = tuple[Seq, Seq]
"""A first and a last `seq`, both included."""
_SpanList = Annotated[list[Span], Field(max_length=1000, fail_fast=True)]


class Stored(Message):
    """Frames that are on the controller's disk, or that it has seen and does not need."""

    version: Literal[1] = 1
    boots: dict[Id, _SpanList] = Field(max_length=64)


class Backfill(Message):
    """Frames of one boot that were never confirmed. They are used only for history."""

    version: Literal[1] = 1
    boot_id: Id
    age_s: float = Field(ge=0, le=1e10, allow_inf_nan=False)
    """At least this much time has passed since the boot began."""
    started_at: datetime | None = None
    """When the boot began, by the edge's latest wall-clock reading in that boot."""
    frames: list[Frame] = Field(default=[], max_length=MAX_BACKFILL_FRAMES, fail_fast=True)

    def carrying(self, payloads: Sequence[bytes]) -> bytes:
        """Encode the message around frames that are already encoded."""
        head = self.model_dump_json(exclude={"frames"}).encode()
        return head[:-1] + b',"frames":[' + b",".join(payloads) + b"]}"


class Spans:
    """A set of `seq` numbers, stored as sorted ranges."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self.runs: list[Span] = []
        for first, last in spans:
            if first <= last:
                self.add(first, last)

    def __contains__(self, seq: int) -> bool:
        runs = self.runs
        if not runs or seq > runs[-1][1]:
            return False
        return runs[bisect_left(runs, seq, key=lambda run: run[1])][0] <= seq

    def add(self, first: int, last: int) -> None:
        runs = self.runs
        if runs and first == runs[-1][1] + 1:
            runs[-1] = (runs[-1][0], last)
            return
        low = bisect_left(runs, first - 1, key=lambda run: run[1])
        high = bisect_right(runs, last + 1, key=lambda run: run[0])
        if low < high:
            first, last = min(first, runs[low][0]), max(last, runs[high - 1][1])
        runs[low:high] = [(first, last)]
