"""The MQTT link of every jarwatch program: reconnection, priorities and bounded queues."""

import asyncio
import logging
import random
import ssl
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from enum import IntEnum
from typing import NamedTuple
from uuid import uuid4

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from jarwatch_runtime.mqtt.connection import (
    NO_ANSWER,
    BackgroundConnection,
    BrokerError,
    Connection,
    Handler,
    KeepAliveError,
    UnreachableError,
)
from jarwatch_runtime.mqtt.refusals import TOO_LARGE, Refusals
from jarwatch_runtime.rate_limit import TokenBucket
from jarwatch_schemas.site.broker import Login, Mqtt, Tls
from jarwatch_schemas.site.errors import SiteError

log = logging.getLogger(__name__)

PROTOCOLS = (MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311)
"""Tried in this order. Only MQTT 5 reports a refused message and shows a command's retain flag."""

WINDOW = 256
"""The most messages that may await the broker's acknowledgement, if the broker takes so many."""
_ORDINARY_WINDOW = 32
"""The same for messages that are not urgent. An urgent one never waits behind more than these."""

FIRST_RETRY_S = 0.25
LAST_RETRY_S = 8.0
_STABLE_S = 10.0
"""After a connection that lasted this long, the retries start again at `FIRST_RETRY_S`."""
_PUBLISH_OVERHEAD_BYTES = 10
"""The most that a packet adds to its topic and payload."""
_FLUSH_S = 1.0
"""How long a link that stops waits for its last messages to be acknowledged."""


