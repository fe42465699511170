"""Turn a UPS's NUT variables into samples. It does no I/O, and takes the time as an argument.

These are never used, because too many UPSs get them wrong: `battery.current` (nearly always zero),
`battery.runtime` (0, -1 or 65535), `battery.packs` (cells, or external packs) and
`battery.voltage.nominal`.
"""

import math
from collections.abc import Collection, Mapping

from jarwatch_edge.sources.base import Capability, Point, PointKind, Sample
from jarwatch_edge.sources.bounds import Bounds
from jarwatch_edge.sources.nut.status import UpsStatus
from jarwatch_edge.sources.nut.voltage import BatteryVoltage
from jarwatch_schemas.profile import names_lithium
from jarwatch_schemas.site.integrations import Upsd
from jarwatch_schemas.site.model import CabinetSpec

_EFFICIENCY, _IDLE_SHARE = 0.85, 0.02
"""Assumed for every inverter: its efficiency, and its own consumption over its rating."""
_USUAL_POLL_S, _POLL_RANGE_S = 30.0, (1.0, 600.0)
"""The drivers for USB and SNMP read most values once in `pollfreq`, which is 30 s by default."""
_POLL_DELAY_S = 5.0
"""A poll can be late by this much, so a value that stays the same is not called new any sooner."""
_MAX_AGE_S = 10.0
_LOAD_RANGE_PCT = (0.1, 300.0)
"""Many UPSs report a load of 0 at all times, and others do so for any small load."""
_POWER_RANGE_W = (1.0, 1e7)
_TEMPERATURE_RANGE_C = (1.0, 80.0)
"""A UPS with no probe reports 0, -272 or a huge number, and some report kelvin."""
_FLAGS = (PointKind.MAINS, PointKind.LOW_BATTERY, PointKind.TESTING, PointKind.BATTERY_BAD)
_SAME_SENSOR = {
    PointKind.JAR_V: PointKind.VOLTAGE_V,
    PointKind.AMBIENT_C: PointKind.JAR_C,
}
"""A cabinet that measures the first needs nothing of the UPS for the second."""


def number(
    variables: Mapping[str, str], name: str, limits: tuple[float, float] = (-math.inf, math.inf)
) -> float | None:
    """A variable's value, if it is a number within these limits. It may have leading zeros."""
    try:
        value = float(variables.get(name, ""))
    except ValueError:
        return None
    return value if math.isfinite(value) and limits[0] <= value <= limits[1] else None


def rated_w(variables: Mapping[str, str]) -> float | None:
    return number(variables, "ups.realpower.nominal", _POWER_RANGE_W)


def output_w(variables: Mapping[str, str], full_w: float | None) -> float | None:
    """The UPS's own watts, or else its load times its rating, `full_w`."""
    least_w, most_w = _POWER_RANGE_W
    most_w = full_w * _LOAD_RANGE_PCT[1] / 100 if full_w else most_w
    if load_w := number(variables, "ups.realpower", (least_w, most_w)):
        return load_w
    load_pct = number(variables, "ups.load", _LOAD_RANGE_PCT)
    return round(full_w * load_pct / 100, 1) if full_w and load_pct else None


def drawn_w(load_w: float, full_w: float | None) -> float:
    """What the inverter draws from the battery for this output."""
    return load_w / _EFFICIENCY + _IDLE_SHARE * (full_w or load_w)


