"""The Modbus TCP server. Each cabinet is a unit, and each point one signed 16-bit register.

pymodbus's server is not used. It cannot limit its connections or slow a client down, and it
answers several functions by itself. A server that can only read needs just one kind of request.
"""

import asyncio
import logging
import struct
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from enum import IntEnum

from jarwatch_controller.gateway.feed import Feed
from jarwatch_controller.gateway.listening import RequestLimit, cannot_listen
from jarwatch_controller.gateway.points import ADDRESSES, JAR_VOLTS, Placed, by_number, points_of
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.site.gateway import ModbusSettings
from jarwatch_schemas.site.model import CabinetSpec

log = logging.getLogger(__name__)

UNKNOWN = -32768
"""0x8000. Every other value stays within ±32767."""
MAX_CELLS_IN_MV = 12
"""The millivolts of a larger jar do not fit a register, so it is counted in steps of 10 mV."""

_TABLE = "gateway.modbus"
_HEADER = struct.Struct(">HHHB")
"""Transaction, protocol (0), the number of bytes that follow this field, and unit."""
_READ = struct.Struct(">BHH")
"""Function, first register and count."""
_READ_FUNCTIONS = (3, 4)
"""Holding registers and input registers. Both show the same map."""
_MAX_REQUEST_BYTES, _MAX_COUNT = 253, 125
_PAUSE_S = 0.05


class Refusal(IntEnum):
    """Modbus's exception codes."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    NO_SUCH_UNIT = 11


def registers_of(spec: CabinetSpec) -> dict[int, Placed]:
    """A cabinet's points by register, each with the scale that it has on Modbus."""
    registers = {placed.address: placed for placed in points_of(spec)}
    if any(spec.profile_of(name).cells > MAX_CELLS_IN_MV for name in spec.settings.strings):
        coarse = JAR_VOLTS._replace(scale=0.01)
        for address, placed in registers.items():
            if placed.point.kind is JAR_VOLTS:
                registers[address] = placed._replace(point=placed.point._replace(kind=coarse))
    return registers


class Units:
    """Answers a request from the feed's snapshots. No I/O."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._units: Mapping[int, tuple[str, dict[int, Placed]]] = {
            number: (spec.name, registers_of(spec))
            for number, spec in by_number(feed.specs.values()).items()
        }

    def answer(self, unit: int, request: bytes) -> bytes:
        function, values = request[0], self._read(unit, request)
        if isinstance(values, Refusal):
            return bytes((function | 0x80, values))
        return struct.pack(f">BB{len(values)}h", function, 2 * len(values), *values)

    def _read(self, unit: int, request: bytes) -> list[int] | Refusal:
        if unit not in self._units:
            return Refusal.NO_SUCH_UNIT
        if request[0] not in _READ_FUNCTIONS:
            return Refusal.ILLEGAL_FUNCTION
        if len(request) != _READ.size:
            return Refusal.ILLEGAL_VALUE
        _, first, count = _READ.unpack(request)
        if not 1 <= count <= _MAX_COUNT:
            return Refusal.ILLEGAL_VALUE
        if first + count > ADDRESSES:
            return Refusal.ILLEGAL_ADDRESS
        name, registers = self._units[unit]
        snapshot = self._feed.snapshots[name]
        # A register with no point reads as unknown, so that a client can read across a gap.
        values = (
            placed.point.integer(snapshot, placed.place, -UNKNOWN - 1) if placed else None
            for placed in map(registers.get, range(first, first + count))
        )
        return [UNKNOWN if value is None else value for value in values]


@asynccontextmanager
async def serving(feed: Feed, settings: ModbusSettings) -> AsyncIterator[None]:
    clients = _Clients(Units(feed), settings)
    try:
        server = await asyncio.start_server(clients.accept, settings.host, settings.port)
    except OSError as error:
        raise cannot_listen(_TABLE, settings.host, settings.port, error) from None
    log.info("Modbus TCP on %s:%d", settings.host, settings.port)
    try:
        yield
    finally:
        server.close()
        await clients.close()


class _Clients:
    """Owns the connections."""

    def __init__(self, units: Units, settings: ModbusSettings) -> None:
        self._units = units
        self._settings = settings
        self._limit = RequestLimit(_TABLE, settings.requests_per_s)
        self._tasks: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._used: dict[asyncio.StreamWriter, None] = {}
        """The connections that have made a request, in order of their last, oldest first."""
        self._quiet = QuietLog(log)

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if (peer := writer.get_extra_info("peername")) is None:
            writer.close()
            return
        if len(self._tasks) >= self._settings.max_clients:
            self._quiet.warn("more than %s.max_clients = %d connections", _TABLE, len(self._tasks))
            unused = (each for each in self._tasks if each not in self._used)
            self._drop(next(unused, None) or next(iter(self._used)))

        def leave(task: asyncio.Task[None]) -> None:
            self._drop(writer)
            if not task.cancelled():
                task.result()

        self._tasks[writer] = asyncio.create_task(self._serve(peer[0], reader, writer))
        self._tasks[writer].add_done_callback(leave)

    async def close(self) -> None:
        tasks = list(self._tasks.values())
        for writer in list(self._tasks):
            self._drop(writer)
        await asyncio.gather(*tasks, return_exceptions=True)

    def _drop(self, writer: asyncio.StreamWriter) -> None:
        self._used.pop(writer, None)
        if task := self._tasks.pop(writer, None):
            task.cancel()
        writer.transport.abort()

    async def _serve(
        self, address: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        writer.transport.set_write_buffer_limits(0)
        with suppress(OSError, EOFError):
            while True:
                async with asyncio.timeout(self._settings.idle_s):
                    header = await reader.readexactly(_HEADER.size)
                    transaction, protocol, length, unit = _HEADER.unpack(header)
                    if protocol or not 1 <= length - 1 <= _MAX_REQUEST_BYTES:
                        # There is no way to find where the next request starts.
                        self._quiet.warn("closing %s: what it sent is not Modbus TCP", address)
                        return
                    request = await reader.readexactly(length - 1)
                    self._used.pop(writer, None)
                    self._used[writer] = None
                    await self._wait_turn(address)
                    answer = self._units.answer(unit, request)
                    writer.write(_HEADER.pack(transaction, 0, len(answer) + 1, unit) + answer)
                    await writer.drain()

    async def _wait_turn(self, address: str) -> None:
        await asyncio.sleep(0)  # Requests that are already buffered must not block other clients.
        while not self._limit.take(address, time.monotonic()):  # noqa: ASYNC110
            await asyncio.sleep(_PAUSE_S)
