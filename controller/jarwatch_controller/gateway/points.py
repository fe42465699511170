"""The one table of points. Every protocol, the point list and the reference page come from it.

A *point* is one value that a building system can read. Each has an *address* within its cabinet:

    0 to 199       the cabinet
    200 + n        alarm number n
    500 + 25 s     the string at position s of the site file, counted from 0
    1000 k + j     the k-th kind of jar point; j counts the jars from 1, through all strings

The address is the Modbus register, and the last four digits of the BACnet instance. Building
systems store these. So give a new point a free offset, and never change an offset, a scale or the
order of states without raising `MAP_VERSION`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

from jarwatch_controller.gateway.alarm_numbers import ALARM_NUMBERS
from jarwatch_controller.gateway.snapshot import DataStatus, Snapshot
from jarwatch_protection.reading import StringReading
from jarwatch_schemas.alarms import ALARMS, WORN
from jarwatch_schemas.messages import Alarm, Ripple, Severity, State, StringFrame, UpsReport
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.model import CabinetSpec

T = TypeVar("T")

MAP_VERSION = 1
ADDRESSES = 10_000
"""For each cabinet."""
MAX_JARS = 999
"""In a cabinet that has addresses."""
FIRST_ALARM, FIRST_STRING, STRING_STRIDE, JAR_STRIDE = 200, 500, 25, 1000
HEARTBEAT_PERIOD_S = 30_000


class Place(NamedTuple):
    """The cabinet as a whole, one of its strings, or one jar."""

    string: str | None = None
    position: int = 0
    """The string's, in the site file, from 0."""
    jar: int | None = None


class Subject(NamedTuple):
    """A snapshot, as seen from one place. A point's `read` takes this."""

    cabinet: Snapshot
    place: Place

    @property
    def state(self) -> State:
        return self.cabinet.state

    @property
    def ups(self) -> UpsReport:
        return self.state.ups or UpsReport()

    @property
    def alarms(self) -> list[Alarm]:
        """Those of this place, and of the places within it."""
        string, _, jar = self.place
        return [
            alarm
            for alarm in self.state.alarms
            if string in (None, alarm.string) and jar in (None, alarm.jar)
        ]

    @property
    def severity(self) -> str:
        ranked = sorted(self.alarms, key=lambda alarm: alarm.severity.rank)
        return ranked[-1].severity if ranked else "none"

    @property
    def is_worn(self) -> bool:
        return any(alarm.code in WORN for alarm in self.alarms)

    @property
    def ambient_c(self) -> float | None:
        return self.cabinet.reading.ambient_c if self.cabinet.reading else None

    @property
    def ripple(self) -> Ripple:
        return self.checked(lambda string: string.ripple) or Ripple()

    def checked(self, field: Callable[[StringReading], T]) -> T | None:
        """A field of this string, after the sensor checks."""
        reading = self.cabinet.reading
        return field(reading.strings[self.place.position]) if reading else None

    def sent(self, field: Callable[[StringFrame], T]) -> T | None:
        """A field of this string that has no check, as the edge sent it."""
        strings = self.cabinet.frame.strings if self.cabinet.frame else ()
        return next((field(each) for each in strings if each.id == self.place.string), None)

    def of_jar(self, values: Sequence[float | None] | None) -> float | None:
        jar = self.place.jar or 0
        return values[jar - 1] if values and jar <= len(values) else None

    def of_battery(self, values: dict[int, T] | None) -> T | None:
        """In a switched bank, each string is one battery, and is named by its number."""
        return next((v for n, v in (values or {}).items() if str(n) == self.place.string), None)


class Analog(NamedTuple):
    unit: str
    scale: float
    """Modbus and SNMP carry integers: value = integer × scale."""
    cov_increment: float
    """The change that BACnet reports to a subscriber."""


class Binary(NamedTuple):
    """0 or 1."""

    scale: float = 1