class UpsVariables:
    """Owns what has been learnt about one UPS: which points it has, and its voltage's history.

    A point is fitted once the UPS has given it. A quantity that another source measures is left
    out: the UPS's slow and coarse voltage would only seem to contradict a better sensor.
    """

    def __init__(self, spec: CabinetSpec, settings: Upsd, measured: Collection[Point] = ()) -> None:
        self.points: Mapping[Point, Capability] = {
            Point(kind): Capability(1.0, _MAX_AGE_S) for kind in _FLAGS
        }
        self._settings = settings
        self._strings = list(spec.settings.strings)
        self._cells = spec.series_cells
        self._voltage = BatteryVoltage(spec.series_cells)
        self._bounds = Bounds(spec)
        self._measured = {
            (_SAME_SENSOR.get(point.kind, point.kind), string)
            for point in measured
            for string in ([point.string] if point.string else self._strings)
        }

    def take(
        self, variables: Mapping[str, str], now_s: float
    ) -> tuple[dict[Point, Sample], str | None]:
        """The samples of one read, and what is wrong, as words that follow the UPS's name."""
        variables = {k: v for k, v in variables.items() if k not in self._settings.ignore}
        status, problems = UpsStatus.of(variables), []
        poll_s = number(variables, "driver.parameter.pollfreq", _POLL_RANGE_S) or _USUAL_POLL_S
        renewal_s = poll_s + _POLL_DELAY_S
        voltage = self._voltage.take(
            number(variables, "battery.voltage"),
            now_s,
            renewal_s,
            loaded=status.may_discharge,
            outage=status.mains(None) is False and "OL" not in status.words,
        )
        if names_lithium(variables.get("battery.type")):
            voltage = None
            problems.append("reports a lithium battery, and jarwatch manages only lead-acid")
        cell_v = voltage and voltage.value / self._cells
        mains = status.mains(cell_v)
        if mains is None and not status.output_off:
            problems.append("does not say whether it has mains")

        full_w = self._settings.rated_w or rated_w(variables)
        load_w = output_w(variables, full_w)
        of_the_ups = {
            PointKind.MAINS: mains,
            PointKind.LOW_BATTERY: status.low_battery,
            PointKind.TESTING: status.testing,
            PointKind.BATTERY_BAD: status.battery_bad,
            PointKind.CHARGE_PCT: number(variables, "battery.charge", (0.0, 100.0)),
            PointKind.LOAD_PCT: number(variables, "ups.load", _LOAD_RANGE_PCT),
            PointKind.LOAD_W: load_w,
        }
        samples = {Point(key): Sample(v) for key, v in of_the_ups.items() if v is not None}
        points = dict.fromkeys(samples, Capability(1.0, _MAX_AGE_S))

        def add(kind: PointKind, sample: Sample | None, step: float, *, fitted: bool) -> bool:
            """Give each string this sample. Returns whether a fitted point lacks it."""
            estimated, jar = kind is PointKind.CURRENT_A, kind is PointKind.JAR_C
            lacking = False
            for string in self._strings:
                point = Point(kind, string, 1 if jar else None)
                if (kind, string) in self._measured or not (fitted or point in self.points):
                    continue
                points[point] = Capability(step, renewal_s + _MAX_AGE_S, estimated, renewal_s)
                if sample and (impossible := self._bounds.problem(point, sample.value)):
                    problems.append(impossible)
                    sample = None
                samples.update({point: sample} if sample else {})
                lacking = sample is None
            return lacking

        has_voltage = "battery.voltage" in variables
        lacking = add(PointKind.VOLTAGE_V, voltage, self._voltage.step_v, fitted=has_voltage)
        if lacking and self._voltage.problem:
            problems.append(self._voltage.problem)

        current = self._current(status, voltage, load_w and drawn_w(load_w, full_w))
        add(PointKind.CURRENT_A, current, 0.01, fitted=load_w is not None)

        heat_c = number(variables, "battery.temperature", _TEMPERATURE_RANGE_C)
        heat = None if heat_c is None else Sample(heat_c)
        if add(PointKind.JAR_C, heat, 1.0, fitted=heat is not None):
            problems.append("gives no valid battery temperature")

        self.points = {**self.points, **points}
        return samples, ", and ".join(problems) or None

    def _current(
        self, status: UpsStatus, voltage: Sample | None, inverter_w: float | None
    ) -> Sample | None:
        """Each string's share of what the inverter draws. A charge current cannot be known."""
        cell_v = voltage and voltage.value / self._cells
        if status.output_off or (status.mains(cell_v) and not status.discharging(cell_v)):
            return Sample(0.0)
        if inverter_w is None or not status.discharging(cell_v):
            return None
        voltage_v, age_s = voltage or Sample(2.0 * self._cells)
        return Sample(round(-inverter_w / voltage_v / len(self._strings), 2), age_s)
