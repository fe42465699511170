"""Run a broker, the controller and edge agents on this computer, one frame at a time.

The demo and `replay` use this. Every frame and order passes through the broker, as on a real site.
"""

import asyncio
import socket
from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import datetime
from typing import Any

from jarwatch.errors import CommandError
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.service.controller import Controller
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_edge.agent import EdgeAgent
from jarwatch_schemas.messages import MAX_FRAME_BYTES, Event, Frame
from jarwatch_schemas.topics import Leaf

HOST = "127.0.0.1"
_CONNECT_S = 15.0


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextmanager
def embedded_broker(port: int | None = None) -> Iterator[int]:
    """Run a broker in a child process. It ends with this process, even after a crash."""
    from iotcore import Broker

    port = port or free_port()
    broker = Broker(port=port, listen=HOST, max_payload_size=8 * MAX_FRAME_BYTES)
    try:
        broker.start()
    except (OSError, RuntimeError) as error:
        raise CommandError(f"cannot start a broker on port {port}: {error}") from None
    try:
        yield port
    finally:
        broker.stop()


@asynccontextmanager
async def running(*services: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run services during a `with` block. The first error is raised, not an ExceptionGroup."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(service) for service in services]
            yield
            for task in tasks:
                task.cancel()
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


class Lockstep(Integration):
    """Makes each agent wait for the controller's answer before it takes its next frame.

    It owns a count of the orders sent to each cabinet, and compares that with what the agent has
    received. So the result does not depend on how fast simulated time runs.
    """

    def __init__(
        self,
        controller: Controller,
        agents: Sequence[EdgeAgent],
        on_event: Callable[[str, Event], None] = lambda cabinet, event: None,
    ) -> None:
        self._controller = controller
        self._agents = agents
        self._on_event = on_event
        self._orders_sent = Counter[str]()
        self._progress = {agent.spec.name: asyncio.Event() for agent in agents}
        for agent in agents:
            agent.on_order = self._progress[agent.spec.name].set
        controller.integrations.append(self)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Run the controller and the agents, and enter once all have reached the broker."""
        links = [self._controller.link, *(agent.link for agent in self._agents)]
        async with running(self._controller.run(), *(a.run(scan=False) for a in self._agents)):
            try:
                async with asyncio.timeout(_CONNECT_S):
                    await asyncio.gather(*(link.connected.wait() for link in links))
            except TimeoutError:
                reason = next((link.last_error for link in links if link.last_error), "no answer")
                raise CommandError(f"cannot reach the MQTT broker: {reason}") from None
            yield

    async def step(
        self, agent: EdgeAgent, uptime_s: float, wall: datetime | None, *, patience_s: float = 5.0
    ) -> Frame:
        """Take one frame, and return once the controller's answer has reached the hardware.

        If a message is lost, this returns after `patience_s`. A real edge would also continue.
        """
        name = agent.spec.name
        cabinet, progress = self._controller.cabinets[name], self._progress[name]
        self._orders_sent[name] = received = agent.orders_received
        frame = await agent.cycle(uptime_s, wall)
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while not _has(cabinet, frame) or agent.orders_received < self._orders_sent[name]:
                    progress.clear()
                    await progress.wait()
        if agent.orders_received != received:
            await agent.apply()
        return frame

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        for leaf, message in result.publications:
            if leaf in (Leaf.SETPOINT, Leaf.SHUTDOWN, Leaf.SWITCH):
                self._orders_sent[cabinet.name] += 1
            elif isinstance(message, Event):
                self._on_event(cabinet.name, message)
        if progress := self._progress.get(cabinet.name):
            progress.set()


def _has(cabinet: Cabinet, frame: Frame) -> bool:
    seen = cabinet.frame
    return seen is not None and (seen.boot_id, seen.seq) == (frame.boot_id, frame.seq)