class MultiState(NamedTuple):
    """One of these states, numbered from 1."""

    states: tuple[str, ...]
    scale: float = 1


class Point(NamedTuple):
    offset: int
    name: str
    kind: Analog | Binary | MultiState
    read: Callable[[Subject], float | str | None]
    description: str
    always: bool = False
    """It is also read while the cabinet is not live. Any other point is unknown then."""

    def value(self, snapshot: Snapshot, place: Place) -> float | None:
        """In the point's unit; 0 or 1; or the number of a state. None if it is unknown."""
        found = self.read(Subject(snapshot, place)) if self.always or snapshot.is_live else None
        if isinstance(found, str):
            states = self.kind.states if isinstance(self.kind, MultiState) else ()
            return states.index(found) + 1 if found in states else None
        return found if found is not None and math.isfinite(found) else None

    def integer(self, snapshot: Snapshot, place: Place, limit: int) -> int | None:
        return scaled(self.value(snapshot, place), self.kind.scale, limit)


def scaled(value: float | None, scale: float, limit: int) -> int | None:
    """A value in steps of `scale`. One beyond ±`limit` steps reads as that limit."""
    if value is None or not math.isfinite(value):
        return None
    return round(min(max(value / scale, -limit), limit))


def _lowest_string(subject: Subject) -> int | None:
    strings = subject.cabinet.reading.strings if subject.cabinet.reading else ()
    return next((n for n, s in enumerate(strings, 1) if s.id == subject.state.lowest_string), None)


def _string_c(subject: Subject) -> float | None:
    """If all of its probes have failed, the reading keeps their last value. That is not served."""
    if subject.checked(lambda string: any(c is not None for c in string.jar_c)):
        return subject.checked(lambda string: string.temperature_c)
    return subject.ambient_c


