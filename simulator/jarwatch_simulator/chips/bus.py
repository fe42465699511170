"""An I²C bus on virtual time, which can be made to fail as real ones do."""

import errno
import heapq
import itertools
import os
import threading
from collections.abc import Callable
from typing import Protocol

from jarwatch_simulator.chips.tca9548a import Tca9548a

_BITS_A_BYTE = 9
_TIMEOUT_S = 1.0


class Device(Protocol):
    """A chip as the bus sees it. It refuses a transfer by raising `OSError`."""

    def write(self, data: bytes, now_s: float) -> None: ...

    def read(self, length: int, now_s: float) -> bytes: ...

    def reset(self, now_s: float) -> None:
        """Lose power for a moment."""


def _failure(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class EmulatedBus:
    """Implements the edge's `Bus`. Only transfers and waits make its time pass."""

    def __init__(self, clock_hz: float = 100_000.0) -> None:
        self.transfers = 0
        self.hanging = threading.Event()
        """Set while a transfer is blocked by `hang`."""
        self._bit_s = 1 / clock_hz
        self._now_s = 0.0
        self._devices: dict[int, list[tuple[Device, Tca9548a | None, int]]] = {}
        self._silent: set[Device] = set()
        self._refusal: int | None = None
        self._free = threading.Event()
        self._free.set()
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def attach(
        self, address: int, device: Device, behind: tuple[Tca9548a, int] | None = None
    ) -> None:
        mux, channel = behind or (None, 0)
        self._devices.setdefault(address, []).append((device, mux, 1 << channel))

    def nack(self, device: Device) -> None:
        """Make one chip stop answering."""
        self._silent.add(device)

    def refuse(self, code: int = errno.EREMOTEIO) -> None:
        """Fail every transfer. With `ETIMEDOUT` each takes a second, as when SDA is held low."""
        self._refusal = code

    def hang(self) -> None:
        """Block the calling thread of every transfer, in real time, until `release`."""
        self._free.clear()

    def release(self) -> None:
        """End every fault."""
        self._silent.clear()
        self._refusal = None
        self._free.set()

    def reset(self, device: Device) -> None:
        """Reset one chip, silently."""
        device.reset(self._now_s)

    def after(self, seconds: float, event: Callable[[], object]) -> None:
        """Call `event` that much later, which may be in the middle of a scan."""
        heapq.heappush(self._events, (self._now_s + seconds, next(self._order), event))

    def write(self, address: int, data: bytes) -> None:
        for device in self._address(address, 1 + len(data)):
            device.write(data, self._now_s)

    def read(self, address: int, length: int) -> bytes:
        return self._answer(self._address(address, 1 + length), length)

    def write_read(self, address: int, data: bytes, length: int) -> bytes:
        devices = self._address(address, 2 + len(data) + length)
        for device in devices:
            device.write(data, self._now_s)
        return self._answer(devices, length)

    def wait(self, seconds: float) -> None:
        end_s = self._now_s + seconds if seconds > 0 else self._now_s
        while self._events and self._events[0][0] <= end_s:
            self._now_s, _, event = heapq.heappop(self._events)
            event()
        self._now_s = end_s

    def now_s(self) -> float:
        return self._now_s

    def close(self) -> None:
        """The chips stay powered, as they do when a real process ends."""

    def _address(self, address: int, length: int) -> list[Device]:
        """Take the time of a transfer of `length` bytes, and find who answers it."""
        if not self._free.is_set():
            self.hanging.set()
            self._free.wait()
            self.hanging.clear()
        self.transfers += 1
        self.wait((_BITS_A_BYTE * length + 2) * self._bit_s)
        if (code := self._refusal) is not None:
            if code == errno.ETIMEDOUT:
                self.wait(_TIMEOUT_S)
            raise _failure(code)
        devices = [
            device
            for device, mux, channel in self._devices.get(address, ())
            if (mux is None or mux.channels & channel) and device not in self._silent
        ]
        if not devices:
            raise _failure(errno.EREMOTEIO)
        return devices

    def _answer(self, devices: list[Device], length: int) -> bytes:
        answer = devices[0].read(length, self._now_s)
        # Chips that answer together can only pull the line low.
        for device in devices[1:]:
            other = device.read(length, self._now_s)
            answer = bytes(a & b for a, b in zip(answer, other, strict=True))
        return answer
