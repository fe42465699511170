"""A charger behind Modbus TCP or RTU, described by a register map."""

import logging
import math
import time
from collections.abc import Callable

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from jarwatch_edge.chargers.unit import ChargerStatus, RefusedError, Setting
from jarwatch_schemas.site.charger import Bits, Charger, Register, RegisterMap


def _drs_fault(bit: int) -> Bits:
    return Bits(address=0x0040, mask=1 << bit, value=1 << bit)


DRS = RegisterMap(
    # The unit runs its own charge curve. Its boost and float voltages are both set to the demand.
    set_voltage=(Register(address=0x00B1, scale=0.01), Register(address=0x00B2, scale=0.01)),
    set_current=Register(address=0x00B0, scale=0.01),
    voltage=Register(address=0x00D3, scale=0.01, table="input"),
    current=Register(address=0x00D4, scale=0.01, table="input", signed=True),
    current_is="battery",
    # The custom three-stage curve, with compensation off: the setpoint is already compensated.
    keep=(Bits(address=0x00B4, mask=0x00CF, value=0x0080),),
    output_on=Bits(address=0x0000, mask=1, value=1),
    mains_failed=_drs_fault(5),
    faults={
        "over-temperature": _drs_fault(1),
        "over-voltage": _drs_fault(2),
        "an overload": _drs_fault(3),
        "a short circuit": _drs_fault(4),
        "an EEPROM error": Bits(address=0x00C3, mask=0x40, value=0x40),
    },
)
"""Mean Well DRS-240 and DRS-480, from the series' user manual."""


class ModbusUnit:
    """Uses only the functions 03, 04 and 06, one register at a time, which every unit has."""

    def __init__(self, settings: Charger) -> None:
        # The library logs every failed attempt; the port's fault says the same once.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._map = settings.registers or DRS
        self._id = settings.unit or (0x83 if settings.model else 1)
        self._gap_s = settings.gap_s
        self._client: ModbusSerialClient | ModbusTcpClient
        if settings.device:
            self._client = ModbusSerialClient(
                settings.device,
                baudrate=settings.baud,
                parity=settings.parity,
                stopbits=settings.stop_bits,
                timeout=settings.timeout_s,
                retries=0,
            )
            place = settings.device
        else:
            host, port = str(settings.host), settings.port or 502
            self._client = ModbusTcpClient(host, port=port, timeout=settings.timeout_s, retries=0)
            place = f"{host}:{port}"
        self.name = f"{place} (unit {self._id})"
        self.resolution = Setting(
            max(register.scale for register in self._map.set_voltage), self._map.set_current.scale
        )
        self._words: dict[tuple[str, int], int] = {}
        """What the last `read` found."""

    def read(self) -> ChargerStatus:
        self._words.clear()
        registers = self._map
        voltages_v = [self._value(register) for register in registers.set_voltage]
        alike = max(voltages_v) - min(voltages_v) < self.resolution.voltage_v / 2
        faults = [text for text, bits in registers.faults.items() if self._shows(bits)]
        return ChargerStatus(
            held=Setting(voltages_v[0] if alike else math.inf, self._value(registers.set_current)),
            measured=Setting(self._value(registers.voltage), self._value(registers.current)),
            output_on=registers.output_on is None or self._shows(registers.output_on),
            configured=all(map(self._shows, registers.keep)),
            mains_failed=registers.mains_failed is not None and self._shows(registers.mains_failed),
            trouble=" and ".join(faults) or None,
        )

    def set_voltage(self, voltage_v: float) -> None:
        registers = self._map.set_voltage
        falling = voltage_v < self._value(registers[-1])
        for register in reversed(registers) if falling else registers:
            self._write(register.address, round(voltage_v / register.scale))

    def set_current(self, current_a: float) -> None:
        register = self._map.set_current
        self._write(register.address, round(current_a / register.scale))

    def configure(self) -> None:
        for bits in self._map.keep:
            self._impose(bits)

    def switch_on(self) -> None:
        if self._map.output_on:
            self._impose(self._map.output_on)

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _value(self, register: Register) -> float:
        word = self._word(register.address, register.table)
        return (word - 2 * (word & 0x8000) if register.signed else word) * register.scale

    def _shows(self, bits: Bits) -> bool:
        return self._word(bits.address) & bits.mask == bits.value

    def _impose(self, bits: Bits) -> None:
        self._write(bits.address, self._word(bits.address) & ~bits.mask | bits.value)

    def _word(self, address: int, table: str = "holding") -> int:
        if (table, address) not in self._words:
            client = self._client
            read = (
                client.read_input_registers if table == "input" else client.read_holding_registers
            )
            reply = self._exchange(address, lambda: read(address, device_id=self._id))
            if len(reply.registers) != 1:
                raise OSError(f"its reply for register {address:#06x} is malformed")
            self._words[table, address] = reply.registers[0]
        return self._words[table, address]

    def _write(self, address: int, word: int) -> None:
        if word != self._word(address):
            self._exchange(
                address, lambda: self._client.write_register(address, word, device_id=self._id)
            )
            self._words["holding", address] = word

    def _exchange(self, address: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        time.sleep(self._gap_s)
        try:
            reply = request()
        except ConnectionException:
            raise ConnectionError("cannot connect") from None
        except ModbusException:
            raise TimeoutError(f"no valid answer for register {address:#06x}") from None
        if reply.isError():
            raise RefusedError(
                f"Modbus exception {reply.exception_code} at register {address:#06x}"
            )
        return reply
