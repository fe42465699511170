"""MCP3424. Any byte written is its configuration, so an SMBus register read reconfigures it."""

from jarwatch_simulator.chips.analog import Sensor

_RDY, _CONTINUOUS = 0x80, 0x10
_RATES_HZ = (240, 60, 15, 3.75)
_INPUT_KOHM = 2250.0


class Mcp3424(Sensor):
    CLOCK_TOLERANCE = 0.25
    INPUTS = ("CH1", "CH2", "CH3", "CH4")

    def reset(self, now_s: float) -> None:
        self._config = _CONTINUOUS
        self._code = 0
        self._unread = False
        self._running: tuple[int, float] | None = self._config, now_s

    def write(self, data: bytes, now_s: float) -> None:
        if not data:
            return
        self._catch_up(now_s)
        self._config = data[0] & ~_RDY
        # The datasheet leaves open what a write does to a running conversion; assume the worst.
        if self._running is None and data[0] & (_RDY | _CONTINUOUS):
            self._running, self._unread = (self._config, now_s), False

    def read(self, length: int, now_s: float) -> bytes:
        self._catch_up(now_s)
        width = 3 if self._config >> 2 & 3 == 3 else 2
        data = (self._code % (1 << 8 * width)).to_bytes(width)
        status = self._config | (0 if self._unread else _RDY)
        self._unread = False
        return data.ljust(length, bytes((status,)))[:length]

    def _catch_up(self, now_s: float) -> None:
        while self._running:
            config, start_s = self._running
            end_s = start_s + self._period_s(config)
            if end_s > now_s:
                return
            bits, gain = 12 + 2 * (config >> 2 & 3), 1 << (config & 3)
            volts = self.inputs[self.INPUTS[config >> 5]].loaded(_INPUT_KOHM / gain, start_s, end_s)
            self._code = self._quantise(volts * gain / 2.048 * (1 << bits - 1), 0.2, bits)
            self._unread, self._running = True, None
            if self._config & _CONTINUOUS:
                period_s = self._period_s(self._config)
                unseen = max((now_s - end_s) // period_s - 1, 0)
                self._running = self._config, end_s + unseen * period_s

    def _period_s(self, config: int) -> float:
        return 1 / (_RATES_HZ[config >> 2 & 3] * self.clock)
