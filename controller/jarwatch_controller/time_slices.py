"""Run long work on the event loop in slices that are too short to delay an order.

A thread would be worse: each time the loop releases the interpreter lock, a thread keeps it 5 ms.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

T = TypeVar("T")

_SLICE_S, _LONGEST_SLICE_S = 0.001, 0.004
_LEAST_SHARE = 0.08
"""A slice is at least this share of the pause before it, so work keeps up on a busy loop."""


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """Yield the items, and pause after each slice of time spent producing and using them."""
    until_s = time.monotonic() + _SLICE_S
    for item in items:
        yield item
        if (left_s := time.monotonic()) >= until_s:
            await asyncio.sleep(_SLICE_S)
            now_s = time.monotonic()
            until_s = now_s + min(max(_LEAST_SHARE * (now_s - left_s), _SLICE_S), _LONGEST_SLICE_S)
