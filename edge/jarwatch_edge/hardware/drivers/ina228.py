"""INA228: a 20-bit shunt and bus monitor for up to 85 V (TI SLYS021)."""

from typing import ClassVar

from jarwatch_edge.hardware.drivers.ina import TEXAS_INSTRUMENTS, Ina

_OPTIONS, _MAKER, _DEVICE = 0x00, 0x3E, 0x3F
_CONTINUOUS = {"bus": 0x9000, "shunt": 0xA000}
_ALL_1052_US = 0x0B68


class Ina228(Ina):
    CONFIG, FLAGS, READY = 0x01, 0x0B, 0x0002
    SAMPLE_S = 1052e-6
    RESULTS: ClassVar = {"shunt": 0x04, "bus": 0x05}
    RESULT_BYTES, UNUSED_BITS = 3, 4

    def identify(self) -> bool:
        return self._read(_MAKER) == TEXAS_INSTRUMENTS and self._read(_DEVICE) >> 4 == 0x228

    def _set_up(self) -> None:
        super()._set_up()
        self._write(_OPTIONS, 0)  # another program may have left the narrow shunt range selected

    def _config_for(self, input_name: str, averaging: int) -> int:
        return _CONTINUOUS[input_name] | _ALL_1052_US | averaging
