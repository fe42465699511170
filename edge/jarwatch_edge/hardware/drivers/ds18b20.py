"""DS18B20 thermometers, through the kernel's w1_therm driver.

Each read blocks for most of a second, so a thread does the reading and the scan takes its latest.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from jarwatch_edge.hardware.drivers.base import ChipError

DEVICES = Path("/sys/bus/w1/devices")
_CONVERSION_S = 0.75
_SPARE_S = 10.0


def crc8(data: bytes) -> int:
    """Maxim's 1-Wire check byte."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8C if crc & 1 else 0)
    return crc


def parse_w1_slave(text: str) -> float:
    """°C from the scratchpad on the first line; after an error the second may be an old value.

    The power-on value of 85 °C is passed on, to be reported as a failed probe.
    """
    try:
        scratchpad = bytes.fromhex(text.partition(":")[0])
    except ValueError:
        scratchpad = b""
    # A data line that is shorted to ground gives all zeros, whose check byte is right.
    if len(scratchpad) != 9 or crc8(scratchpad) or not any(scratchpad):
        raise ChipError("its answer has a wrong checksum")
    return int.from_bytes(scratchpad[:2], "little", signed=True) / 16


class Ds18b20s:
    """Owns the thread that reads the probes, and the latest result of each."""

    def __init__(
        self,
        serials: Sequence[str],
        folder: Path = DEVICES,
        *,
        rest_s: float = 2.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._folder = folder
        self._rest_s = rest_s
        self._clock = clock
        self.max_age_s = _SPARE_S + rest_s + 2 * _CONVERSION_S * len(serials)
        self._latest: dict[str, tuple[float, float | str | None]]
        self._latest = dict.fromkeys(serials, (clock(), None))
        self._closed = threading.Event()
        threading.Thread(target=self._run, name="1-wire", daemon=True).start()

    def read_c(self, serial: str) -> float | None:
        """The latest temperature, or None before the first. Never blocks. Raises `OSError`."""
        taken_s, result = self._latest[serial]
        if self._clock() - taken_s > self.max_age_s:
            raise ChipError("the 1-Wire bus has stopped")
        if isinstance(result, str):
            raise ChipError(result)
        return result

    def age_s(self, serial: str) -> float:
        """How long ago the latest temperature was measured."""
        return self._clock() - self._latest[serial][0]

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.is_set():
            self._convert_all()
            for serial in list(self._latest):
                result = self._read(serial)
                if isinstance(result, str):  # a long cable garbles an answer now and then
                    result = self._read(serial)
                self._latest[serial] = self._clock(), result
            self._closed.wait(self._rest_s)

    def _convert_all(self) -> None:
        """Start all probes at once. If that is not permitted, each converts when it is read."""
        for trigger in self._folder.glob("w1_bus_master*/therm_bulk_read"):
            with suppress(OSError):
                trigger.write_text("trigger\n")
                self._closed.wait(_CONVERSION_S)

    def _read(self, serial: str) -> float | str:
        try:
            return parse_w1_slave((self._folder / serial / "w1_slave").read_text("latin-1"))
        except FileNotFoundError:
            return "it is not on the 1-Wire bus"
        except OSError as error:
            return error.strerror or str(error)
