"""What the measuring chips have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from jarwatch_edge.hardware.bus import Bus

_POLL_S = 0.002
_GRACE_S = 0.02
"""How long past its slowest specified time a conversion is waited for."""


class ChipError(OSError):
    """A chip answers, but not as it should."""


class ChipResetError(ChipError):
    def __init__(self) -> None:
        super().__init__("it lost its settings while measuring: it was reset, or is another part")


def longest_within(times_s: Sequence[float], window_s: float) -> int:
    """The index of the longest time that about fits the window, or else of the shortest."""
    fitting = [time_s for time_s in times_s if time_s <= 1.1 * window_s]
    return times_s.index(max(fitting, default=min(times_s)))


class Converter(ABC):
    """A chip that measures one input at a time: `start`, do other work, then `finish`.

    If its last measurement failed, the chip's state is unknown, so it is set up again.
    """

    def __init__(self, bus: Bus, address: int) -> None:
        self._bus = bus
        self._address = address
        self._known_state = False
        self._due_s = 0.0

    def start(self, input_name: str, range_v: float, window_s: float) -> None:
        """Begin to average that input over as much of `window_s` as the chip can."""
        self._prepare()
        takes_s = self._start(input_name, range_v, window_s)
        self._due_s = self._bus.now_s() + takes_s

    def finish(self) -> float | None:
        """Wait for the result, in volts or °C. None if it is out of range."""
        self._bus.wait(self._due_s - self._bus.now_s())
        self._await(self._ready, _GRACE_S)
        value = self._result()
        self._known_state = True
        return value

    def identify(self) -> bool | None:
        """Whether the chip's ID is this part's; None for a part that has no ID."""
        return None

    @abstractmethod
    def _set_up(self) -> None:
        """Bring the chip from any state to one in which `_start` works."""

    @abstractmethod
    def _start(self, input_name: str, range_v: float, window_s: float) -> float:
        """Start converting, and return the longest time that it may take."""

    @abstractmethod
    def _ready(self) -> bool: ...

    @abstractmethod
    def _result(self) -> float | None: ...

    def _prepare(self) -> None:
        known, self._known_state = self._known_state, False
        if known:
            return
        if self.identify() is False:
            raise ChipError("another kind of chip answers there")
        self._set_up()

    def _await(self, done: Callable[[], bool], limit_s: float) -> None:
        deadline_s = self._bus.now_s() + limit_s
        while True:
            # Read the clock first. Otherwise a pause of this thread would look like a slow chip.
            late = self._bus.now_s() > deadline_s
            if done():
                return
            if late:
                raise ChipError("its conversion does not finish")
            self._bus.wait(_POLL_S)

    def _read(self, register: int, length: int = 2, *, signed: bool = False) -> int:
        """A register that is sent high byte first, as all of TI's are."""
        data = self._bus.write_read(self._address, bytes((register,)), length)
        return int.from_bytes(data, signed=signed)

    def _write(self, register: int, word: int) -> None:
        self._bus.write(self._address, bytes((register, word >> 8, word & 0xFF)))
