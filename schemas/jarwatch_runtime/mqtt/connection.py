"""One connection to an MQTT broker: a paho client, driven by the asyncio event loop.

This uses paho's documented interface for an external event loop: `socket`, `loop_read`,
`loop_write`, `loop_misc`, `want_write` and the socket callbacks. Packets are read and written in
batches, and each message is handled as it is read, so no queue of received messages can grow.
"""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from jarwatch_runtime.worker import Worker
from jarwatch_schemas.site.broker import Mqtt

T = TypeVar("T")

NO_ANSWER = "it did not answer in time"

_KEEPALIVE_CHECK_S = 1.0
_READ_SLICE_S = 0.03
"""The longest time spent reading before the rest of the program runs."""
_BACKLOG_MESSAGES = 16
"""This many messages in one read suggest a backlog: Mosquitto stops at 20 unacknowledged ones."""
_HURRY_S = 0.1

_BACKGROUND_SLICE_S = 0.001
_BACKGROUND_RECHECK_S = 0.002
BACKGROUND_MAX_WAIT_S = 0.05
"""A background connection is read at least this often, however busy the program is."""

Handler = Callable[[str, bytes, bool], None]
"""Takes a topic, its payload and whether it was retained. It must not block."""
AckHandler = Callable[[int, str | None], None]
"""Takes a packet id from `publish`, and the broker's reason if it refused that message."""


class BrokerError(Exception):
    """The connection could not be made, or was lost. The text says why."""


class UnreachableError(BrokerError):
    """The TCP or TLS connection could not be made, so no MQTT was spoken."""


class KeepAliveError(BrokerError):
    """The broker demands a shorter keep-alive. paho takes a new one only with a new connection."""

    def __init__(self, keepalive_s: int) -> None:
        super().__init__(f"it demands a keep-alive of {keepalive_s} s")
        self.keepalive_s = keepalive_s


