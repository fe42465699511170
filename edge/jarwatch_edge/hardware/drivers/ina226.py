"""INA226: a 16-bit shunt and bus monitor for up to 36 V (TI SBOS547)."""

from typing import ClassVar

from jarwatch_edge.hardware.drivers.ina import TEXAS_INSTRUMENTS, Ina

_MAKER, _DEVICE = 0xFE, 0xFF
_CONTINUOUS = {"shunt": 0x0005, "bus": 0x0006}
_BOTH_1100_US = 0x4120
"""Bit 14 is fixed at 1."""


class Ina226(Ina):
    CONFIG, FLAGS, READY = 0x00, 0x06, 0x0008
    SAMPLE_S = 1100e-6
    RESULTS: ClassVar = {"shunt": 0x01, "bus": 0x02}
    RESULT_BYTES, UNUSED_BITS = 2, 0

    def identify(self) -> bool:
        return self._read(_MAKER) == TEXAS_INSTRUMENTS and self._read(_DEVICE) >> 4 == 0x226

    def _config_for(self, input_name: str, averaging: int) -> int:
        return _BOTH_1100_US | averaging << 9 | _CONTINUOUS[input_name]