class Lane(IntEnum):
    """A queue of outgoing messages. An earlier lane is always sent first."""

    URGENT = 0
    """Shutdown orders. Dropped while disconnected, because an edge refuses a late order."""
    LIVE = 1
    """Messages that the next one replaces. Dropped while disconnected."""
    KEPT = 2
    """Events and replies. These wait until the connection returns."""


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Link:
    """Owns a program's connections to the broker, and the messages that wait to be sent.

    `run` connects, and reconnects until it is cancelled. `publish` never blocks.

    - `commands` are subscriptions that use a second connection. A flood of them then waits at the
      broker, and not in front of other messages. Few are read while `is_busy`. Their retain flag
      is passed on as it was published, which needs MQTT 5. Both connections open and close
      together.
    - `on_connect` should publish the owner's retained messages. It is called on each connection,
      and when the broker accepts messages again after refusing them.
    - `will` is left with the broker, and is also published when `run` is cancelled.
    - `echo_topic` is a topic among `subscriptions` on which the owner publishes regularly. It
      reveals refused messages on MQTT 3.1.1.
    - `gather_s` is how long a steady stream of messages may wait, to be read several at a time.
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
        echo_topic: str | None = None,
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
        """Why there is no connection."""
        self._settings = settings
        # A broker disconnects a client when another uses its id, so each process gets its own.
        self._client_id = f"jarwatch-{name}-{uuid4().hex[:8]}"
        self._username = login.username
        self._password = login.password.read() if login.password else None
        self._tls = _tls_context(settings.tls) if settings.tls else None
        self._subscriptions = list(subscriptions)
        self._more_subscriptions = asyncio.Event()
        self._commands = commands
        self._on_message = on_message
        self._on_connect = on_connect
        self._will = will
        self._echo_topic = echo_topic
        self._gather_s = gather_s
        self._is_busy = is_busy
        self._lanes = [deque[Outgoing](maxlen=lane_size) for _ in Lane]
        self._unacknowledged: dict[int, tuple[Lane, Outgoing]] = {}
        """By packet id."""
        self._sendable = asyncio.Event()
        self._main: Connection | None = None
        self._refusals = Refusals()
        # A broker that refuses because it is overloaded must not get a burst after each refusal.
        self._republishing = TokenBucket(per_s=1 / 60, burst=3)

    @property
    def refusal(self) -> str | None:
        """While the broker refuses messages, a sentence that says which and what to do."""
        return self._refusals.current(time.monotonic())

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
        if lane is Lane.URGENT and self._main:
            self._main.hurry()  # Other cabinets may need orders too, so read their frames at once.

    def subscribe(self, filters: Sequence[str]) -> None:
        """Add subscriptions, for the present connection and all later ones."""
        self._subscriptions += [name for name in filters if name not in self._subscriptions]
        self._more_subscriptions.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        retry_s = FIRST_RETRY_S
        while True:
            started_s = loop.time()
            try:
                await self._connect_with_best_protocol()
            except* BrokerError as errors:
                self._note_failure(str(errors.exceptions[0]))
            if _is_cancelled():
                # When a cancellation and an error coincide, a task group raises only the error.
                raise asyncio.CancelledError
            if loop.time() - started_s > _STABLE_S + len(PROTOCOLS) * self._settings.timeout_s:
                retry_s = FIRST_RETRY_S
            # The jitter keeps a fleet from returning to a restarted broker all at once.
            await _pause(retry_s * random.uniform(0.5, 1.0))
            retry_s = min(2 * retry_s, LAST_RETRY_S)

    def _note_failure(self, reason: str) -> None:
        if reason != self.last_error:
            where = f"{self._settings.host}:{self._settings.port}"
            log.warning("no connection to the MQTT broker at %s: %s; retrying", where, reason)
        self.last_error = reason

    async def _connect_with_best_protocol(self) -> None:
        """A broker without MQTT 5 may refuse it, close the connection or not answer."""
        connections = self.connections
        for protocol in PROTOCOLS:
            try:
                await self._connect(protocol)
            except KeepAliveError as error:
                log.info("the MQTT broker shortens the keep-alive to %d s", error.keepalive_s)
                self._settings = self._settings.model_copy(
                    update={"keepalive_s": error.keepalive_s}
                )
                return
            except BrokerError as error:
                is_last = protocol is PROTOCOLS[-1]
                if is_last or isinstance(error, UnreachableError) or self.connections > connections:
                    raise

    async def _connect(self, protocol: MQTTProtocolVersion) -> None:
        client = self._new_client(self._client_id, protocol, self._will)
        main = self._main = Connection(
            client, self._settings, self._receive, self._on_ack, self._gather_s
        )
        filters: dict[Connection, Sequence[str]] = {main: self._subscriptions.copy()}
        if self._commands:
            background = BackgroundConnection(
                self._new_client(f"{self._client_id}-commands", protocol, None),
                self._settings,
                self._on_message,
                is_busy=lambda: main.is_hurried or self._is_busy(),
            )
            filters = {background: self._commands, **filters}
        try:
            async with AsyncExitStack() as stack:
                for each, names in filters.items():
                    await stack.enter_async_context(each.opened())
                    await _subscribe(each, names, keep_retain_flag=each is not main)
                try:
                    await self._serve(main, filters)
                except asyncio.CancelledError:
                    await self._flush(main)
                    raise
        finally:
            unacknowledged = reversed(self._unacknowledged.values())
            self._lanes[Lane.KEPT].extendleft(m for lane, m in unacknowledged if lane is Lane.KEPT)
            self._unacknowledged.clear()
            self._drop_all_but_kept()

    async def _serve(self, main: Connection, every: Mapping[Connection, Sequence[str]]) -> None:
        log.info("connected to the MQTT broker at %s:%d", self._settings.host, self._settings.port)
        self.connections += 1
        self.last_error = None
        self.connected.set()
        try:
            self._on_connect()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_sending(main))
                tasks.create_task(self._keep_subscribing(main, len(every[main])))
                tasks.create_task(self._until_silent(main))
                for each in every:
                    tasks.create_task(each.until_ended())
                # Wait inside the block. If a child fails while Python 3.11 is leaving the block,
                # this task stays marked as cancelled, and `run` would stop.
                await asyncio.Event().wait()
        finally:
            self.connected.clear()

    async def _keep_subscribing(self, main: Connection, subscribed: int) -> None:
        while True:
            self._more_subscriptions.clear()
            more, subscribed = self._subscriptions[subscribed:], len(self._subscriptions)
            await _subscribe(main, more, keep_retain_flag=False)
            await self._more_subscriptions.wait()

    async def _keep_sending(self, main: Connection) -> None:
        while True:
            self._send(main)
            await self._sendable.wait()

    def _send(self, main: Connection) -> None:
        """Send as much as the windows allow. Half of the broker's is kept free for urgent ones."""
        self._sendable.clear()
        window = min(WINDOW, main.receive_maximum)
        ordinary = min(_ORDINARY_WINDOW, (window + 1) // 2)
        for lane, queue in zip(Lane, self._lanes, strict=True):
            most = window if lane is Lane.URGENT else ordinary
            while queue and len(self._unacknowledged) < most:
                message = queue.popleft()
                size = len(message.topic) + len(message.payload) + _PUBLISH_OVERHEAD_BYTES
                if size <= main.max_packet_bytes:
                    self._unacknowledged[main.publish(*message)] = (lane, message)
                else:
                    reason = f"{TOO_LARGE}: {size} bytes, of at most {main.max_packet_bytes}"
                    self._refusals.refused(message.topic, reason, time.monotonic())
        main.write()
        if any(self._lanes):
            main.hurry()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        is_echo = topic == self._echo_topic and not retained and not self._reports_refusals
        if is_echo and self._refusals.echoed(topic, time.monotonic()):
            self._republish()
        self._on_message(topic, payload, retained)

    def _on_ack(self, packet_id: int, refusal: str | None) -> None:
        """A refused message is not sent again: the broker would only refuse it again."""
        topic, now_s = self._unacknowledged.pop(packet_id)[1].topic, time.monotonic()
        if refusal:
            self._refusals.refused(topic, refusal, now_s)
        elif self._reports_refusals:
            if self._refusals.accepted(topic, now_s):
                self._republish()
        elif topic == self._echo_topic:
            self._refusals.expect_echo(topic, now_s)
        if any(self._lanes) or not self.connected.is_set():
            self._sendable.set()

    @property
    def _reports_refusals(self) -> bool:
        return self._main is not None and self._main.is_mqtt5

    def _republish(self) -> None:
        if self.connected.is_set() and self._republishing.take(time.monotonic()):
            self._on_connect()

    def _drop_all_but_kept(self) -> None:
        self._lanes[Lane.URGENT].clear()
        self._lanes[Lane.LIVE].clear()

    async def _until_silent(self, main: Connection) -> None:
        """Give up on a broker that owes an acknowledgement and sends nothing at all.

        A broker that is only slow keeps sending. Leaving it would lose all that it has queued.
        """
        while True:
            reads, owed = main.reads, bool(self._unacknowledged)
            await asyncio.sleep(self._settings.timeout_s)
            if owed and self._unacknowledged and main.reads == reads:
                raise BrokerError(NO_ANSWER)

    async def _flush(self, main: Connection) -> None:
        """Send the will, which a clean disconnect discards, and then the kept messages."""
        self._drop_all_but_kept()
        if self._will:
            self._lanes[Lane.URGENT].append(self._will)
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_S):
                self._send(main)
                while self._unacknowledged:
                    await self._sendable.wait()
                    self._send(main)

    def _new_client(
        self, client_id: str, protocol: MQTTProtocolVersion, will: Outgoing | None
    ) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False
        )
        client.max_inflight_messages = 0  # No limit in paho: `_send` applies the windows.
        if self._username is not None:
            client.username_pw_set(self._username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if will:
            client.will_set(will.topic, will.payload, 1, will.retain)
        return client


async def _subscribe(to: Connection, filters: Sequence[str], *, keep_retain_flag: bool) -> None:
    for name in await to.subscribe(filters, keep_retain_flag=keep_retain_flag):
        log.error("the broker refused the subscription to %s; check its ACL", name)


async def _pause(seconds: float) -> None:
    await asyncio.sleep(seconds)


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
