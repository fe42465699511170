"""ADS1115: four inputs, 16 bits (TI SBAS444)."""

from typing import ClassVar, NamedTuple

from jarwatch_edge.hardware.drivers.base import ChipResetError, Converter, longest_within

_RESULT, _CONFIG = 0x00, 0x01
_START = _IDLE = 0x8000
_SINGLE_SHOT = 0x0100
_NO_COMPARATOR = 0x0003
_INPUTS = ("A0-A1", "A0-A3", "A1-A3", "A2-A3", "A0", "A1", "A2", "A3")
_RANGES_V = (6.144, 4.096, 2.048, 1.024, 0.512, 0.256)
_SLOWEST = 1.12
"""The clock may be 10% slow, and the chip takes a moment to wake."""
_POLLS_A_SAMPLE = 3


class Capture(NamedTuple):
    """A free-running converter's output, read more often than it changes."""

    times_s: list[float]
    volts: list[float]
    nominal_rate_hz: float
    clipped: bool


class Ads1115(Converter):
    """Single conversions for the scan, and continuous ones for a ripple capture."""

    PERIODS_S: ClassVar = tuple(1 / rate for rate in (8, 16, 32, 64, 128, 250, 475, 860))
    CAPTURE_RATE: ClassVar = 7
    """An index into `PERIODS_S`."""
    TOP_CODE: ClassVar = 0x7FFF

    _config = 0
    _range_v = 0.0

    def _set_up(self) -> None:
        # A conversion that is still running would ignore our start, and finish with its old input.
        self._write(_CONFIG, _SINGLE_SHOT | _NO_COMPARATOR)
        self._await(lambda: bool(self._read(_CONFIG) & _IDLE), _SLOWEST * self.PERIODS_S[0])

    def _start(self, input_name: str, range_v: float, window_s: float) -> float:
        rate = longest_within(self.PERIODS_S, window_s)
        self._configure(input_name, range_v, rate, _START | _SINGLE_SHOT)
        return _SLOWEST * self.PERIODS_S[rate]

    def _configure(self, input_name: str, range_v: float, rate: int, mode: int) -> None:
        mux, gain = _INPUTS.index(input_name), _RANGES_V.index(range_v)
        self._config = mode | mux << 12 | gain << 9 | rate << 5 | _NO_COMPARATOR
        self._range_v = range_v
        self._write(_CONFIG, self._config)

    def _ready(self) -> bool:
        config = self._read(_CONFIG)
        if (config ^ self._config) & ~_IDLE:
            raise ChipResetError
        return bool(config & _IDLE)

    def _result(self) -> float | None:
        code = self._read(_RESULT, signed=True)
        if code == 0:
            self._ready()  # A reset also leaves zero here. This raises if there was one.
        return None if self._clips(code) else code * self._range_v / 0x8000

    def _clips(self, code: int) -> bool:
        return not -0x8000 < code < self.TOP_CODE

    def capture(self, input_name: str, range_v: float, duration_s: float) -> Capture:
        """Let the converter run freely on one input, and watch its output."""
        bus, period_s = self._bus, self.PERIODS_S[self.CAPTURE_RATE]
        self._prepare()
        self._configure(input_name, range_v, self.CAPTURE_RATE, mode=0)
        bus.wait(2 * _SLOWEST * period_s)  # until then the result is another input's
        bus.write(self._address, bytes((_RESULT,)))
        times_s, codes = [], []
        end_s = bus.now_s() + duration_s
        while (asked_s := bus.now_s()) < end_s:
            codes.append(int.from_bytes(bus.read(self._address, 2), signed=True))
            times_s.append(asked_s)
            bus.wait(asked_s + period_s / _POLLS_A_SAMPLE - bus.now_s())
        self._ready()
        self._set_up()
        self._known_state = True
        volts = [code * range_v / 0x8000 for code in codes]
        return Capture(times_s, volts, 1 / period_s, any(map(self._clips, codes)))