def _minutes(seconds: float | None) -> int | None:
    return None if seconds is None else int(seconds // 60)


def _alarm_point(code: str, number: int) -> Point:
    def read(subject: Subject) -> bool | None:
        """Without live data, a raised alarm stays raised, and no other is known to be clear."""
        if any(alarm.code == code for alarm in subject.state.alarms):
            return True
        return False if subject.cabinet.is_live else None

    meaning = ALARMS[code].meaning if code in ALARMS else "No longer used."
    return Point(FIRST_ALARM + number, f"alarm.{code}", _BINARY, read, meaning, always=True)


_BINARY = Binary()
_COUNT = Analog("", 1, 1)
_VOLTS, JAR_VOLTS = Analog("V", 0.1, 0.5), Analog("V", 0.001, 0.02)
_AMPS, _CELSIUS, _PERCENT = Analog("A", 0.1, 0.5), Analog("°C", 0.1, 0.5), Analog("%", 0.1, 1)
_SECONDS, _MILLIOHMS = Analog("s", 1, 30), Analog("mΩ", 0.01, 0.05)
_SEVERITY = MultiState(("none", "info", "warning", "critical"))

# fmt: off
CABINET_POINTS = (
    Point(0, "map_version", _COUNT, lambda s: MAP_VERSION,
          "Changes if an existing point ever moves or changes its meaning.", always=True),
    Point(1, "heartbeat", Analog("s", 1, 60), lambda s: int(s.cabinet.time_s) % HEARTBEAT_PERIOD_S,
          f"Counts seconds while the data is live, and returns to 0 at {HEARTBEAT_PERIOD_S}."),
    Point(2, "status", MultiState(tuple(DataStatus)), lambda s: s.cabinet.status,
          "Whether the data is live, and if not, where it stops.", always=True),
    Point(3, "live", _BINARY, lambda s: s.cabinet.is_live,
          "The status is online.", always=True),
    Point(4, "trouble", _BINARY, lambda s: s.cabinet.severity not in (None, Severity.INFO),
          "There is a warning or a critical alarm, or the data is not live.", always=True),
    Point(5, "severity", _SEVERITY, lambda s: s.cabinet.severity or "none",
          "The most severe alarm. Without live data, it is at least a warning.", always=True),
    Point(6, "alarm_count", _COUNT, lambda s: len(s.alarms),
          "The number of alarms."),
    Point(7, "replace", _BINARY, lambda s: s.is_worn,
          "An alarm says that a jar is worn or weak, or that a test failed."),
    Point(10, "power", MultiState(("mains", "battery")), lambda s: s.state.power,
          "What carries the load."),
    Point(11, "supply", MultiState(("on", "shutting_down", "disconnected")),
          lambda s: s.state.supply,
          "Whether the load has power. Unless this is on, the servers must shut down."),
    Point(12, "stage",
          MultiState(("trickle", "bulk", "overcharge", "float", "equalize", "off")),
          lambda s: s.state.stage,
          "The charge stage; overcharge is absorption. Unknown if the charger is only observed."),
    Point(13, "manual", _BINARY, lambda s: s.state.mode == "manual",
          "The cabinet is in manual mode."),
    Point(14, "maintenance", _BINARY, lambda s: s.state.maintenance,
          "The cabinet is in maintenance. Its alarms are still shown."),
    Point(15, "testing", _BINARY, lambda s: s.state.testing,
          "A battery test is running."),
    Point(16, "last_test", MultiState(("passed", "failed", "aborted")),
          lambda s: s.state.last_test.result if s.state.last_test else None,
          "The result of the last battery test."),
    Point(20, "voltage_v", _VOLTS, lambda s: s.state.voltage_v,
          "The battery's voltage."),
    Point(21, "current_a", _AMPS, lambda s: s.state.current_a,
          "The battery's current. Positive charges."),
    Point(22, "temperature_c", _CELSIUS, lambda s: s.cabinet.hottest_c,
          "The hottest jar, or the ambient if no jar has a valid probe."),
    Point(23, "ambient_c", _CELSIUS, lambda s: s.ambient_c,
          "The air at the cabinet."),
    Point(24, "soc_pct", _PERCENT, lambda s: s.state.soc_pct,
          "The charge of the weakest jar."),
    Point(25, "runtime_s", _SECONDS, lambda s: s.state.runtime_s,
          "The time to the cutoff."),
    Point(26, "runtime_low_s", _SECONDS, lambda s: s.state.runtime_low_s,
          "A low estimate of the runtime. The shutdown is timed by it."),
    Point(27, "runtime_min", Analog("min", 1, 1), lambda s: _minutes(s.state.runtime_s),
          "The runtime in whole minutes. One register of seconds ends at nine hours."),
    Point(28, "lowest_jar_v", JAR_VOLTS, lambda s: s.state.lowest_jar_v,
          "The voltage of the jar that is nearest to its cutoff."),
    Point(29, "lowest_jar", _COUNT, lambda s: s.state.lowest_jar,
          "That jar's number in its string."),
    Point(30, "lowest_string", _COUNT, _lowest_string,
          "That string's position in the site file, from 1."),
    Point(31, "cutoff_v_per_cell", Analog("V", 0.001, 0.01), lambda s: s.state.cutoff_v_per_cell,
          "The cutoff at the present load and temperature."),
    Point(32, "load_pct", _PERCENT, lambda s: s.ups.load_pct,
          "The load, as the UPS reports it."),
    Point(33, "load_w", Analog("W", 10, 50), lambda s: s.ups.load_w,
          "The power at the UPS's output."),
)

STRING_POINTS = (
    Point(0, "voltage_v", _VOLTS, lambda s: s.checked(lambda string: string.total_v),
          "The string's voltage."),
    Point(1, "current_a", _AMPS, lambda s: s.checked(lambda string: string.current_a),
          "The string's current. Positive charges."),
    Point(2, "temperature_c", _CELSIUS, _string_c,
          "The median of its valid probes, or the ambient if it has none."),
    Point(3, "severity", _SEVERITY, lambda s: s.severity,
          "The most severe alarm of the string or its jars."),
    Point(4, "ripple_v", Analog("V", 0.001, 0.05), lambda s: s.ripple.voltage_rms_v,
          "The ripple voltage, RMS."),
    Point(5, "ripple_a", Analog("A", 0.01, 0.1), lambda s: s.ripple.current_rms_a,
          "The ripple current, RMS."),
    Point(6, "bank_role", MultiState(("load", "charging", "spare", "isolated")),
          lambda s: s.of_battery(s.state.bank),
          "In a switched bank, what this battery is doing."),
    Point(7, "bank_soc_pct", _PERCENT, lambda s: s.of_battery(s.state.bank_soc_pct),
          "In a switched bank, this battery's charge."),
)

JAR_POINTS = (
    Point(0, "voltage_v", JAR_VOLTS, lambda s: s.of_jar(s.checked(lambda string: string.jar_v)),
          "The jar's voltage."),
    Point(1, "temperature_c", _CELSIUS, lambda s: s.of_jar(s.checked(lambda string: string.jar_c)),
          "The jar's temperature."),
    Point(2, "severity", _SEVERITY, lambda s: s.severity,
          "The jar's most severe alarm."),
    Point(3, "replace", _BINARY, lambda s: s.is_worn,
          "An alarm says that this jar is worn or weak."),
    Point(4, "monitor_mohm", _MILLIOHMS, lambda s: s.of_jar(s.sent(lambda sent: sent.jar_mohm)),
          "The jar's resistance, if a per-jar monitor measures it."),
    Point(5, "link_mohm", _MILLIOHMS, lambda s: s.of_jar(s.sent(lambda sent: sent.link_mohm)),
          "The resistance of the link to the next jar, from the same monitor."),
    Point(6, "resistance_mohm", _MILLIOHMS,
          lambda s: s.of_jar(s.state.resistance_mohm.get(s.place.string or "")),
          "The jar's resistance, as jarwatch last measured it at a step of the load."),
)
# fmt: on

ALARM_POINTS = tuple(_alarm_point(code, number) for code, number in ALARM_NUMBERS.items())


class Placed(NamedTuple):
    """One point of one place in a cabinet."""

    point: Point
    place: Place
    address: int

    @property
    def name(self) -> str:
        """Such as `soc_pct`, `a.current_a` or `a.jar3.voltage_v`."""
        string, _, jar = self.place
        return ".".join(filter(None, (string, f"jar{jar}" if jar else None, self.point.name)))


def points_of(spec: CabinetSpec) -> tuple[Placed, ...]:
    """Every point of a cabinet. Cabinets of the same shape share the result."""
    return _place_points(tuple(spec.settings.strings.items()))


def by_number(specs: Iterable[CabinetSpec]) -> dict[int, CabinetSpec]:
    """The cabinets that Modbus and BACnet serve."""
    numbered = {spec.settings.number: spec for spec in specs if spec.settings.number}
    for spec in numbered.values():
        if sum(spec.settings.strings.values()) > MAX_JARS:
            raise SiteError(
                f"cabinets.{spec.name}.number: Modbus and BACnet have addresses for {MAX_JARS} "
                "jars in a cabinet; remove the number, and read this cabinet over SNMP"
            )
    return numbered


@cache
def _place_points(strings: tuple[tuple[str, int], ...]) -> tuple[Placed, ...]:
    placed = [Placed(point, Place(), point.offset) for point in CABINET_POINTS + ALARM_POINTS]
    jars: list[Place] = []
    for position, (name, count) in enumerate(strings):
        first = FIRST_STRING + STRING_STRIDE * position
        placed += [Placed(p, Place(name, position), first + p.offset) for p in STRING_POINTS]
        jars += [Place(name, position, jar) for jar in range(1, count + 1)]
    for point in JAR_POINTS:
        first = JAR_STRIDE * (point.offset + 1)
        placed += [Placed(point, place, first + n) for n, place in enumerate(jars, 1)]
    return tuple(placed)
