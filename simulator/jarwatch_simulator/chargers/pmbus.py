"""A Mean Well RPB-1600 under direct control, as a device for the emulated I²C bus."""

import errno
import os
import struct

from jarwatch_simulator.plant import Plant

ADDRESS = 0x47
OPERATION, VOUT_COMMAND, VOUT_TRIM, IOUT_LIMIT = 0x01, 0x21, 0x22, 0x46
READ_VOUT, READ_IOUT = 0x8B, 0x8C

_QUARTER_AMPERES = 0xF000
"""Linear11 with the exponent −2."""
_GAP_S = 0.035
_SILENCE_S = 4.0


class EmulatedPmbusCharger:
    """It refuses a command that follows another too closely, and resets its settings when idle."""

    def __init__(
        self, plant: Plant, *, nominal_v: int = 48, rated_a: float = 27.5, feeds_load: bool = True
    ) -> None:
        self._charger = plant.charger
        self._charger.limits_load = feeds_load
        self._nominal_v = nominal_v
        self._rated_a = rated_a
        self._command = OPERATION
        self._last_command_s: float | None = None
        self.writes: list[bytes] = []
        """Each accepted write: the command, then its data."""
        self.reset(0.0)

    def reset(self, now_s: float) -> None:
        self._trim, self._limit_a = 0, self._rated_a
        self._charger.enabled = True
        self._apply()

    def write(self, data: bytes, now_s: float) -> None:
        if self._last_command_s is not None and now_s - self._last_command_s < _GAP_S:
            raise OSError(errno.EREMOTEIO, os.strerror(errno.EREMOTEIO))
        if self._last_command_s is not None and now_s - self._last_command_s > _SILENCE_S:
            self.reset(now_s)
        self._last_command_s, self._command = now_s, data[0]
        if len(data) > 1 and self._take(data[1:]):
            self.writes.append(data)
            self._apply()

    def read(self, length: int, now_s: float) -> bytes:
        charger = self._charger
        current_a = charger.output_a if charger.limits_load else charger.battery_a
        if current_a < 0.047 * self._rated_a:
            current_a = 0.0  # Too small for the unit to read.
        words = {
            OPERATION: 0x80 * charger.enabled,
            VOUT_COMMAND: 512 * self._nominal_v,
            VOUT_TRIM: self._trim & 0xFFFF,
            IOUT_LIMIT: _QUARTER_AMPERES | round(4 * self._limit_a),
            READ_VOUT: max(0, round(512 * charger.output_v)),
            READ_IOUT: _QUARTER_AMPERES | round(4 * current_a),
        }
        return struct.pack("<H", words.get(self._command, 0xFFFF)).ljust(length, b"\xff")[:length]

    def _take(self, data: bytes) -> bool:
        """A value out of range is silently ignored."""
        if self._command == OPERATION and data in (b"\x00", b"\x80"):
            self._charger.enabled = data == b"\x80"
            return True
        if len(data) != 2:
            return False
        (trim,), (word,) = struct.unpack("<h", data), struct.unpack("<H", data)
        limit_a = (word - _QUARTER_AMPERES) / 4
        if self._command == VOUT_TRIM and abs(trim) <= 128 * self._nominal_v:
            self._trim = trim
        elif self._command == IOUT_LIMIT and self._rated_a / 5 <= limit_a <= self._rated_a:
            self._limit_a = limit_a
        else:
            return False
        return True

    def _apply(self) -> None:
        self._charger.set(self._nominal_v + self._trim / 512, self._limit_a)
