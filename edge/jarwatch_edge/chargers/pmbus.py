"""Mean Well RPB/RCB-1600 and DBU/DBR-3200 under direct PMBus control, which needs pin D0 open.

Words travel low byte first. Voltages count 1/512 V, and are set as a trim on the nominal one.
"""

from jarwatch_edge.chargers.unit import ChargerStatus, Setting
from jarwatch_edge.hardware.bus import Bus
from jarwatch_schemas.site.charger import Charger

_OPERATION, _ON = 0x01, 0x80
_VOUT_COMMAND = 0x21
_VOUT_TRIM = 0x22
_IOUT_OC_FAULT_LIMIT = 0x46
_READ_VOUT = 0x8B
_READ_IOUT = 0x8C

_VOLT = 512


def from_linear11(word: int) -> float:
    """A signed 11-bit mantissa under a signed 5-bit power of two."""
    mantissa = (word & 0x3FF) - (word & 0x400)
    exponent = (word >> 11 & 0xF) - (word >> 11 & 0x10)
    return mantissa * 2.0**exponent


def to_linear11(current_a: float) -> int:
    """With the exponent −2, the only one that these units take."""
    return 0xF000 | round(current_a * 4)


class PmbusUnit:
    """Implements `ChargerUnit`. Owns its own handle on the I²C bus."""

    resolution = Setting(1 / _VOLT, 0.25)

    def __init__(self, settings: Charger, bus: Bus) -> None:
        self._bus = bus
        self._address = settings.address
        self._gap_s = settings.gap_s
        self._nominal_v = int(str(settings.model).rpartition("-")[2])
        self._nominal = 0
        self.name = f"{settings.address:#04x} on I²C bus {settings.bus}"

    def read(self) -> ChargerStatus:
        self._nominal = self._nominal or self._read_nominal()
        trim = self._read(_VOUT_TRIM, signed=True)
        return ChargerStatus(
            held=Setting(
                (self._nominal + trim) / _VOLT, from_linear11(self._read(_IOUT_OC_FAULT_LIMIT))
            ),
            measured=Setting(self._read(_READ_VOUT) / _VOLT, from_linear11(self._read(_READ_IOUT))),
            output_on=bool(self._read(_OPERATION, length=1) & _ON),
        )

    def set_voltage(self, voltage_v: float) -> None:
        trim = round(voltage_v * _VOLT) - self._nominal
        self._write(_VOUT_TRIM, trim.to_bytes(2, "little", signed=True))

    def set_current(self, current_a: float) -> None:
        self._write(_IOUT_OC_FAULT_LIMIT, to_linear11(current_a).to_bytes(2, "little"))

    def configure(self) -> None:
        """Direct control is chosen by a pin."""

    def switch_on(self) -> None:
        self._write(_OPERATION, bytes([_ON]))

    def close(self) -> None:
        self._nominal = 0
        self._bus.close()

    def _read_nominal(self) -> int:
        """Every voltage is set relative to this one, so check it against the model's."""
        nominal = self._read(_VOUT_COMMAND)
        if nominal != self._nominal_v * _VOLT:
            raise OSError(
                f"its nominal voltage reads {nominal / _VOLT:.1f} V, not {self._nominal_v} V; "
                "check the model and the address"
            )
        return nominal

    def _read(self, command: int, length: int = 2, *, signed: bool = False) -> int:
        self._bus.wait(self._gap_s)
        data = self._bus.write_read(self._address, bytes([command]), length)
        return int.from_bytes(data, "little", signed=signed)

    def _write(self, command: int, data: bytes) -> None:
        self._bus.wait(self._gap_s)
        self._bus.write(self._address, bytes([command]) + data)