class Connection:
    """Owns one paho client, its socket and the timers that serve it. It is used only once.

    With `gather_s`, a steady stream of messages is read at that interval, several at a time.
    Waking the process for each message costs about as much CPU as deciding on a frame.
    """

    def __init__(
        self,
        client: Client,
        settings: Mqtt,
        on_message: Handler,
        on_ack: AckHandler = lambda packet_id, refusal: None,
        gather_s: float = 0.0,
    ) -> None:
        self.is_mqtt5 = client.protocol == MQTTProtocolVersion.MQTTv5
        self.receive_maximum = 65_535
        """How many unacknowledged messages the broker takes. Only MQTT 5 states a limit."""
        self.max_packet_bytes = 2**28
        """The broker ends the connection at a larger packet. Only MQTT 5 states a limit."""
        self.reads = 0
        """Rises whenever the broker has sent something."""
        self._client = client
        self._settings = settings
        self._on_message = on_message
        self._on_ack = on_ack
        self._gather_s = gather_s
        self._slice_s = _READ_SLICE_S
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[Exception] = self._loop.create_future()
        self._accepted: asyncio.Future[None] = self._loop.create_future()
        self._subscribed: asyncio.Future[list[ReasonCode]] = self._loop.create_future()
        self._socket: socket.socket | None = None
        self._is_reading = self._is_writing = False
        self._messages = self._acks = self._unwritten = 0
        self._last_read_s = self._hurry_until_s = 0.0

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Connect, or raise `BrokerError`. Leaving disconnects cleanly, which discards the will."""
        await self._open_socket()
        try:
            self._attach()
            await self._answer(self._accepted)
            yield
        finally:
            self._client.disconnect()
            self.write()
            self._detach()
            self._close_socket()

    async def subscribe(self, filters: Sequence[str], *, keep_retain_flag: bool) -> list[str]:
        """Subscribe with QoS 1, and return the refused filters. Calls must not overlap."""
        if not filters:
            return []
        self._subscribed = self._loop.create_future()
        if self.is_mqtt5:
            options = SubscribeOptions(1, retainAsPublished=keep_retain_flag)
            self._client.subscribe([(name, options) for name in filters])
        else:
            self._client.subscribe([(name, 1) for name in filters])
        codes = await self._answer(self._subscribed)
        return [name for name, code in zip(filters, codes, strict=False) if code.is_failure]

    async def until_ended(self) -> None:
        """Raise `BrokerError` when the connection is lost, or whatever a handler raised."""
        raise await asyncio.shield(self._ended)

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """Queue a message for `write`, and return its packet id."""
        self._unwritten += 1
        return self._client.publish(topic, payload, 1, retain).mid

    def write(self) -> None:
        """Write what is queued. Trying before waiting saves four system calls a packet."""
        if self._socket is None or not self._client.want_write():
            return
        # With TCP_CORK several packets leave as one segment, so the broker wakes only once.
        several, self._unwritten = self._unwritten > 1, 0
        if several:
            self._set_option("TCP_CORK", True)
        self._client.loop_write()
        if several:
            self._set_option("TCP_CORK", False)
        self._wait_until_writable(self._client.want_write())

    def hurry(self) -> None:
        """Ignore `gather_s` for a moment, because one side waits for acknowledgements."""
        self._hurry_until_s = time.monotonic() + _HURRY_S

    @property
    def is_hurried(self) -> bool:
        return time.monotonic() <= self._hurry_until_s

    async def _open_socket(self) -> None:
        """paho blocks while it looks up the host and connects, so that runs on a thread."""
        settings, worker = self._settings, Worker("mqtt-connect")
        self._client.connect_timeout = settings.timeout_s
        try:
            await worker.submit(
                lambda: self._client.connect(settings.host, settings.port, settings.keepalive_s)
            )
        except OSError as error:
            raise UnreachableError(str(error) or NO_ANSWER) from None
        except asyncio.CancelledError:
            worker.close(self._close_socket)  # The thread may still succeed in connecting.
            raise
        finally:
            worker.close()

    def _close_socket(self) -> None:
        if opened := self._client.socket():
            opened.close()

    def _attach(self) -> None:
        """From here on the client is used only on the event loop."""
        client = self._client
        if not isinstance(opened := client.socket(), socket.socket):
            raise BrokerError("it closed the connection")
        self._socket = opened
        client.on_connect = self._handle_connack
        client.on_subscribe = lambda _client, _data, _id, codes, _: self._handle_suback(codes)
        client.on_message = self._handle_message
        client.on_publish = self._handle_puback
        client.on_disconnect = self._handle_disconnect
        client.on_socket_close = lambda *_: self._detach()
        client.on_socket_register_write = self._write_soon
        self._set_option("TCP_NODELAY", True)
        self._wait_until_readable(True)
        self._keep_alive()

    def _detach(self) -> None:
        """The event loop must forget a socket before it is closed."""
        self._wait_until_readable(False)
        self._wait_until_writable(False)
        self._socket = None

    async def _answer(self, answer: asyncio.Future[T]) -> T:
        either: list[asyncio.Future[Any]] = [answer, self._ended]
        await asyncio.wait(
            either, timeout=self._settings.timeout_s, return_when=asyncio.FIRST_COMPLETED
        )
        if self._ended.done():
            raise self._ended.result()
        if not answer.done():
            raise BrokerError(NO_ANSWER)
        return answer.result()

    def _end(self, cause: Exception) -> None:
        if not self._ended.done():
            self._ended.set_result(cause)

    def _keep_alive(self) -> None:
        if self._socket is not None:
            self._client.loop_misc()
            self.write()
            self._loop.call_later(_KEEPALIVE_CHECK_S, self._keep_alive)

    def _write_soon(self, *_: object) -> None:
        """With this callback set, paho queues each packet and leaves the writing to `write`."""
        self._loop.call_soon(self.write)

    def _handle_connack(
        self, _client: Client, _data: None, _flags: object, code: ReasonCode, given: object
    ) -> None:
        if code.is_failure:
            self._end(BrokerError(f"it refused the connection ({code})"))
        elif 0 < (keepalive_s := getattr(given, "ServerKeepAlive", 0)) < self._client.keepalive:
            self._end(KeepAliveError(keepalive_s))
        else:
            self.receive_maximum = getattr(given, "ReceiveMaximum", self.receive_maximum)
            self.max_packet_bytes = getattr(given, "MaximumPacketSize", self.max_packet_bytes)
            self._accepted.set_result(None)

    def _handle_suback(self, codes: list[ReasonCode]) -> None:
        self._subscribed.set_result(codes)

    def _handle_disconnect(
        self, _client: Client, _data: None, _flags: object, code: ReasonCode, _given: object
    ) -> None:
        known = code.is_failure and code != "Unspecified error"
        self._end(BrokerError("the connection was closed" + (f" ({code})" if known else "")))

    def _handle_message(self, _client: Client, _data: None, message: MQTTMessage) -> None:
        self._messages += 1
        self._unwritten += 1  # paho queues its acknowledgement.
        self._call(self._on_message, message.topic, bytes(message.payload), message.retain)

    def _handle_puback(
        self, _client: Client, _data: None, packet_id: int, code: ReasonCode, _given: Properties
    ) -> None:
        self._acks += 1
        self._call(self._on_ack, packet_id, str(code) if code.is_failure else None)

    def _call(self, handler: Callable[..., None], *arguments: object) -> None:
        """An error in a handler is a bug. It must not be reported as a lost connection."""
        try:
            handler(*arguments)
        except Exception as error:
            self._end(error)

    def _on_readable(self) -> None:
        self.reads += 1
        self._read()

    def _read(self) -> None:
        if self._socket is None:
            return
        self._messages = self._acks = 0
        try:
            self._read_packets()
        except Exception as error:
            self._end(BrokerError(f"it sent something that is not valid MQTT ({error})"))
            self._detach()
        # A broker without TCP_NODELAY holds each message until TCP has acknowledged the last one,
        # which Linux delays by 40 ms. TCP_QUICKACK stops that, but must be set after every read.
        self._set_option("TCP_QUICKACK", True)
        self.write()
        if self._messages >= _BACKLOG_MESSAGES:
            self.hurry()
        if isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            self._read_after(0.0)  # TLS holds decrypted bytes, for which no event will come.
        elif self._gather_s and self._messages and not self.is_hurried:
            self._read_after(self._gather_s)
        else:
            self._wait_until_readable(True)

    def _read_packets(self) -> None:
        """Read until nothing more has arrived, or the time slice is used up."""
        self._last_read_s = time.monotonic()
        handled = 0
        while True:
            self._client.loop_read()
            before, handled = handled, self._messages + self._acks
            if handled == before:
                return
            self.reads += 1
            if time.monotonic() > self._last_read_s + self._slice_s:
                return

    def _read_after(self, pause_s: float) -> None:
        self._wait_until_readable(False)
        self._loop.call_later(pause_s, self._read)

    def _wait_until_readable(self, wanted: bool) -> None:
        if self._socket is not None and wanted != self._is_reading:
            self._is_reading = wanted
            if wanted:
                self._loop.add_reader(self._socket, self._on_readable)
            else:
                self._loop.remove_reader(self._socket)

    def _wait_until_writable(self, wanted: bool) -> None:
        if self._socket is not None and wanted != self._is_writing:
            self._is_writing = wanted
            if wanted:
                self._loop.add_writer(self._socket, self.write)
            else:
                self._loop.remove_writer(self._socket)

    def _set_option(self, name: str, on: bool) -> None:
        """These options only save time, and only Linux has them all."""
        if self._socket is not None and hasattr(socket, name):
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), on)


class BackgroundConnection(Connection):
    """A connection that only receives. It is read in short slices, and seldom while `is_busy`."""

    def __init__(
        self,
        client: Client,
        settings: Mqtt,
        on_message: Handler,
        is_busy: Callable[[], bool],
    ) -> None:
        super().__init__(client, settings, on_message)
        self._slice_s = _BACKGROUND_SLICE_S
        self._is_busy = is_busy

    def _read(self) -> None:
        waited_s = time.monotonic() - self._last_read_s
        if self._socket is not None and waited_s < BACKGROUND_MAX_WAIT_S and self._is_busy():
            self._read_after(_BACKGROUND_RECHECK_S)
        else:
            super()._read()
