"""A thread for calls that block and may never return."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Owns one thread, and runs calls on it in order.

    Unlike an executor's, the thread is a daemon, so a call that is stuck on a hung bus or disk
    cannot keep the process from ending.
    """

    def __init__(self, name: str) -> None:
        self._calls = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        self._last: Future[Any] | None = None
        threading.Thread(target=self._serve, name=name, daemon=True).start()

    @property
    def busy(self) -> bool:
        return self._last is not None and not self._last.done()

    def submit(self, call: Callable[[], T]) -> asyncio.Future[T]:
        """Queue `call`. Cancelling the result withdraws a call that has not begun."""
        future = self._last = Future[T]()
        self._calls.put((future, call))
        return asyncio.wrap_future(future)

    def close(self, last: Callable[[], object] | None = None) -> None:
        """End the thread once it has run what is queued, and then `last`. Nothing is waited for."""
        if last:
            self._calls.put((Future(), last))
        self._calls.put(None)

    def _serve(self) -> None:
        while job := self._calls.get():
            future, call = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except Exception as error:
                    future.set_exception(error)
