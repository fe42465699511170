"""MCP3424: four differential inputs (Microchip DS22088).

It has no registers. The first byte written is its configuration, and a read gives the result with
the configuration after it.
"""

from jarwatch_edge.hardware.drivers.base import ChipResetError, Converter, longest_within

_START = _NOT_READY = 0x80
_INPUTS = ("CH1", "CH2", "CH3", "CH4")
_RANGES_V = (2.048, 1.024, 0.512, 0.256)
_PERIODS_S = (1 / 240, 1 / 60, 1 / 15)
"""At 12, 14 and 16 bits. Four conversions at 18 bits would take over a second."""
_SLOWEST = 15 / 11
_LONGEST_S = _SLOWEST / 3.75


class Mcp3424(Converter):
    _config = 0
    _code = 0
    _range_v = 0.0
    _full = 0

    def _set_up(self) -> None:
        # The chip does not show whether it is busy, so wait as long as its last setting can take.
        bits = self._bus.read(self._address, 4)[3] >> 2 & 3
        self._bus.write(self._address, bytes(1))
        self._bus.wait(_LONGEST_S / 4 ** (3 - bits))
        self._bus.read(self._address, 3)

    def _start(self, input_name: str, range_v: float, window_s: float) -> float:
        bits = longest_within(_PERIODS_S, window_s)
        self._config = _INPUTS.index(input_name) << 5 | bits << 2 | _RANGES_V.index(range_v)
        self._range_v, self._full = range_v, 1 << (11 + 2 * bits)
        self._bus.write(self._address, bytes((_START | self._config,)))
        return _SLOWEST * _PERIODS_S[bits]

    def _ready(self) -> bool:
        answer = self._bus.read(self._address, 3)
        if answer[2] & ~_NOT_READY != self._config:
            raise ChipResetError
        self._code = int.from_bytes(answer[:2], signed=True)
        return not answer[2] & _NOT_READY

    def _result(self) -> float | None:
        if -self._full < self._code < self._full - 1:
            return self._code * self._range_v / self._full
        return None
