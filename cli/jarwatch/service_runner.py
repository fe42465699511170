"""Run a long-lived service: its logging, garbage collection and stop signals."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def log_to_stderr(*, verbose: bool = False) -> None:
    logging.basicConfig(
        level=logging.WARNING,
        format="%(asctime)s %(levelname)s %(message)s",
        stream=sys.stderr,
    )
    for package in (
        "jarwatch",
        "jarwatch_schemas",
        "jarwatch_runtime",
        "jarwatch_edge",
        "jarwatch_controller",
    ):
        logging.getLogger(package).setLevel(logging.DEBUG if verbose else logging.INFO)


def shorten_gc_pauses() -> None:
    """Keep garbage collection from delaying an order.

    A collection pauses the process for as long as it takes to visit its objects: over 100 ms for
    those of 500 cabinets. So new objects are collected often, while they are few, and older ones
    seldom. Those that exist at start-up are never collected. Nearly all garbage is new: paho leaves
    a reference cycle behind for each message.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(700, 3000, 3)


def run_until_stopped(
    service: Callable[[], Coroutine[Any, Any, T]], on_hangup: Callable[[], None] | None = None
) -> T | None:
    """Run until SIGINT or SIGTERM. Further signals do not interrupt the clean-up.

    SIGHUP calls `on_hangup`. Without that, it also stops the service.
    """

    async def main() -> T | None:
        task = asyncio.create_task(service())
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        if on_hangup:
            loop.add_signal_handler(signal.SIGHUP, on_hangup)
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    return asyncio.run(main())
