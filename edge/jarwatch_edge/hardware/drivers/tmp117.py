"""TMP117: a thermometer good to 0.1 °C (TI SNOSD82)."""

from jarwatch_edge.hardware.drivers.base import Converter

_RESULT, _CONFIG, _DEVICE = 0x00, 0x01, 0x0F
_ONE_SHOT = 0x0C00
_READY = 0x2000
_LONGEST_S = 0.0175


class Tmp117(Converter):
    def identify(self) -> bool:
        return self._read(_DEVICE) & 0x0FFF == 0x117

    def _set_up(self) -> None:
        self._read(_CONFIG)  # clears a ready flag that is left over

    def _start(self, input_name: str, range_v: float, window_s: float) -> float:
        self._write(_CONFIG, _ONE_SHOT)
        return _LONGEST_S

    def _ready(self) -> bool:
        return bool(self._read(_CONFIG) & _READY)

    def _result(self) -> float:
        """A chip that has just been reset gives −256 °C, which the frame check rejects."""
        return self._read(_RESULT, signed=True) / 128
