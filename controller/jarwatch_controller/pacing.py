"""Long work on the event loop, in slices too short to hold up an order.

A thread would be worse: it keeps the interpreter's lock for 5 ms each time that the loop lets go.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

T = TypeVar("T")

_SLICE_S = 0.001


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a rest after each slice of time spent on making and using them."""
    began_s = time.monotonic()
    for item in items:
        yield item
        if time.monotonic() - began_s >= _SLICE_S:
            await asyncio.sleep(_SLICE_S)
            began_s = time.monotonic()
