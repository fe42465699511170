"""ADS1115, with its hazards: an early read gives the last input's result, a start while busy is
ignored, and a running conversion ends with the settings that it began with."""

from typing import ClassVar

from jarwatch_simulator.chips.analog import RegisterSensor

_RESULT, _CONFIG = 0, 1
_OS, _SINGLE_SHOT = 0x8000, 0x0100
_PINS = (
    *(("A0", "A1"), ("A0", "A3"), ("A1", "A3"), ("A2", "A3")),
    *(("A0", None), ("A1", None), ("A2", None), ("A3", None)),
)
_RANGES_V = (6.144, 4.096, 2.048, 1.024, 0.512, 0.256, 0.256, 0.256)
_COMMON_KOHM = (10e3, 6e3, 6e3, 3e3, 100e3, 100e3, 100e3, 100e3)
_DIFFERENTIAL_KOHM = (22e3, 15e3, 4.9e3, 2.4e3, 710, 710, 710, 710)
_DIODE_V = 0.3


class Ads1115(RegisterSensor):
    CLOCK_TOLERANCE = 0.1
    INPUTS = ("A0", "A1", "A2", "A3")
    POWER_ON: ClassVar = {0: 0x0000, 1: 0x0583, 2: 0x8000, 3: 0x7FFF}
    POINTER_MASK = 0x03
    RATES_HZ: ClassVar = (8, 16, 32, 64, 128, 250, 475, 860)
    NOISE_STEPS: ClassVar = (0.2, 0.2, 0.2, 0.25, 0.3, 0.4, 0.6, 0.8)
    BITS: ClassVar = 16

    def reset(self, now_s: float) -> None:
        super().reset(now_s)
        self._running: tuple[int, float] | None = None
        """The configuration that the conversion began with, and when."""

    def _store(self, register: int, word: int, now_s: float) -> None:
        if register == _CONFIG:
            self.registers[_CONFIG] = word & ~_OS
            if self._running is None and (word & _OS or not word & _SINGLE_SHOT):
                self._running = word, now_s
        elif register != _RESULT:
            self.registers[register] = word

    def _load(self, register: int) -> int:
        idle = register == _CONFIG and self._running is None
        return self.registers[register] | (_OS if idle else 0)

    def _catch_up(self, now_s: float) -> None:
        while self._running:
            config, start_s = self._running
            end_s = start_s + self._period_s(config)
            if end_s > now_s:
                return
            self.registers[_RESULT] = self._convert(config, start_s, end_s)
            config = self.registers[_CONFIG]
            if config & _SINGLE_SHOT:
                self._running = None
            else:
                period_s = self._period_s(config)
                unseen = max((now_s - end_s) // period_s - 1, 0)
                self._running = config, end_s + unseen * period_s

    def _period_s(self, config: int) -> float:
        return 1 / (self.RATES_HZ[config >> 5 & 7] * self.clock)

    def _convert(self, config: int, start_s: float, end_s: float) -> int:
        (plus, minus), gain = _PINS[config >> 12 & 7], config >> 9 & 7
        load_kohm = _DIFFERENTIAL_KOHM[gain]
        if minus is None:
            load_kohm = 1 / (1 / load_kohm + 1 / _COMMON_KOHM[gain])
        volts = self._pin_v(plus, load_kohm, start_s, end_s)
        if minus is not None:
            volts -= self._pin_v(minus, load_kohm, start_s, end_s)
        steps = volts / _RANGES_V[gain] * (1 << self.BITS - 1)
        code = self._quantise(steps, self.NOISE_STEPS[config >> 5 & 7], self.BITS)
        return code << 16 - self.BITS

    def _pin_v(self, pin: str, load_kohm: float, start_s: float, end_s: float) -> float:
        volts = self.inputs[pin].loaded(load_kohm, start_s, end_s)
        return min(max(volts, -_DIODE_V), self.supply_v + _DIODE_V)
