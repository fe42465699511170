"""Turn a monitor's raw numbers into samples, and leave out those that cannot be trusted.

A whole string is left out if the monitor says that it is faulty, if it seems to be another
battery, or if its voltages are impossible or frozen. The protection checks single jars further.
"""

import time
from collections.abc import Callable, Mapping
from statistics import median_high

from jarwatch_edge.sources.base import Capability, Point, PointKind, Readout, Sample
from jarwatch_edge.sources.bounds import Bounds
from jarwatch_edge.sources.monitor.ages import ReadingAges
from jarwatch_edge.sources.monitor.layout import Layout, Place, Reader
from jarwatch_edge.sources.monitor.map import Reading, Status
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.thresholds import HIGHEST_V_PER_CELL, LOWEST_UNCONFIRMED_V_PER_CELL
from jarwatch_schemas.site.model import CabinetSpec

_ESSENTIAL = ("jar_v", "voltage_v", "current_a")
"""A monitor often lacks the other readings for good reasons, so their absence is no fault."""
_RESISTANCES = ("jar_mohm", "link_mohm")
_HIGHEST_MOHM = 10_000.0
_DIGITS = 6

Values = dict[Place, float]


class _UntrustedError(Exception):
    """None of a string's readings can be used. The text says why."""


class MonitorSource:
    """Implements `Source`. Owns the reader, and what is known of its readings' age."""

    fault_code = "source_fault"
    thread = "monitor"
    timeout_s = 30.0
    paces_frames = False

    def __init__(
        self,
        layout: Layout,
        reader: Reader,
        spec: CabinetSpec,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.name = f"The monitor at {reader.place}"
        self._layout = layout
        self._reader = reader
        self._cells = spec.profile.cells
        self._deadband_a = deadband_a(spec)
        self._bounds = Bounds(spec)
        self._clock = clock
        self._ages = ReadingAges(layout.renewal_s, spec.profile)
        self._readings = {
            place: reading
            for place in layout.places
            if isinstance(reading := layout.values[place.name], Reading)
        }
        # A reading is in use during the read that fetches it, and during the next one.
        max_age_s = layout.renewal_s + 2 * self.timeout_s
        self.points: Mapping[Point, Capability] = {
            _point(place): Capability(reading.resolution, max_age_s, lag_s=layout.renewal_s)
            for place, reading in self._readings.items()
        }

    def read(self) -> Readout:
        fetched, now_s = self._reader.fetch(), self._clock()
        problems = [fetched.problem] if fetched.problem else []
        raw = {
            place: number
            for place, number in fetched.raw.items()
            if number not in self._layout.values[place.name].missing
        }
        samples: dict[Point, Sample] = {}
        for string in self._layout.strings:
            try:
                self._check_heartbeat(raw, now_s)
                values = self._string_values(string, raw, problems)
                self._check_moving(string, values, now_s)
            except _UntrustedError as error:
                problems.append(str(error))
            else:
                samples |= self._samples(values, now_s)
        return Readout(samples, f"{self.name}: {problems[0]}" if problems else None)

    def idle(self, budget_s: float) -> None:
        """No frame waits for a monitor, so it needs no spare time."""

    def close(self) -> None:
        self._reader.close()

    def _check_heartbeat(self, raw: Values, now_s: float) -> None:
        if "heartbeat" in self._layout.values:
            place = Place("heartbeat", next(iter(self._layout.strings)))
            if place not in raw or self._ages.has_stopped(place, raw[place], now_s):
                raise _UntrustedError("its heartbeat has stopped")

    def _string_values(self, string: str, raw: Values, problems: list[str]) -> Values:
        """The string's valid readings, in their units. Adds to `problems` what is wrong."""
        jars = self._layout.strings[string]
        if bad := self._bad_status(Place("string_status", string), raw):
            raise _UntrustedError(bad)
        if (count := raw.get(Place("jar_count", string), jars)) != jars:
            site = f"and the site file gives it {jars}"
            raise _UntrustedError(f"it has {count:g} jars in string {string}, {site}")
        number, invalid = self._layout.string_number(string), set[int | None]()
        for jar in range(1, jars + 1):
            if (owner := raw.get(Place("jar_string", string, jar), number)) != number:
                jar_is = f"what should be jar {jar} of string {string} is in its string {owner:g}"
                raise _UntrustedError(f"{jar_is}; check first_string and first_jar")
            if bad := self._bad_status(Place("jar_status", string, jar), raw):
                invalid.add(jar)
                problems.append(bad)
        values = {}
        for place, reading in self._readings.items():
            if place.string != string or place.jar in invalid:
                continue
            if (value := self._converted(place, reading, raw)) is not None:
                values[place] = value
            elif place.name in _ESSENTIAL:
                problems.append(f"it gives no {place}")
        self._check_jars(string, values)
        return self._possible(self._without_swapped_words(string, values, problems), problems)

    def _bad_status(self, place: Place, raw: Values) -> str | None:
        if not isinstance(status := self._layout.values.get(place.name), Status):
            return None
        if place not in raw:
            return f"it gives no {place}"
        return (
            None if status.is_good(raw[place]) else f"{place} is {raw[place]:g}, which is not good"
        )

    def _converted(self, place: Place, reading: Reading, raw: Values) -> float | None:
        if place not in raw:
            return None
        value = raw[place] * reading.scale + reading.offset
        if place.name == "current_a" and self._layout.settings.reverse_current:
            value = -value
        if place.name in _RESISTANCES and not 0 < value < _HIGHEST_MOHM:
            return None
        return round(value, _DIGITS) + 0.0  # Adding zero turns −0.0 into 0.0.

    def _check_jars(self, string: str, values: Values) -> None:
        """One jar can fail in any way. If most are impossible, the map or the monitor is wrong."""
        if jars_v := [value for place, value in values.items() if place.name == "jar_v"]:
            usual_v = median_high(jars_v)
            if not LOWEST_UNCONFIRMED_V_PER_CELL <= usual_v / self._cells <= HIGHEST_V_PER_CELL:
                raise _UntrustedError(
                    f"most jars of string {string} read about {usual_v:.4g} V, which "
                    f"{self._cells} cells cannot; check the map's scale and the battery's cells"
                )

    def _without_swapped_words(self, string: str, values: Values, problems: list[str]) -> Values:
        """The wrong word order makes the string's voltage absurd, but a current only wrong."""
        place = Place("voltage_v", string)
        if place not in values or self._readings[place].words == 1:
            return values
        if abs(values[place]) <= HIGHEST_V_PER_CELL * self._cells * self._layout.strings[string]:
            return values
        problems.append(f"{place} reads {values[place]:.4g} V; check word_order and the scale")
        return {each: value for each, value in values.items() if self._readings[each].words == 1}

    def _possible(self, values: Values, problems: list[str]) -> Values:
        possible = {}
        for place, value in values.items():
            if problem := self._bounds.problem(_point(place), value):
                problems.append(f"it {problem}")
            else:
                possible[place] = value
        return possible

    def _check_moving(self, string: str, values: Values, now_s: float) -> None:
        voltages = tuple(v for place, v in values.items() if place.name in ("jar_v", "voltage_v"))
        current_a = values.get(Place("current_a", string), 0.0)
        # A sensor's offset on float would otherwise add up to a discharge.
        current_a = current_a if abs(current_a) > self._deadband_a else 0.0
        step_v = self._layout.map.jar_v.resolution
        if voltages and self._ages.is_frozen(string, voltages, step_v, current_a, now_s):
            raise _UntrustedError(f"string {string} discharges, yet its voltages do not change")

    def _samples(self, values: Values, now_s: float) -> dict[Point, Sample]:
        """All jars of a string get the age of the lowest one, because that one decides a cutoff.

        A monitor measures its jars in turn. Some jar is new in almost every read, and the oldest
        is always about equally old. Neither shows whether a low reading is a second one.
        """
        jars = [(value, place) for place, value in values.items() if place.name == "jar_v"]
        lowest = min(jars, default=None)
        samples = {}
        for place, value in values.items():
            if place.name == "jar_v":
                age_s = self._ages.age_s(place._replace(jar=None), lowest, now_s)
            else:
                age_s = self._ages.age_s(place, value, now_s)
            samples[_point(place)] = Sample(value, age_s)
        return samples


def _point(place: Place) -> Point:
    kind = PointKind(place.name)
    return Point(kind, None if kind is PointKind.AMBIENT_C else place.string, place.jar)
