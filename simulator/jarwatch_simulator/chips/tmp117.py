"""TMP117. Until its first conversion it reads −256 °C."""

from typing import ClassVar

from jarwatch_simulator.chips.analog import RegisterSensor

_RESULT, _CONFIG, _OFFSET = 0x00, 0x01, 0x07
_READY, _SOFT_RESET = 0x2000, 0x0002
_MODE, _SHUTDOWN, _ONE_SHOT = 0x0C00, 0x0400, 0x0C00
_AVERAGES = (1, 8, 32, 64)
_CYCLES_S = (0.0155, 0.125, 0.25, 0.5, 1.0, 4.0, 8.0, 16.0)
_SAMPLE_S = 0.0155


class Tmp117(RegisterSensor):
    CLOCK_TOLERANCE = 0.1
    INPUTS = ("",)
    """Its one input has no name, and is in °C."""
    POWER_ON: ClassVar = {0: 0x8000, 1: 0x0220, 2: 0x6000, 3: 0x8000, 7: 0, 0x0F: 0x0117}

    def reset(self, now_s: float) -> None:
        super().reset(now_s)
        self._begin(now_s)

    def _begin(self, now_s: float) -> None:
        config = self.registers[_CONFIG]
        self._busy_s = _SAMPLE_S * _AVERAGES[config >> 5 & 3] / self.clock
        self._due_s = None if config & _MODE == _SHUTDOWN else now_s + self._busy_s

    def _catch_up(self, now_s: float) -> None:
        if self._due_s is None or now_s < self._due_s:
            return
        config = self.registers[_CONFIG] | _READY
        steps = 128 * self.inputs[""].signal(self._due_s - self._busy_s, self._due_s)
        self.registers[_RESULT] = self._quantise(steps, 1.0, 16) + self.registers[_OFFSET]
        if config & _MODE == _ONE_SHOT:
            config, self._due_s = config & ~_MODE | _SHUTDOWN, None
        else:
            cycle_s = max(_CYCLES_S[config >> 7 & 7] / self.clock, self._busy_s)
            self._due_s += cycle_s * (1 + (now_s - self._due_s) // cycle_s)
        self.registers[_CONFIG] = config

    def _store(self, register: int, word: int, now_s: float) -> None:
        if register == _CONFIG and word & _SOFT_RESET:
            self.reset(now_s)
        elif register == _CONFIG:
            self.registers[_CONFIG] = self.registers[_CONFIG] & 0xF000 | word & 0x0FFC
            self._begin(now_s)
        elif register in (0x02, 0x03, _OFFSET):
            self.registers[register] = word

    def _load(self, register: int) -> int:
        word = self.registers.get(register, 0)
        if register in (_RESULT, _CONFIG):
            self.registers[_CONFIG] &= ~_READY
        return word
