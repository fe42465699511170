"""Puts a charger on a thread of its own, so that a slow or dead one delays nothing else."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from jarwatch_edge.chargers.setpoint_sync import SetpointSync
from jarwatch_edge.ports import ChargerDemand
from jarwatch_runtime.worker import Worker

POLL_S = 1.0
"""A PMBus unit may return to its defaults after 4 s with no command, so this is much less."""


class ThreadedCharger:
    """Implements `ChargerPort`. Owns the charger's thread, the latest demand and the fault.

    If the unit is slow, a demand is skipped when a newer one replaces it.
    """

    def __init__(self, sync: SetpointSync, clock: Callable[[], float]) -> None:
        self.fault: str | None = None
        self._sync = sync
        self._clock = clock
        self._demand: ChargerDemand | None = None
        self._wake = asyncio.Event()
        self._next_round = asyncio.Event()
        """Set when the next sync has ended. One that is already in progress does not count."""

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
                    sync = partial(self._sync.sync, self._demand, self._clock())
                    self.fault = await thread.submit(sync)
                this_round.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(POLL_S):
                        await self._wake.wait()
        finally:
            this_round.set()
            self._next_round.set()
            thread.close(last=self._sync.close)
