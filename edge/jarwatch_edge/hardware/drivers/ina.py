"""What TI's current monitors share.

Only their shunt and bus voltages are read. Their current register depends on a calibration that a
reset silently replaces, with zero or with a plausible but wrong value.
"""

import logging
from abc import abstractmethod
from typing import ClassVar

from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers.base import ChipResetError, Converter, longest_within
from jarwatch_runtime.rate_limit import QuietLog

log = logging.getLogger(__name__)

TEXAS_INSTRUMENTS = 0x5449
_AVERAGES = (1, 4, 16, 64, 128, 256, 512, 1024)
_SLOWEST = 1.02


class Ina(Converter):
    CONFIG: ClassVar[int]
    """The register whose writing starts a conversion and clears the ready flag."""
    FLAGS: ClassVar[int]
    READY: ClassVar[int]
    SAMPLE_S: ClassVar[float]
    RESULTS: ClassVar[dict[str, int]]
    RESULT_BYTES: ClassVar[int]
    UNUSED_BITS: ClassVar[int]

    def __init__(self, bus: Bus, address: int) -> None:
        super().__init__(bus, address)
        self._config: int | None = None
        self._input_name = ""
        self._range_v = 0.0
        self._quiet = QuietLog(log)

    @abstractmethod
    def _config_for(self, input_name: str, averaging: int) -> int:
        """The word that converts `input_name` continuously, with this averaging code."""

    def _set_up(self) -> None:
        self._config = None

    def _start(self, input_name: str, range_v: float, window_s: float) -> float:
        if self._config is not None and self._read(self.CONFIG) != self._config:
            self._quiet.warn("the meter at %#04x was reset; check its supply", self._address)
            self._set_up()
        times_s = [count * self.SAMPLE_S for count in _AVERAGES]
        averaging = longest_within(times_s, window_s)
        self._config = self._config_for(input_name, averaging)
        self._input_name, self._range_v = input_name, range_v
        self._write(self.CONFIG, self._config)
        return _SLOWEST * times_s[averaging]

    def _ready(self) -> bool:
        return bool(self._read(self.FLAGS) & self.READY)

    def _result(self) -> float | None:
        word = self._read(self.RESULTS[self._input_name], self.RESULT_BYTES, signed=True)
        if self._read(self.CONFIG) != self._config:
            raise ChipResetError
        code, full = word >> self.UNUSED_BITS, 1 << (8 * self.RESULT_BYTES - self.UNUSED_BITS - 1)
        return code * self._range_v / full if -full < code < full - 1 else None
