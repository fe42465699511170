"""The few things that the link needs and aiomqtt does not offer. All reach into its paho client."""

import asyncio
import socket
from typing import Any

import aiomqtt
from paho.mqtt.enums import MQTTErrorCode


class Tuning:
    """Apply to a client before it connects."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self.receive_maximum = 65_535
        """How many unacknowledged messages an MQTT 5 broker says that it takes."""
        self.reads = 0
        """How often the broker has been heard from."""
        self._client = client
        self._paho = paho = client._client
        self._read = paho.loop_read
        self._loop = asyncio.get_running_loop()
        paho.loop_read = self._read_and_acknowledge  # type: ignore[method-assign]
        paho.on_connect = self._on_connect
        paho.on_disconnect = self._on_disconnect

    def release(self) -> None:
        """Close the socket, which aiomqtt leaves open when a broker accepts and never answers."""
        self._paho._sock_close()

    def _on_connect(self, *arguments: Any) -> None:
        properties = arguments[-1]
        self.receive_maximum = getattr(properties, "ReceiveMaximum", self.receive_maximum)
        self._client._on_connect(*arguments)
        self._paho.on_socket_register_write = self._write_soon

    def _write_soon(self, *_: Any) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        """Try the socket before waiting for it, which saves four system calls a packet."""
        if (connection := self._paho.socket()) is None:
            return
        try:
            self._paho.loop_write()
        except OSError as error:
            if not self._client._disconnected.done():
                self._client._disconnected.set_exception(error)
            return
        if self._paho.want_write() and self._paho.socket() is connection:
            self._loop.add_writer(connection.fileno(), self._write)

    def _on_disconnect(self, *arguments: Any) -> None:
        """A broker that does not know MQTT 5 may just hang up, which aiomqtt would wait out."""
        self._client._on_disconnect(*arguments)
        if not self._client._connected.done():
            self._client._connected.set_exception(aiomqtt.MqttError("the broker hung up"))

    def _read_and_acknowledge(self, max_packets: int = 1) -> MQTTErrorCode:
        """A broker without TCP_NODELAY holds each message until the last is acknowledged, which
        Linux delays by 40 ms. The option that stops that lapses, so it is set after every read."""
        self.reads += 1
        result = self._read(max_packets)
        connection = self._paho.socket()
        if hasattr(socket, "TCP_QUICKACK") and isinstance(connection, socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return result
