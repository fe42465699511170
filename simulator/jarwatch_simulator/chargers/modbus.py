"""A Mean Well DRS, served by a real pymodbus server over TCP or over RTU on a pseudo-terminal."""

import asyncio
import os
import tty
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from jarwatch_simulator.plant import Plant

OPERATION, FAULTS, STATUS = 0x0000, 0x0040, 0x00C3
CURVE_CC, CURVE_CV, CURVE_FV, CURVE_CONFIG = 0x00B0, 0x00B1, 0x00B2, 0x00B4
TIMEOUTS, CHARGE_STATUS = (0x00B5, 0x00B6, 0x00B7), 0x00B8
_DIP_BITS, _PRESET_BITS = 0x0043, 0x0003
_FLOAT_TIMED_OUT = 0x8000
_READ_INPUT = 4
_MAINS_FAILED = 0x0060


class EmulatedDrs:
    """It holds the boost voltage only: the unit's own change to float is not modelled.

    All the time since it started counts against the float stage's timeout.
    """

    def __init__(self, plant: Plant, *, nominal_v: int = 48, rated_a: float = 10.0) -> None:
        self._plant = plant
        volts = range(75 * nominal_v, 125 * nominal_v + 1)
        self._settable = {
            OPERATION: range(2),
            CURVE_CC: range(round(20 * rated_a), round(100 * rated_a) + 1),
            CURVE_CV: volts,
            CURVE_FV: volts,
            CURVE_CONFIG: range(0x10000),
            **dict.fromkeys(TIMEOUTS, range(60, 64_801)),
        }
        self._factory = {
            OPERATION: 1,
            FAULTS: 0,
            STATUS: 0,
            CURVE_CC: round(100 * rated_a),
            CURVE_CV: 120 * nominal_v,
            CURVE_FV: 115 * nominal_v,
            CURVE_CONFIG: 0x0084,
            CHARGE_STATUS: 0,
            **dict.fromkeys(TIMEOUTS, 600),
        }
        self.dip_switches = 0
        """As bits 0, 1 and 6 of `CURVE_CONFIG`. With a preset, `CURVE_CV` has no effect."""
        self.writes: list[tuple[int, int]] = []
        """Each accepted write, as address and value. A real unit saves every one."""
        self.answering = asyncio.Event()
        """Clear it to make the unit hang."""
        self.answering.set()
        self.restart()

    def restart(self) -> None:
        """Come back with the factory's settings."""
        self.holding = dict(self._factory)
        self._started_s = self._plant.time_s
        self._apply()

    @asynccontextmanager
    async def serve_tcp(self, port: int = 0) -> AsyncIterator[int]:
        """Listen on loopback; gives the port."""
        server = ModbusTcpServer(self._device(), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        try:
            assert isinstance(server.transport, asyncio.Server)
            yield server.transport.sockets[0].getsockname()[1]
        finally:
            await server.shutdown()  # type: ignore[no-untyped-call]

    @asynccontextmanager
    async def serve_rtu(self) -> AsyncIterator[str]:
        """Listen on one end of a serial cable; gives the device at the other end."""
        with null_modem() as (near, far):
            server = ModbusSerialServer(self._device(), port=near, baudrate=115_200)
            await server.serve_forever(background=True)
            try:
                yield far
            finally:
                await server.shutdown()  # type: ignore[no-untyped-call]

    def _device(self) -> SimDevice:
        block = SimData(0, count=0x100, datatype=DataType.REGISTERS)
        return SimDevice(id=0x83, simdata=[block], action=self._access)

    async def _access(
        self,
        function: int,
        start: int,
        address: int,
        count: int,
        registers: list[int],
        values: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        await self.answering.wait()
        if function not in (3, 4, 6):
            return ExcCodes.ILLEGAL_FUNCTION
        if self._plant.time_s - self._started_s > 60 * self.holding[TIMEOUTS[-1]]:
            self.holding[CHARGE_STATUS] |= _FLOAT_TIMED_OUT
            self._apply()
        if values:
            return self._write(address, values[0])
        table = self._inputs() if function == _READ_INPUT else self._holdings()
        for each in range(address, address + count):
            if each not in table:
                return ExcCodes.ILLEGAL_ADDRESS
            registers[each - start] = table[each]
        return None

    def _holdings(self) -> dict[int, int]:
        outage = 0 if self._plant.mains else _MAINS_FAILED
        config = self.holding[CURVE_CONFIG] & ~_DIP_BITS | self.dip_switches
        return self.holding | {FAULTS: self.holding[FAULTS] | outage, CURVE_CONFIG: config}

    def _inputs(self) -> dict[int, int]:
        charger = self._plant.charger
        readings = {
            0x0060: charger.output_v,
            0x0061: charger.output_a,
            0x00D3: charger.output_v,
            0x00D4: charger.battery_a,
        }
        return {address: round(100 * value) & 0xFFFF for address, value in readings.items()}

    def _write(self, address: int, value: int) -> ExcCodes | None:
        if address not in self._settable:
            return ExcCodes.ILLEGAL_ADDRESS
        after = self.holding | {address: value}
        if value not in self._settable[address] or after[CURVE_FV] > after[CURVE_CV]:
            return ExcCodes.ILLEGAL_VALUE
        self.holding = after
        self.writes.append((address, value))
        self._apply()
        return None

    def _apply(self) -> None:
        self._plant.charger.enabled = bool(self.holding[OPERATION])
        curve = self._factory if self.dip_switches & _PRESET_BITS else self.holding
        current = 0 if self.holding[CHARGE_STATUS] & _FLOAT_TIMED_OUT else self.holding[CURVE_CC]
        self._plant.charger.set(curve[CURVE_CV] / 100, current / 100)


@contextmanager
def null_modem() -> Iterator[tuple[str, str]]:
    """Two serial devices, wired to each other."""
    loop = asyncio.get_running_loop()

    def carry(source: int, sink: int) -> None:
        os.write(sink, os.read(source, 512))

    with ExitStack() as stack:
        (one, near), (other, far) = os.openpty(), os.openpty()
        for descriptor in (one, near, other, far):
            stack.callback(os.close, descriptor)
            tty.setraw(descriptor)
        for source, sink in ((one, other), (other, one)):
            loop.add_reader(source, carry, source, sink)
            stack.callback(loop.remove_reader, source)
        yield os.ttyname(near), os.ttyname(far)
