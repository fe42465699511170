"""Puts a charger on a thread of its own, so that a slow or dead one delays nothing else."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from jarwatch_edge.chargers.setpoint_sync import SetpointSync
from jarwatch_edge.ports import ChargerDemand
from jarwatch_runtime.worker import Worker

POLL_S = 1.0
"""Well within the four silent seconds after which a PMBus unit may return to its defaults."""


class ThreadedCharger:
    """Only the latest demand counts: one that a slow unit had no time for is never sent."""

    def __init__(self, keeper: SetpointSync, clock: Callable[[], float]) -> None:
        self.fault: str | None = None
        self._sync = keeper
        self._clock = clock
        self._demand: ChargerDemand | None = None
        self._wake = asyncio.Event()
        self._next_round = asyncio.Event()
        """Set at the end of the first round that has yet to begin."""

    def demand(self, demand: ChargerDemand) -> None:
        if demand != self._demand:
            self._demand = demand
            self._wake.set()

    async def flush(self) -> None:
        self._wake.set()
        await self._next_round.wait()

    async def run(self) -> None:
        thread = Worker("charger")
        this_round = self._next_round
        this_round.clear()
        try:
            while True:
                self._wake.clear()
                this_round, self._next_round = self._next_round, asyncio.Event()
                if self._demand is not None:
                    keep = partial(self._sync.keep, self._demand, self._clock())
                    self.fault = await thread.submit(keep)
                this_round.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(POLL_S):
                        await self._wake.wait()
        finally:
            this_round.set()
            self._next_round.set()
            thread.close(last=self._sync.close)
