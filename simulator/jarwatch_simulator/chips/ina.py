"""The conversion cycle that TI's current monitors share."""

from abc import abstractmethod
from typing import ClassVar

from jarwatch_simulator.chips.analog import RegisterSensor

AVERAGES = (1, 4, 16, 64, 128, 256, 512, 1024)


class Ina(RegisterSensor):
    CLOCK_TOLERANCE = 0.01
    INPUTS = ("shunt", "bus")
    CONFIG: ClassVar[int]
    FLAGS: ClassVar[int]
    READY: ClassVar[int]
    WRITABLE: ClassVar[tuple[int, ...]]

    def reset(self, now_s: float) -> None:
        super().reset(now_s)
        self._begin(now_s)

    @abstractmethod
    def _cycle(self) -> tuple[float, bool]:
        """How long the configured conversions take, with averaging, and whether they repeat."""

    @abstractmethod
    def _convert(self, start_s: float, end_s: float, cycles: int) -> None:
        """Fill in the results of the last of `cycles` cycles."""

    def _begin(self, now_s: float) -> None:
        cycle_s, self._repeats = self._cycle()
        self._cycle_s = cycle_s / self.clock
        self._began_s = now_s
        self.registers[self.FLAGS] &= ~self.READY

    def _catch_up(self, now_s: float) -> None:
        if not self._cycle_s or now_s - self._began_s < self._cycle_s:
            return
        cycles = int((now_s - self._began_s) / self._cycle_s) if self._repeats else 1
        self._began_s += cycles * self._cycle_s
        self._convert(self._began_s - self._cycle_s, self._began_s, cycles)
        self.registers[self.FLAGS] |= self.READY
        if not self._repeats:
            self._cycle_s = 0.0

    def _store(self, register: int, word: int, now_s: float) -> None:
        if register == 0 and word & 0x8000:
            self.reset(now_s)
        elif register in self.WRITABLE:
            self.registers[register] = word
            if register == self.CONFIG:
                self._begin(now_s)

    def _load(self, register: int) -> int:
        word = self.registers.get(register, 0)
        if register == self.FLAGS:
            self.registers[register] &= ~self.READY
        return word
