"""INA226. A reset clears its calibration, and its current then reads zero."""

from typing import ClassVar

from jarwatch_simulator.chips.ina import AVERAGES, Ina

_CONFIG, _SHUNT, _BUS, _POWER, _CURRENT, _CALIBRATION = range(6)
_TIMES_S = (140e-6, 204e-6, 332e-6, 588e-6, 1100e-6, 2116e-6, 4156e-6, 8244e-6)
_BUS_KOHM = 830.0


class Ina226(Ina):
    CONFIG, FLAGS, READY = _CONFIG, 0x06, 0x0008
    WRITABLE = (_CONFIG, _CALIBRATION, 0x07)
    POWER_ON: ClassVar = {
        _CONFIG: 0x4127,
        _SHUNT: 0,
        _BUS: 0,
        _CALIBRATION: 0,
        0x06: 0,
        0xFE: 0x5449,
        0xFF: 0x2260,
    }

    def _store(self, register: int, word: int, now_s: float) -> None:
        super()._store(register, word & 0x8FFF | 0x4000 if register == _CONFIG else word, now_s)

    def _cycle(self) -> tuple[float, bool]:
        config = self.registers[_CONFIG]
        cycle_s = sum(_TIMES_S[config >> 3 + 3 * n & 7] for n in range(2) if config >> n & 1)
        return cycle_s * AVERAGES[config >> 9 & 7], bool(config & 4)

    def _convert(self, start_s: float, end_s: float, cycles: int) -> None:
        registers = self.registers
        if registers[_CONFIG] & 1:
            shunt_v = self.inputs["shunt"].signal(start_s, end_s)
            registers[_SHUNT] = self._quantise(shunt_v / 2.5e-6, 0.5, 16)
        if registers[_CONFIG] & 2:
            bus_v = self.inputs["bus"].loaded(_BUS_KOHM, start_s, end_s)
            registers[_BUS] = max(self._quantise(bus_v / 1.25e-3, 0.3, 16), 0)
        registers[_CURRENT] = int(registers[_SHUNT] * (registers[_CALIBRATION] & 0x7FFF) / 2048)
        registers[_POWER] = abs(registers[_CURRENT]) * registers[_BUS] // 20_000
