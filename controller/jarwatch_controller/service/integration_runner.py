"""Start, call and stop the integrations, and keep their exceptions away from protection."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence

from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.service.faults import RecentFaults
from jarwatch_runtime.rate_limit import QuietLog

log = logging.getLogger(__name__)

RETRY_S = 5.0


class IntegrationRunner:
    """Owns the list of integrations, and the task in which each one runs."""

    def __init__(self, faults: RecentFaults, subscribe: Callable[[Sequence[str]], None]) -> None:
        """`subscribe` is given the topic filters of each integration that starts."""
        self.integrations: list[Integration] = []
        """Those whose hooks are called."""
        self._faults = faults
        self._subscribe = subscribe
        self._started: dict[Integration, asyncio.Task[None] | None] = {}
        self._quiet = QuietLog(log)

    async def start(self, *integrations: Integration) -> None:
        """Start those that are not running. If one cannot start, none of them does."""
        new = [each for each in integrations if each not in self._started]
        self._started |= dict.fromkeys(new)
        for count, integration in enumerate(new, 1):
            try:
                await integration.start()
            except BaseException:
                for untried in new[count:]:
                    del self._started[untried]
                await asyncio.gather(*map(self._stop, new[:count]))
                raise
        for integration in new:
            if integration not in self.integrations:
                self.integrations.append(integration)
            self._subscribe(integration.subscriptions)
            self._started[integration] = asyncio.create_task(self._run(integration))

    async def stop(self, integration: Integration) -> None:
        """Stop calling its hooks, and return once it has released its resources."""
        if integration in self.integrations:
            self.integrations.remove(integration)
        await self._stop(integration)

    def cancel_all(self) -> None:
        """Let all of them begin their last work now. `stop_all` waits for it."""
        for task in self._started.values():
            _cancel_once(task)

    async def stop_all(self) -> None:
        await asyncio.gather(*map(self._stop, list(self._started)))

    def call_all(self, hook: Callable[[Integration], object]) -> None:
        for integration in self.integrations:
            self.call(integration, hook)

    def call(self, integration: Integration, hook: Callable[[Integration], object]) -> None:
        try:
            hook(integration)
        except Exception:
            self._failed(integration)

    async def _run(self, integration: Integration) -> None:
        while True:
            try:
                await integration.run()
            except Exception:
                self._failed(integration)
            if (task := asyncio.current_task()) and task.cancelling():
                return
            await asyncio.sleep(RETRY_S)

    async def _stop(self, integration: Integration) -> None:
        if task := self._started.get(integration):
            _cancel_once(task)
            await asyncio.wait([task])
        if integration in self._started:
            del self._started[integration]
            try:
                await integration.stop()
            except Exception:
                self._failed(integration)

    def _failed(self, integration: Integration) -> None:
        name = type(integration).__name__
        self._quiet.warn("software error in the integration %s", name, traceback=True)
        message = f"Software error in the integration {name}"
        self._faults.add("outlet_fault", f"integration {name}", message, time.monotonic())


def _cancel_once(task: asyncio.Task[None] | None) -> None:
    """A second cancellation would interrupt the last work, such as the final write of history."""
    if task and not task.cancelling():
        task.cancel()
