"""Long work on the event loop, in slices too short to hold up an order.

A thread would be worse: it keeps the interpreter's lock for 5 ms each time that the loop lets go.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

T = TypeVar("T")

_SLICE_S, _LONGEST_SLICE_S = 0.001, 0.004
_LEAST_SHARE = 0.08
"""A busy loop comes back late. The slices grow with that, or the work would pile up."""


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a rest after each slice of time spent on making and using them."""
    until_s = time.monotonic() + _SLICE_S
    for item in items:
        yield item
        if (left_s := time.monotonic()) >= until_s:
            await asyncio.sleep(_SLICE_S)
            now_s = time.monotonic()
            until_s = now_s + min(max(_LEAST_SHARE * (now_s - left_s), _SLICE_S), _LONGEST_SLICE_S)
