"""The raw I²C bus that every driver is written against, and its Linux implementation."""

import fcntl
import os
import time
from pathlib import Path
from typing import Protocol

from smbus2 import SMBus, i2c_msg


class Bus(Protocol):
    """Whole transfers to 7-bit addresses. One that fails raises `OSError`.

    The bus also keeps the time, so that an emulated one runs as fast as the processor allows.
    """

    def write(self, address: int, data: bytes) -> None: ...

    def read(self, address: int, length: int) -> bytes: ...

    def write_read(self, address: int, data: bytes, length: int) -> bytes:
        """Write, then read after a repeated start, so that no other master can interrupt."""

    def wait(self, seconds: float) -> None: ...

    def now_s(self) -> float:
        """Monotonic time."""

    def close(self) -> None: ...


class LinuxBus:
    """`/dev/i2c-<number>`, opened on first use and again after any failure.

    Reopening lets an adapter that was unplugged, or loaded late, come back without a restart.
    """

    def __init__(self, number: int, folder: Path = Path("/dev")) -> None:
        self.path = folder / f"i2c-{number}"
        self._device: SMBus | None = None
        self._claim: int | None = None

    def claim(self) -> bool:
        """Lock other jarwatch processes out until `close`. False if one has the lock already.

        Two of them would switch each other's inputs, and read each other's results. A bus that
        cannot be opened counts as claimed: its transfers will say what is wrong.
        """
        try:
            self._claim = os.open(self.path, os.O_RDONLY)
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            return not isinstance(error, BlockingIOError)
        return True

    def write(self, address: int, data: bytes) -> None:
        self._transfer(i2c_msg.write(address, data))

    def read(self, address: int, length: int) -> bytes:
        answer = i2c_msg.read(address, length)
        self._transfer(answer)
        return bytes(answer)

    def write_read(self, address: int, data: bytes, length: int) -> bytes:
        answer = i2c_msg.read(address, length)
        self._transfer(i2c_msg.write(address, data), answer)
        return bytes(answer)

    def wait(self, seconds: float) -> None:
        if seconds > 0:
            time.sleep(seconds)

    def now_s(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        claim, self._claim = self._claim, None
        if claim is not None:
            os.close(claim)
        self._drop_device()

    def _drop_device(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            device.close()

    def _transfer(self, *messages: i2c_msg) -> None:
        try:
            if self._device is None:
                self._device = SMBus()
                self._device.open(str(self.path))
            self._device.i2c_rdwr(*messages)
        except OSError:
            self._drop_device()
            raise
