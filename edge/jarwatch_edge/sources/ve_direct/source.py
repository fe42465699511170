"""Read one string from a Victron SmartShunt or BMV, on a serial port. Nothing is sent to it."""

import errno
import re
import termios
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jarwatch_edge.sources.base import Capability, Point, PointKind, Readout, Sample
from jarwatch_edge.sources.bounds import Bounds
from jarwatch_edge.sources.ve_direct.protocol import Block, Parser
from jarwatch_protection.thresholds import HIGHEST_V_PER_CELL
from jarwatch_runtime.extras import require_extra
from jarwatch_schemas.site.model import CabinetSpec

if TYPE_CHECKING:
    from serial import Serial

_BAUD = 19_200
_READ_BYTES = 65_536
_MAX_AGE_S = 6.0
"""A few blocks in a row may be lost."""
_VOLTS = Capability(0.01, 2 * _MAX_AGE_S)
"""It sends millivolts, and its data sheet states a resolution of 10 mV."""
_AMPERES = Capability(0.01, 2 * _MAX_AGE_S)
_DEGREES = Capability(1.0, 2 * _MAX_AGE_S)
_INTEGER = re.compile(r"-?[0-9]{1,9}")
_SET_AUX = "set its auxiliary input to"
_CAUSES: dict[object, str] = {
    errno.ENOENT: "there is no such device",
    errno.EACCES: "permission denied; add the user to the group dialout",
    errno.EAGAIN: "another program holds the port",
}

Values = dict[Point, float]


class VeDirectSource:
    """Implements `Source`. Owns the serial port, and the last block that held a voltage.

    With a midpoint, the two halves are the string's two jars. Their sum is the device's one other
    reading, so that is not listed. It replaces the jars only while the midpoint has failed.
    """

    fault_code = "source_fault"
    timeout_s = 5.0
    paces_frames = False

    def __init__(
        self, spec: CabinetSpec, string: str, clock: Callable[[], float] = time.monotonic
    ) -> None:
        require_extra("serial", "ve_direct")
        import serial

        self._settings = settings = spec.settings.ve_direct[string]
        self.name = f"The Victron shunt at {settings.device}"
        self.thread = f"ve_direct-{string}"
        self._port: Serial = serial.Serial(baudrate=_BAUD, timeout=0, exclusive=True)
        self._port.port = settings.device
        self._clock = clock
        self._bounds = Bounds(spec)
        self._parser = Parser()
        self._block: Block | None = None
        self._block_s: float | None = None
        """When that block was read. Until there is one, when the port was opened."""

        jars = spec.settings.strings[string]
        self._highest_jar_v = HIGHEST_V_PER_CELL * spec.profile.cells
        self._halves = [Point(PointKind.JAR_V, string, jar) for jar in (1, 2)]
        self._voltage = self._halves[0] if jars == 1 else Point(PointKind.VOLTAGE_V, string)
        self._current = Point(PointKind.CURRENT_A, string)
        # The temperature sensor is bolted to the battery's positive terminal.
        self._temperature = Point(PointKind.JAR_C, string, jars)
        self._whole = {self._voltage: _VOLTS, self._current: _AMPERES}
        if settings.aux == "temperature":
            self._whole[self._temperature] = _DEGREES
        self._halved = dict.fromkeys(self._halves, _VOLTS) | {self._current: _AMPERES}
        self.points: Mapping[Point, Capability] = (
            self._halved if settings.aux == "midpoint" else self._whole
        )

    def read(self) -> Readout:
        try:
            age_s = self._receive()
        except (OSError, termios.error) as error:
            self.close()
            return Readout({}, f"{self.name} cannot be read: {_cause(error)}")
        if age_s > _MAX_AGE_S:
            heard = "only damaged blocks" if self._parser.damaged else "no readings"
            return Readout({}, f"{self.name} sends {heard}; check its cable")
        values, problem = self._values(self._block) if self._block else ({}, None)
        samples = {}
        for point, value in values.items():
            if impossible := self._bounds.problem(point, value):
                problem = impossible
            else:
                samples[point] = Sample(value, age_s)
        return Readout(samples, problem and f"{self.name} {problem}")

    def idle(self, budget_s: float) -> None:
        """No frame waits for a shunt, so it needs no spare time."""

    def close(self) -> None:
        self._port.close()
        self._block = self._block_s = None

    def _receive(self) -> float:
        """Take what has arrived since the last read, and return the age of the latest block."""
        if self._block_s is None:
            self._port.open()
            self._parser, self._block_s = Parser(), self._clock()
        # The blocks of history, which alternate with the live ones, have no voltage.
        if live := [b for b in self._parser.feed(self._port.read(_READ_BYTES)) if "V" in b]:
            self._block, self._block_s, self._parser.damaged = live[-1], self._clock(), 0
        return self._clock() - self._block_s

    def _values(self, block: Block) -> tuple[Values, str | None]:
        """The readings of a live block, and what is wrong with it."""
        # Chargers and inverters send their state as CS. MON is not 0 in a DC energy meter.
        if "CS" in block or block.get("MON", "0") != "0":
            return {}, "is not set up as a battery monitor, so its current is not the battery's"
        voltage_v, current_a = _number(block, "V", 1000), _number(block, "I", 1000)
        if voltage_v is None or current_a is None:
            return {}, "gives no voltage or no current"
        values = {self._voltage: voltage_v, self._current: current_a}
        if self._settings.aux == "midpoint":
            return self._with_midpoint(values, _number(block, "VM", 1000))
        if self._settings.aux == "temperature":
            if (temperature_c := _number(block, "T", 1)) is None:
                return values, f"gives no temperature; {_SET_AUX} temperature"
            values[self._temperature] = temperature_c
        return values, None

    def _with_midpoint(self, values: Values, lower_v: float | None) -> tuple[Values, str | None]:
        self.points = self._whole
        if lower_v is None:
            return values, f"gives no midpoint; {_SET_AUX} midpoint"
        halves_v = lower_v, round(values[self._voltage] - lower_v, 3)
        if max(halves_v) > self._highest_jar_v:
            return values, f"has its midpoint at {lower_v:.2f} V; check that wire and its fuse"
        self.points = self._halved
        halves = dict(zip(self._halves, halves_v, strict=True))
        return halves | {self._current: values[self._current]}, None


def _number(block: Block, label: str, counts: int) -> float | None:
    """None if the field is absent, or is `---`, which means unknown."""
    text = block.get(label, "")
    return int(text) / counts if _INTEGER.fullmatch(text) else None


def _cause(error: Exception) -> str:
    """pyserial puts the path, and then the system's own error, into a long text."""
    code = error.args[0] if error.args else None
    return _CAUSES.get(code, "it was unplugged, or is not a serial port")
