"""INA228. A reset leaves a calibration that gives a plausible, wrong current."""

from typing import ClassVar

from jarwatch_simulator.chips.ina import AVERAGES, Ina

_OPTIONS, _ADC, _CALIBRATION = 0x00, 0x01, 0x02
_SHUNT, _BUS, _DIE, _CURRENT, _POWER, _ENERGY, _CHARGE = range(0x04, 0x0B)
_CLEAR_SUMS, _NARROW = 0x4000, 0x0010
_TIMES_S = (50e-6, 84e-6, 150e-6, 280e-6, 540e-6, 1052e-6, 2074e-6, 4120e-6)
_BUS_STEP_V = 195.3125e-6
_BUS_KOHM = 1000.0


class Ina228(Ina):
    CONFIG, FLAGS, READY = _ADC, 0x0B, 0x0002
    WRITABLE = (0x00, 0x01, 0x02, 0x03, *range(0x0C, 0x12))
    POWER_ON: ClassVar = {
        _OPTIONS: 0,
        _ADC: 0xFB68,
        _CALIBRATION: 0x1000,
        _SHUNT: 0,
        _BUS: 0,
        0x0B: 0x0001,
        0x3E: 0x5449,
        0x3F: 0x2281,
    }
    WIDTHS: ClassVar = {_SHUNT: 3, _BUS: 3, _CURRENT: 3, _POWER: 3, _ENERGY: 5, _CHARGE: 5}

    def reset(self, now_s: float) -> None:
        super().reset(now_s)
        self._charge = self._energy = 0.0

    def _store(self, register: int, word: int, now_s: float) -> None:
        if register == _OPTIONS and word & _CLEAR_SUMS:
            self._charge = self._energy = 0.0
            word &= ~_CLEAR_SUMS
        super()._store(register, word, now_s)

    def _cycle(self) -> tuple[float, bool]:
        adc = self.registers[_ADC]
        cycle_s = sum(_TIMES_S[adc >> 9 - 3 * n & 7] for n in range(3) if adc >> 12 + n & 1)
        return cycle_s * AVERAGES[adc & 7], bool(adc & 0x8000)

    def _convert(self, start_s: float, end_s: float, cycles: int) -> None:
        registers = self.registers
        mode, noise = registers[_ADC] >> 12, 12 / AVERAGES[registers[_ADC] & 7] ** 0.5
        narrow = registers[_OPTIONS] & _NARROW
        if mode & 1:
            bus_v = max(self.inputs["bus"].loaded(_BUS_KOHM, start_s, end_s), 0.0)
            registers[_BUS] = max(self._quantise(bus_v / _BUS_STEP_V, noise / 4, 20), 0) << 4
        if mode & 2:
            steps = self.inputs["shunt"].signal(start_s, end_s) / (78.125e-9 * (1 if narrow else 4))
            registers[_SHUNT] = self._quantise(steps, noise, 20) << 4
        if mode & 4:
            registers[_DIE] = 25 * 128
        calibration = registers[_CALIBRATION] & 0x7FFF
        current = (registers[_SHUNT] >> 4) * 4096 / calibration if calibration else 0.0
        power = abs(current) * (registers[_BUS] >> 4) * _BUS_STEP_V / 3.2
        self._charge += current * cycles * (end_s - start_s)
        self._energy += power * cycles * (end_s - start_s) / 16
        registers[_CURRENT] = round(current) << 4
        registers[_POWER] = round(power)
        registers[_CHARGE], registers[_ENERGY] = round(self._charge), round(self._energy)
