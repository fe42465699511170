"""The few things that the link needs and aiomqtt does not offer. All reach into its paho client."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from io import BytesIO
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage

_CHUNK_BYTES = 64 * 1024
_READ_SLICE_S = 0.03
"""A broker that always has more is read for this long, and then the rest of the program runs."""
_CROWD = 16
"""So many messages in one read are a rush. Brokers stop at 20 that are unacknowledged."""
_HURRY_S = 0.1
_ONE_TURN_S = 1e-6
_SIDE_SLICE_S, _SIDE_REST_S, _SIDE_LONGEST_REST_S = 0.001, 0.002, 0.05


class Tuning:
    """Apply to a client, and connect that with `connected`.

    aiomqtt spends a turn of the event loop on each packet, a task on each publication, and puts
    what arrives in an unbounded queue. Here packets are read and written in batches, and each
    message is handled as it is read.
    """

    def __init__(
        self,
        client: aiomqtt.Client,
        on_message: Callable[[str, bytes, bool], None],
        on_acknowledged: Callable[[int], None],
        gather_s: float,
    ) -> None:
        self.receive_maximum = 65_535
        """How many unacknowledged messages an MQTT 5 broker says that it takes."""
        self.reads = 0
        """How often the broker has been heard from."""
        self._loop = asyncio.get_running_loop()
        self.bug: asyncio.Future[None] = self._loop.create_future()
        """Gets what `on_message` raises, which must not pass for a lost connection."""
        self.client = client
        self._paho = paho = client._client
        self._on_message = on_message
        self._gather_s = gather_s
        self._receive = paho._sock_recv
        self._received = BytesIO()
        self._read_from_s = self._hurry_until_s = 0.0
        self._more = False
        self._messages = 0
        self._watching = False
        paho.disable_logger()
        paho.on_connect = self._on_connect
        paho.on_disconnect = self._on_disconnect
        paho.on_message = self._dispatch
        paho.on_publish = lambda _client, _data, number, *_: on_acknowledged(number)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        try:
            async with self.client:
                self._paho._sock_recv = self._take  # type: ignore[method-assign]
                self._paho.on_socket_register_write = self._write_soon
                self._watch(True)
                yield
        finally:
            # aiomqtt leaves the socket open when a broker accepts and never answers.
            self._paho._sock_close()

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """Queue a message for `write`, and return the number that will acknowledge it."""
        return self._paho.publish(topic, payload, 1, retain).mid

    def write(self) -> None:
        """Try the socket before waiting for it, which saves four system calls a packet."""
        if (connection := self._paho.socket()) is None or not self._paho.want_write():
            return
        try:
            # Corked, several packets leave as one, and the broker wakes once.
            if several := len(self._paho._out_packet) > 1:
                self._set_option("TCP_CORK", True)
            self._paho.loop_write()
            if several:
                self._set_option("TCP_CORK", False)
        except OSError as error:
            self._fail(error)
            return
        if self._paho.want_write() and self._paho.socket() is connection:
            self._loop.add_writer(connection.fileno(), self.write)

    def hurry(self) -> None:
        """Read without pauses for a moment, because one side waits for acknowledgements."""
        self._hurry_until_s = time.monotonic() + _HURRY_S

    @property
    def hurried(self) -> bool:
        return time.monotonic() <= self._hurry_until_s

    def _write_soon(self, *_: object) -> None:
        self._loop.call_soon(self.write)

    def _on_connect(self, *arguments: Any) -> None:
        properties = arguments[-1]
        self.receive_maximum = getattr(properties, "ReceiveMaximum", self.receive_maximum)
        self.client._on_connect(*arguments)

    def _on_disconnect(self, *arguments: Any) -> None:
        """A broker that does not know MQTT 5 may just hang up, which aiomqtt would wait out."""
        self.client._on_disconnect(*arguments)
        if not self.client._connected.done():
            self.client._connected.set_exception(aiomqtt.MqttError("the broker hung up"))

    def _dispatch(self, _client: object, _data: object, message: MQTTMessage) -> None:
        self._messages += 1
        try:
            self._on_message(message.topic, bytes(message.payload), message.retain)
        except Exception as error:
            if not self.bug.done():
                self.bug.set_exception(error)

    def _read(self) -> None:
        self._more, self._messages = True, 0
        self._read_from_s = time.monotonic()
        try:
            while self._reads_on() and self._paho.socket():
                self._paho.loop_read()
            # A broker without TCP_NODELAY holds each message until the last is acknowledged,
            # which Linux delays by 40 ms. The option that stops that lapses after every read.
            self._set_option("TCP_QUICKACK", True)
        except Exception as error:
            self._fail(error)
        self.write()
        if self._messages >= _CROWD:
            self.hurry()
        self._read_after(self._pause_s())

    def _read_after(self, pause_s: float) -> None:
        """With no pause, when there is something to read."""
        if pause := pause_s > 0 and self._paho.socket() is not None:
            self._loop.call_later(pause_s, self._read)
        if pause is self._watching:
            self._watch(not pause)

    def _reads_on(self) -> bool:
        return self._more

    def _pause_s(self) -> float:
        """While messages trickle in, look again after a pause rather than wake for each: waking
        costs as much as deciding on a frame."""
        return self._gather_s if self._messages and not self.hurried else 0.0

    def _take(self, bufsize: int) -> bytes:
        """Paho asks for a packet's first bytes one at a time, so serve it from a buffer."""
        if data := self._received.read(bufsize):
            return data
        self._more = False
        if time.monotonic() > self._read_from_s + _READ_SLICE_S:
            raise BlockingIOError
        self._received = BytesIO(self._receive(_CHUNK_BYTES))
        self._more = True
        self.reads += 1
        return self._received.read(bufsize)

    def _watch(self, watching: bool) -> None:
        self._watching = watching
        if (connection := self._paho.socket()) is None:
            return
        if watching:
            self._loop.add_reader(connection.fileno(), self._read)
        else:
            self._loop.remove_reader(connection.fileno())

    def _set_option(self, name: str, on: bool) -> None:
        """Only Linux has these."""
        connection = self._paho.socket()
        if hasattr(socket, name) and isinstance(connection, socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), on)

    def _fail(self, error: Exception) -> None:
        if not self.client._disconnected.done():
            self.client._disconnected.set_exception(error)


class SideTuning(Tuning):
    """For a connection that only listens, in short slices, and gives way to `main` and its work."""

    def __init__(
        self,
        client: aiomqtt.Client,
        on_message: Callable[[str, bytes, bool], None],
        main: Tuning,
        is_busy: Callable[[], bool],
    ) -> None:
        super().__init__(client, on_message, lambda _: None, 0.0)
        self.bug = main.bug
        self._main = main
        self._is_busy = is_busy

    def _read(self) -> None:
        rested_s = time.monotonic() - self._read_from_s
        if rested_s < _SIDE_LONGEST_REST_S and (self._main.hurried or self._is_busy()):
            self._read_after(_SIDE_REST_S)
        else:
            super()._read()

    def _reads_on(self) -> bool:
        read_s = time.monotonic() - self._read_from_s
        return self._more and (read_s < _SIDE_SLICE_S or not self._messages)

    def _pause_s(self) -> float:
        """The rest of what was received is in our buffer, for which no socket would wake us."""
        return _ONE_TURN_S if self._messages else 0.0
