"""Compare every jar with its cutoff. Margins are volts per cell above the cutoff."""

from collections.abc import Mapping
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.knee import LoadPoints, jar_in_knee, with_point
from jarwatch_protection.reading import Reading, StringReading
from jarwatch_schemas.site.model import CabinetSpec


class Weakest(NamedTuple):
    """The jar that is closest to its cutoff."""

    string: str
    jar: int | None
    """None where only the string is measured. `voltage_v` is then the mean of its jars."""
    voltage_v: float
    cutoff_v: float
    margin_v_per_cell: float

    def describe(self) -> str:
        where = f"jar {self.jar}" if self.jar else "the average jar"
        where += f" of string {self.string}"
        return f"{where} is at {self.voltage_v:.2f} V (cutoff {self.cutoff_v:.2f} V)"


class _Trend(NamedTuple):
    """The fall of the margin under a steady load."""

    steady_since_s: float
    current_a: float
    from_s: float
    from_v: float
    falling_v_per_s: float = 0.0
    before_v_per_s: float = 0.0
    """Over the window before. A step shows in one window, and a fall in both."""


class CutoffState(NamedTuple):
    weakest: Weakest | None = None
    under: bool = False
    """A jar is under its cutoff in this reading."""
    under_s: float | None = None
    """The time under the cutoff, added up. None once it has all leaked away."""
    at_cutoff: bool = False
    """A jar has been under its cutoff for too long to be a dip or a spike."""
    seconds_left: float | None = None
    """When the cutoff comes if the margin goes on falling as now. The knee only steepens, so the
    real time is shorter: this is a last resort, not a runtime."""
    loaded: bool = False
    """The battery was the load's source when that was last known."""
    trend: _Trend | None = None
    best_under_v: float | None = None
    """The best margin of a jar that is under its cutoff, with no sign of a load or a charger."""
    points: Mapping[str, LoadPoints] = {}
    """Each string's latest voltages under load."""


def find_weakest(reading: Reading, cells: int) -> Weakest | None:
    weakest = None
    for string in reading.strings:
        if string.lowest_jar and string.lowest_v is not None:
            jar = _jar(string, string.lowest_jar, string.lowest_v, cells)
            if weakest is None or jar.margin_v_per_cell < weakest.margin_v_per_cell:
                weakest = jar
    return weakest


def _jar(string: StringReading, jar: int, voltage_v: float, cells: int) -> Weakest:
    cutoff_v = string.cutoff_v_per_cell
    named = jar if string.quality.jar_v.fitted else None
    return Weakest(string.id, named, voltage_v, cutoff_v * cells, voltage_v / cells - cutoff_v)


def follow_cutoff(
    before: CutoffState, reading: Reading, spec: CabinetSpec, *, excused: bool = False
) -> CutoffState:
    """`excused` says that mains is there, and the charger is on its way back after a test."""
    cells, confirm_s = spec.profile.cells, spec.settings.confirm_s
    weakest = find_weakest(reading, cells)
    blind = reading.on_battery is None and reading.current_a is None
    loaded = bool(reading.on_battery) or (blind and before.loaded)
    if weakest is None:
        # No reading proves nothing either way, so the time under the cutoff stays as it is.
        return CutoffState(None, before.under, before.under_s if loaded else None, loaded=loaded)

    points, best_v = {}, None
    for string in reading.strings if loaded else ():
        own = points[string.id] = with_point(
            before.points.get(string.id, ()), string, reading.time_s, cells
        )
        worst_v = string.worst_v
        disputed = worst_v is not None and worst_v <= string.cutoff_v_per_cell * cells
        if disputed and weakest.margin_v_per_cell > 0 and (jar := jar_in_knee(own, string, cells)):
            weakest = _jar(string, jar, worst_v or 0.0, cells)
    margin_v, dt_s = weakest.margin_v_per_cell, _scan_s(reading, weakest)
    under = margin_v <= 0
    if under and not loaded:
        if any(_may_be_loaded(string, reading.mains, cells) for string in reading.strings):
            best_v = margin_v if before.best_under_v is None else max(margin_v, before.best_under_v)
        under = best_v is not None and best_v - margin_v >= t.SINKING_V_PER_CELL

    if not under:
        trend = before.trend if loaded else None
        if loaded and (dt_s or not trend):
            trend = _follow_trend(trend, reading, margin_v)
        left_s = trend and _seconds_left(trend, margin_v)
        under_s = None if before.under_s is None else before.under_s - t.LEAK * dt_s
        under_s = under_s if under_s is not None and under_s > -t.FRAME_S else None
        return CutoffState(weakest, False, under_s, False, left_s, loaded, trend, best_v, points)

    # Waiting for another slow frame costs more than trusting a jar that was all but there.
    close = before.weakest and before.weakest.margin_v_per_cell < t.AT_CUTOFF_V_PER_CELL
    if before.under or (dt_s > 2 * confirm_s and close and loaded and before.loaded):
        under_s = max(before.under_s or 0.0, 0.0) + dt_s
    else:
        under_s = 0.0 if before.under_s is None else before.under_s + min(dt_s, t.FRAME_S)
    reached = under_s >= confirm_s and not excused
    return CutoffState(weakest, True, under_s, reached, None, loaded, None, best_v, points)


def _scan_s(reading: Reading, weakest: Weakest) -> float:
    """The time that this reading of the jar covers. One that is only repeated covers none."""
    for string in reading.strings:
        if (timing := string.checks.timing) and string.id == weakest.string:
            return timing.scan_s if timing.renewed else 0.0
    return reading.dt_s


def _may_be_loaded(string: StringReading, mains: bool | None, cells: int) -> bool:
    """A jar is under its cutoff, no charger shows, the others do not rest, and all are read."""
    if mains or None in string.jar_v or string.lowest_v is None:
        return False
    resting = (string.highest_v or 0.0) > t.RESTING_V_PER_CELL * cells
    return string.lowest_v <= string.cutoff_v_per_cell * cells and not resting


def _follow_trend(trend: _Trend | None, reading: Reading, margin_v: float) -> _Trend:
    now_s, current_a = reading.time_s, reading.current_a or 0.0
    if trend is None or abs(current_a - trend.current_a) > t.TREND_LOAD_SHARE * abs(
        trend.current_a
    ):
        return _Trend(now_s, current_a, now_s, margin_v)
    if now_s - trend.from_s < t.TREND_S:
        return trend
    falling = (trend.from_v - margin_v) / (now_s - trend.from_s)
    return _Trend(trend.steady_since_s, current_a, now_s, margin_v, falling, trend.falling_v_per_s)


def _seconds_left(trend: _Trend, margin_v: float) -> float | None:
    settled = trend.from_s - trend.steady_since_s >= t.TREND_SETTLES_S
    falling = min(trend.falling_v_per_s, t.KNEE_STEEPENS * trend.before_v_per_s)
    return (
        margin_v / falling if settled and falling > 0 and margin_v <= t.TREND_V_PER_CELL else None
    )
