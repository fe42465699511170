"""The one MQTT link: it reconnects for ever, never blocks its caller, and bounds what it holds."""

import asyncio
import logging
import random
import socket
import ssl
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import AsyncExitStack, suppress
from enum import IntEnum
from typing import NamedTuple
from uuid import uuid4

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from jarwatch_schemas.site.base import SiteError
from jarwatch_schemas.site.broker import Login, Mqtt, Tls
from jarwatch_schemas.tuning import SideTuning, Tuning

log = logging.getLogger(__name__)

WINDOW = 256
"""The most messages that await the broker's acknowledgement, if the broker takes so many."""
_UNHURRIED_WINDOW = 32
"""Of those, how many may be other than orders. An order never queues behind more than these."""

FIRST_RETRY_S = 0.25
LAST_RETRY_S = 8.0
_STABLE_S = 10.0
_FAREWELL_S = 1.0

Handler = Callable[[str, bytes, bool], None]
"""Takes a topic, its payload and whether it was retained. It must not block."""


class Lane(IntEnum):
    """An earlier lane always goes first."""

    URGENT = 0
    """Shutdown orders. Dropped while disconnected: a late one is worthless."""
    LIVE = 1
    """What the next message will replace. Dropped while disconnected."""
    KEPT = 2
    """Events and replies. These wait for the connection to return."""


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Link:
    """Publish from anywhere on the event loop; `run` keeps the connection for as long as it lives.

    `will` is left with the broker, and is also published when `run` is cancelled.

    `commands` are subscriptions that must show the retain flag as it was published. MQTT 3.1.1
    hides that from a connected client, so a link that has any speaks MQTT 5 where the broker can.
    They come over a second connection, so that a flood of them waits at the broker, and not in
    front of the other messages; while `is_busy`, few are read. The two connections are made and
    given up together.

    `gather_s` is how long a steady stream of messages may wait, to be read several at a time.
    """

    def __init__(
        self,
        settings: Mqtt,
        name: str,
        *,
        subscriptions: Sequence[str] = (),
        commands: Sequence[str] = (),
        on_message: Handler = lambda topic, payload, retained: None,
        on_connect: Callable[[], None] = lambda: None,
        will: Outgoing | None = None,
        login: Login | None = None,
        lane_size: int = 20_000,
        gather_s: float = 0.0,
        is_busy: Callable[[], bool] = lambda: False,
    ) -> None:
        login = login or settings
        self.connected = asyncio.Event()
        self.connections = 0
        self.dropped = 0
        """Messages lost because their lane was full."""
        self.last_error: str | None = None
        self._settings = settings
        # Two processes with one client id would throw each other off the broker, unnoticed.
        self._client_id = f"jarwatch-{name}-{uuid4().hex[:8]}"
        self._username = login.username
        self._password = login.password.read() if login.password else None
        self._tls = _tls_context(settings.tls) if settings.tls else None
        self._subscriptions = subscriptions
        self._commands = commands
        self._on_message = on_message
        self._on_connect = on_connect
        self._will = will
        self._gather_s = gather_s
        self._is_busy = is_busy
        self._lanes = [deque[Outgoing](maxlen=lane_size) for _ in Lane]
        self._unanswered: dict[int, tuple[Lane, Outgoing]] = {}
        """Sent, by the number that will acknowledge them."""
        self._sendable = asyncio.Event()
        self._tuning: Tuning | None = None

    def publish(
        self, topic: str, payload: bytes, *, retain: bool = False, lane: Lane = Lane.LIVE
    ) -> None:
        if lane is not Lane.KEPT and not self.connected.is_set():
            return
        queue = self._lanes[lane]
        if len(queue) == queue.maxlen:
            self.dropped += 1
        queue.append(Outgoing(topic, payload, retain))
        self._sendable.set()
        if lane is Lane.URGENT and self._tuning:
            self._tuning.hurry()  # Where one order is due, others' frames should not wait either.

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        retry_s = FIRST_RETRY_S
        while True:
            started_s = loop.time()
            try:
                await self._best_connection()
            except* (aiomqtt.MqttError, OSError) as errors:
                self._note_failure(errors.exceptions[0])
            if _is_cancelled():
                # Leaving a dead connection can raise an error in the cancellation's place.
                raise asyncio.CancelledError
            if loop.time() - started_s > _STABLE_S + self._settings.timeout_s:
                retry_s = FIRST_RETRY_S
            # The jitter keeps a fleet from returning to a restarted broker all at once.
            await _pause(retry_s * random.uniform(0.5, 1.0))
            retry_s = min(2 * retry_s, LAST_RETRY_S)

    def _note_failure(self, error: BaseException) -> None:
        reason = str(error) or "it did not answer in time"
        if reason != self.last_error:
            where = f"{self._settings.host}:{self._settings.port}"
            log.warning("no connection to the MQTT broker at %s: %s; retrying", where, reason)
        self.last_error = reason

    async def _best_connection(self) -> None:
        if self._commands:
            connections = self.connections
            try:
                await self._connection(aiomqtt.ProtocolVersion.V5)
            except aiomqtt.MqttError:
                if self.connections > connections or _is_cancelled():
                    raise
        await self._connection(aiomqtt.ProtocolVersion.V311)

    async def _connection(self, protocol: aiomqtt.ProtocolVersion) -> None:
        client = self._client(self._client_id, protocol, self._will)
        tuning = self._tuning = Tuning(
            client, self._on_message, self._on_acknowledged, self._gather_s
        )
        wanted = {tuning: self._subscriptions}
        if self._commands:
            client = self._client(f"{self._client_id}-commands", protocol, None)
            side = SideTuning(client, self._on_message, tuning, self._is_busy)
            wanted = {side: self._commands, **wanted}
        try:
            async with AsyncExitStack() as stack:
                for each, names in wanted.items():
                    await stack.enter_async_context(each.connected())
                    await _subscribe(each, names, protocol)
                try:
                    await self._serve(tuning, wanted)
                except asyncio.CancelledError:
                    await self._say_farewell(tuning)
                    raise
        finally:
            unanswered = reversed(self._unanswered.values())
            self._lanes[Lane.KEPT].extendleft(m for lane, m in unanswered if lane is Lane.KEPT)
            self._unanswered.clear()
            self._forget_perishables()

    async def _serve(self, tuning: Tuning, every: Iterable[Tuning]) -> None:
        log.info("connected to the MQTT broker at %s:%d", self._settings.host, self._settings.port)
        self.connections += 1
        self.last_error = None
        self.connected.set()
        try:
            self._on_connect()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._send_for_ever(tuning))
                tasks.create_task(self._until_mute(tuning))
                for each in every:
                    tasks.create_task(_until_disconnected(each.client))
                await tuning.bug
        finally:
            self.connected.clear()

    async def _send_for_ever(self, tuning: Tuning) -> None:
        while True:
            self._send(tuning)
            await self._sendable.wait()

    def _send(self, tuning: Tuning) -> None:
        """Send as much as the windows allow. Orders always find half of the broker's free."""
        self._sendable.clear()
        window = min(WINDOW, tuning.receive_maximum)
        unhurried = min(_UNHURRIED_WINDOW, (window + 1) // 2)
        for lane, queue in zip(Lane, self._lanes, strict=True):
            most = window if lane is Lane.URGENT else unhurried
            while queue and len(self._unanswered) < most:
                message = queue.popleft()
                self._unanswered[tuning.publish(*message)] = (lane, message)
        tuning.write()
        if any(self._lanes):
            tuning.hurry()

    def _on_acknowledged(self, number: int) -> None:
        del self._unanswered[number]
        if any(self._lanes) or not self.connected.is_set():
            self._sendable.set()

    def _forget_perishables(self) -> None:
        self._lanes[Lane.URGENT].clear()
        self._lanes[Lane.LIVE].clear()

    async def _until_mute(self, tuning: Tuning) -> None:
        """Give up on a broker that owes an answer and says nothing at all.

        One that is only behind keeps sending, and leaving it would lose all that it has queued.
        """
        while True:
            reads, owed = tuning.reads, bool(self._unanswered)
            await asyncio.sleep(self._settings.timeout_s)
            if owed and self._unanswered and tuning.reads == reads:
                raise TimeoutError

    async def _say_farewell(self, tuning: Tuning) -> None:
        """A clean disconnect discards the will, so send it, and then what is kept."""
        self._forget_perishables()
        if self._will:
            self._lanes[Lane.URGENT].append(self._will)
        with suppress(TimeoutError):
            async with asyncio.timeout(_FAREWELL_S):
                self._send(tuning)
                while self._unanswered:
                    await self._sendable.wait()
                    self._send(tuning)

    def _client(
        self, identifier: str, protocol: aiomqtt.ProtocolVersion, will: Outgoing | None
    ) -> aiomqtt.Client:
        return aiomqtt.Client(
            self._settings.host,
            self._settings.port,
            identifier=identifier,
            username=self._username,
            password=self._password,
            tls_context=self._tls,
            will=aiomqtt.Will(will.topic, will.payload, 1, will.retain) if will else None,
            protocol=protocol,
            keepalive=self._settings.keepalive_s,
            timeout=self._settings.timeout_s,
            max_inflight_messages=0,  # The windows are kept here.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


async def _subscribe(
    tuning: Tuning, names: Sequence[str], protocol: aiomqtt.ProtocolVersion
) -> None:
    if not names:
        return
    if protocol is aiomqtt.ProtocolVersion.V5:
        options = SubscribeOptions(1, retainAsPublished=isinstance(tuning, SideTuning))
        granted = await tuning.client.subscribe([(name, options) for name in names])
    else:
        granted = await tuning.client.subscribe([(name, 1) for name in names])
    for name, code in zip(names, granted, strict=False):
        if getattr(code, "is_failure", False):
            log.error("the broker refused the subscription to %s; check its ACL", name)


async def _pause(seconds: float) -> None:
    await asyncio.sleep(seconds)


async def _until_disconnected(client: aiomqtt.Client) -> None:
    async for _ in client.messages:
        pass


def _is_cancelled() -> bool:
    return (task := asyncio.current_task()) is not None and task.cancelling() > 0


def _tls_context(tls: Tls) -> ssl.SSLContext:
    loading = tls.ca_file
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if loading := tls.cert_file:
            context.load_cert_chain(loading, tls.key_file)
    except OSError as error:
        raise SiteError(f"mqtt.tls: cannot load {loading}: {error.strerror or error}") from None
    return context
