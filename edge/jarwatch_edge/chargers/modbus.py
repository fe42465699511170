"""A charger behind Modbus TCP or RTU, described by a register map."""

import math
from collections.abc import Mapping

from jarwatch_edge.chargers.unit import ChargerStatus, RefusedError, Setting
from jarwatch_edge.hardware.modbus import ExceptionReplyError, ModbusClient, SerialPort, TcpPort
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.charger import Bits, Charger, Register, RegisterMap
from jarwatch_schemas.site.field_types import ModbusTable

_DRS_FAULTS, _DRS_CURVE, _DRS_CHARGE = 0x0040, 0x00B4, 0x00B8
_DRS_STAGES = ("constant-current", "constant-voltage", "float")
_DRS_TIMEOUTS = (0x00B5, 0x00B6, 0x00B7)
_DRS_FACTORY_MIN, _DRS_LONGEST_MIN = 600, 64_800
"""When a stage times out, the unit stops charging until it restarts. The longest is 45 days."""


def _flag(address: int, bit: int) -> Bits:
    return Bits(address=address, mask=1 << bit, value=1 << bit)


DRS = RegisterMap(
    # The unit runs its own charge curve. Its boost and float voltages are both set to the demand.
    set_voltage=(Register(address=0x00B1, scale=0.01), Register(address=0x00B2, scale=0.01)),
    set_current=Register(address=0x00B0, scale=0.01),
    voltage=Register(address=0x00D3, scale=0.01, table="input"),
    current=Register(address=0x00D4, scale=0.01, table="input", signed=True),
    current_is="battery",
    keep=(
        # Its compensation is off, because the setpoint is already compensated. The bits that
        # choose the curve follow the DIP switches, so they are only read.
        Bits(address=_DRS_CURVE, mask=0x008C, value=0x0080),
    ),
    output_on=Bits(address=0x0000, mask=1, value=1),
    mains_failed=_flag(_DRS_FAULTS, 5),
    faults={
        "over-temperature": _flag(_DRS_FAULTS, 1),
        "over-voltage": _flag(_DRS_FAULTS, 2),
        "an overload": _flag(_DRS_FAULTS, 3),
        "a short circuit": _flag(_DRS_FAULTS, 4),
        "an EEPROM error": _flag(0x00C3, 6),
    },
    warnings={
        **{
            f"a timeout of its {stage} stage, so it does not charge; interrupt its mains "
            "briefly": _flag(_DRS_CHARGE, bit)
            for bit, stage in enumerate(_DRS_STAGES, 13)
        },
        **{
            f"its {preset} curve, which ignores the setpoint; set DIP switches 2 and 3 to the "
            "default curve": Bits(address=_DRS_CURVE, mask=0x0003, value=value)
            for value, preset in enumerate(("gel", "flooded", "AGM"), 1)
        },
        "two-stage charging, which has no float; set DIP switch 1 to off": _flag(_DRS_CURVE, 6),
        "a shorted temperature sensor": _flag(_DRS_CHARGE, 10),
        "no battery": _flag(_DRS_CHARGE, 11),
    },
)
"""Mean Well DRS-240 and DRS-480, from the series' user manual and one owner's measurements."""


def _drs_for(profile: Profile) -> RegisterMap:
    """The DRS, with stage timeouts that no normal charge reaches.

    The constant-voltage stage lasts while the current stays high, so its timeout can end a thermal
    runaway that a dead edge cannot. A limited current can make the stage before it last for days.
    """
    raised_s = profile.bulk_limit_s + profile.max_overcharge_s + profile.equalize_s
    constant_voltage_min = min(max(math.ceil(raised_s / 60), _DRS_FACTORY_MIN), _DRS_LONGEST_MIN)
    minutes = (_DRS_LONGEST_MIN, constant_voltage_min, _DRS_LONGEST_MIN)
    timeouts = (Bits(address=at, value=n) for at, n in zip(_DRS_TIMEOUTS, minutes, strict=True))
    return DRS.model_copy(update={"keep": (*DRS.keep, *timeouts)})


class ModbusUnit:
    """Uses only the functions 03, 04 and 06, one register at a time, which every unit has."""

    def __init__(self, settings: Charger, profile: Profile) -> None:
        self._map = settings.registers or _drs_for(profile)
        self._id = settings.unit or (0x83 if settings.model else 1)
        port = (
            SerialPort(settings.device, settings.baud, settings.parity, settings.stop_bits)
            if settings.device
            else TcpPort(str(settings.host), settings.port or 502)
        )
        self._client = ModbusClient(port, settings.timeout_s, settings.gap_s)
        self.name = f"{self._client.place} (unit {self._id})"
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
        return ChargerStatus(
            held=Setting(voltages_v[0] if alike else math.inf, self._value(registers.set_current)),
            measured=Setting(self._value(registers.voltage), self._value(registers.current)),
            output_on=registers.output_on is None or self._shows(registers.output_on),
            configured=all(map(self._shows, registers.keep)),
            mains_failed=registers.mains_failed is not None and self._shows(registers.mains_failed),
            trouble=self._shown(registers.faults),
            warning=self._shown(registers.warnings),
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
        self._client.close()

    def _value(self, register: Register) -> float:
        word = self._word(register.address, register.table)
        return (word - 2 * (word & 0x8000) if register.signed else word) * register.scale

    def _shows(self, bits: Bits) -> bool:
        return self._word(bits.address) & bits.mask == bits.value

    def _shown(self, patterns: Mapping[str, Bits]) -> str | None:
        return " and ".join(text for text, bits in patterns.items() if self._shows(bits)) or None

    def _impose(self, bits: Bits) -> None:
        self._write(bits.address, self._word(bits.address) & ~bits.mask | bits.value)

    def _word(self, address: int, table: ModbusTable = "holding") -> int:
        if (table, address) not in self._words:
            [self._words[table, address]] = self._client.read(self._id, table, address)
        return self._words[table, address]

    def _write(self, address: int, word: int) -> None:
        if word != self._word(address):
            try:
                self._client.write(self._id, address, word)
            except ExceptionReplyError as error:
                raise RefusedError(str(error)) from None
            self._words["holding", address] = word
