"""A Modbus client over TCP or a serial port. Chargers and monitors are reached through it."""

import logging
import termios
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from jarwatch_schemas.site.field_types import ModbusTable


class TcpPort(NamedTuple):
    host: str
    port: int
    rtu: bool = False
    """The far end is a serial server, which passes RTU frames on unchanged."""


class SerialPort(NamedTuple):
    device: str
    baud: int
    parity: str
    stop_bits: int


class ExceptionReplyError(OSError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int, address: int) -> None:
        super().__init__(f"Modbus exception {code} at register {address:#06x}")
        self.code = code


class ModbusClient:
    """Owns one connection, which it makes when needed. Every call blocks, and raises `OSError`."""

    def __init__(self, port: TcpPort | SerialPort, timeout_s: float, gap_s: float) -> None:
        # The library logs every failed attempt; the caller's fault says the same once.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._gap_s = gap_s
        self._timeout_s = timeout_s
        self._is_rtu = isinstance(port, SerialPort) or port.rtu
        self._owing_units: set[int] = set()
        """Those that may still answer an earlier request."""
        self._client: ModbusSerialClient | ModbusTcpClient
        if isinstance(port, SerialPort):
            self.place = port.device
            self._client = ModbusSerialClient(
                port.device,
                baudrate=port.baud,
                parity=port.parity,
                stopbits=port.stop_bits,
                timeout=timeout_s,
                retries=0,
            )
        else:
            self.place = f"{port.host}:{port.port}"
            framer = FramerType.RTU if port.rtu else FramerType.SOCKET
            self._client = ModbusTcpClient(
                port.host, port=port.port, framer=framer, timeout=timeout_s, retries=0
            )

    def read(self, unit: int, table: ModbusTable, address: int, count: int = 1) -> list[int]:
        client = self._client
        read = client.read_input_registers if table == "input" else client.read_holding_registers
        reply = self._exchange(unit, address, lambda: read(address, count=count, device_id=unit))
        if len(reply.registers) != count:
            self._expect_late_reply(unit)
            raise OSError(f"its reply for register {address:#06x} is malformed")
        return list(reply.registers)

    def write(self, unit: int, address: int, word: int) -> None:
        write = self._client.write_register
        self._exchange(unit, address, lambda: write(address, word, device_id=unit))

    def close(self) -> None:
        """Drop the connection, and any reply that has arrived. The next call makes a new one."""
        self._client.close()  # type: ignore[no-untyped-call]

    def _expect_late_reply(self, unit: int) -> None:
        """An RTU reply does not say which request it answers. Over TCP, it does."""
        if self._is_rtu:
            self._owing_units.add(unit)

    def _exchange(self, unit: int, address: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        if unit in self._owing_units:
            # Its first reply may be an old one. So wait for all that follow, and discard them.
            with suppress(ExceptionReplyError):
                self._send(unit, address, request)
            time.sleep(self._timeout_s)
            self.close()
            self._owing_units.remove(unit)
        return self._send(unit, address, request)

    def _send(self, unit: int, address: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        time.sleep(self._gap_s)
        try:
            reply = request()
        except (ConnectionException, termios.error):
            raise ConnectionError("cannot connect") from None
        except ModbusException:
            self._expect_late_reply(unit)
            raise TimeoutError(f"no valid answer for register {address:#06x}") from None
        if reply.isError():
            raise ExceptionReplyError(reply.exception_code, address)
        return reply
