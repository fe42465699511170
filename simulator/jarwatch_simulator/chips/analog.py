"""What the measuring chips have in common: signals, noise, an imperfect clock, and registers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from random import Random
from typing import ClassVar, NamedTuple

Signal = Callable[[float, float], float]
"""A quantity's mean from one time to another, which is what an integrating converter sees."""


class AnalogInput(NamedTuple):
    """What is wired to an input."""

    signal: Signal
    kohm: float = 0.0

    def loaded(self, load_kohm: float, start_s: float, end_s: float) -> float:
        return self.signal(start_s, end_s) * load_kohm / (load_kohm + self.kohm)


def steady(value: float) -> AnalogInput:
    return AnalogInput(lambda start_s, end_s: value)


class Sensor(ABC):
    CLOCK_TOLERANCE: ClassVar[float]
    INPUTS: ClassVar[tuple[str, ...]]

    def __init__(self, random: Random | None = None, supply_v: float = 3.3) -> None:
        """Without `random` the chip is ideal: no noise, and a true clock."""
        self.inputs = dict.fromkeys(self.INPUTS, steady(0.0))
        self.supply_v = supply_v
        self.clock = 1 + random.uniform(-1, 1) * self.CLOCK_TOLERANCE if random else 1.0
        """Its speed, as a multiple of the nominal."""
        self._random = random
        self.reset(0.0)

    @abstractmethod
    def write(self, data: bytes, now_s: float) -> None: ...

    @abstractmethod
    def read(self, length: int, now_s: float) -> bytes: ...

    @abstractmethod
    def reset(self, now_s: float) -> None: ...

    def _quantise(self, steps: float, noise_steps: float, bits: int) -> int:
        if self._random:
            steps += self._random.gauss(0.0, noise_steps)
        full = 1 << (bits - 1)
        return round(min(max(steps, -full), full - 1))


class RegisterSensor(Sensor):
    """TI's scheme: a pointer that persists, and registers sent high byte first.

    Conversions are worked out at the next transfer, so an idle chip costs nothing.
    """

    POWER_ON: ClassVar[dict[int, int]]
    WIDTHS: ClassVar[dict[int, int]] = {}
    """In bytes, where that is not two."""
    POINTER_MASK: ClassVar[int] = 0xFF

    def reset(self, now_s: float) -> None:
        self.registers = dict(self.POWER_ON)
        self._pointer = 0

    def write(self, data: bytes, now_s: float) -> None:
        if data:
            self._pointer = data[0] & self.POINTER_MASK
        if len(data) >= 3:
            self._catch_up(now_s)
            self._store(self._pointer, data[1] << 8 | data[2], now_s)

    def read(self, length: int, now_s: float) -> bytes:
        self._catch_up(now_s)
        width = self.WIDTHS.get(self._pointer, 2)
        data = (self._load(self._pointer) % (1 << 8 * width)).to_bytes(width)
        return data[:length].ljust(length, b"\xff")

    @abstractmethod
    def _catch_up(self, now_s: float) -> None:
        """Finish the conversions that have ended by now."""

    @abstractmethod
    def _store(self, register: int, word: int, now_s: float) -> None: ...

    @abstractmethod
    def _load(self, register: int) -> int: ...
