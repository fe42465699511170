"""Compare every jar with its cutoff. Margins are volts per cell above the cutoff."""

from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.reading import Reading, StringReading
from jarwatch_protection.scans import is_steady
from jarwatch_schemas.site.model import CabinetSpec


class Weakest(NamedTuple):
    """The jar that is closest to its cutoff."""

    string: str
    jar: int
    voltage_v: float
    cutoff_v: float
    margin_v_per_cell: float

    def describe(self) -> str:
        where = f"jar {self.jar} of string {self.string}"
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


class _Point(NamedTuple):
    time_s: float
    rate_c: float
    depth: float
    jars_v: Sequence[float | None]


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
    """The battery was the load's source when that could last be told."""
    trend: _Trend | None = None
    best_under_v: float | None = None
    """The best margin of a jar that is under its cutoff with no sign of a load."""
    disputed: Mapping[str, tuple[_Point, ...]] = {}
    """The latest valid voltages of each string whose two measurements disagree."""


def find_weakest(reading: Reading, cells: int) -> Weakest | None:
    jars = [_weakest_of(string, cells) for string in reading.strings]
    return min(filter(None, jars), key=lambda jar: jar.margin_v_per_cell, default=None)


def _weakest_of(string: StringReading, cells: int, *, worst: bool = False) -> Weakest | None:
    voltage_v = string.worst_v if worst else string.lowest_v
    if voltage_v is None or string.lowest_jar is None:
        return None
    cutoff_v = string.cutoff_v_per_cell
    margin_v = voltage_v / cells - cutoff_v
    return Weakest(string.id, string.lowest_jar, voltage_v, cutoff_v * cells, margin_v)


def follow_cutoff(
    before: CutoffState, reading: Reading, spec: CabinetSpec, *, excused: bool = False
) -> CutoffState:
    """`excused` says that mains is there, and the charger is on its way back after a test."""
    cells, confirm_s, dt_s = spec.profile.cells, spec.settings.confirm_s, reading.dt_s
    weakest = find_weakest(reading, cells)
    blind = reading.on_battery is None and reading.current_a is None
    loaded = bool(reading.on_battery) or (blind and before.loaded)
    if weakest is None:
        # No reading proves nothing either way, so the time under the cutoff stays as it is.
        return CutoffState(None, before.under, before.under_s if loaded else None, loaded=loaded)

    margin_v, best_v = weakest.margin_v_per_cell, None
    disputed: dict[str, tuple[_Point, ...]] = {}
    under = margin_v <= 0
    if under and not loaded:
        best_v = margin_v if before.best_under_v is None else max(margin_v, before.best_under_v)
        measured = all(None not in s.jar_v for s in reading.strings if s.id == weakest.string)
        under = measured and _sinks(reading, best_v - margin_v, spec)
    elif loaded:
        for string in reading.strings:
            if worst := _weakest_of(string, cells, worst=True):
                points = _extended(before.disputed.get(string.id, ()), string, reading.time_s)
                disputed[string.id] = points
                under |= worst.margin_v_per_cell <= 0 and _shows_knee(points, string, cells)

    if not under:
        trend = _follow_trend(before.trend, reading, margin_v) if loaded else None
        left_s = trend and _seconds_left(trend, margin_v)
        under_s = None if before.under_s is None else before.under_s - t.LEAK * dt_s
        under_s = under_s if under_s is not None and under_s > -1.0 else None
        return CutoffState(weakest, False, under_s, False, left_s, loaded, trend, best_v, disputed)

    # Waiting for another slow frame costs more than trusting a jar that was all but there.
    close = before.weakest and before.weakest.margin_v_per_cell < t.AT_CUTOFF_V_PER_CELL
    if before.under or (dt_s > 2 * confirm_s and close and loaded and before.loaded):
        under_s = max(before.under_s or 0.0, 0.0) + dt_s
    else:
        under_s = 0.0 if before.under_s is None else before.under_s + min(dt_s, 1.0)
    reached = under_s >= confirm_s and not excused
    return CutoffState(weakest, True, under_s, reached, None, loaded, None, best_v, disputed)


def _sinks(reading: Reading, fallen_v: float, spec: CabinetSpec) -> bool:
    held_up = (reading.voltage_v or 0.0) > t.CHARGER_V_PER_CELL * spec.series_cells
    return fallen_v >= t.SINKING_V_PER_CELL and not reading.mains and not held_up


def _extended(
    points: tuple[_Point, ...], string: StringReading, time_s: float
) -> tuple[_Point, ...]:
    """Only points at the load's peak are kept, so that they can be compared."""
    load = string.checks.load
    point = _Point(time_s, load.rate_c, load.depth, string.best_v)
    if load.depth < t.SURFACE_DEPTH or not points:
        return (point,)
    if is_steady(points[-1].rate_c, load.rate_c):
        return (*points[1 - 3 * t.KNEE_FRAMES :], point)
    between_pulses = load.rate_c < points[-1].rate_c and time_s - points[-1].time_s < t.UNSTEADY_S
    return points if between_pulses else (point,)


def _shows_knee(points: tuple[_Point, ...], string: StringReading, cells: int) -> bool:
    """A jar falls steeply, and the fall neither stops as a step does, nor eases as a dip does."""
    size, checks = t.KNEE_FRAMES, string.checks
    if len(points) < 3 * size or not is_steady(points[-1].rate_c, checks.load.rate_c):
        return False
    depth = points[-1].depth - points[-1 - 2 * size].depth
    noise_v = t.NOISE_LIMIT / 2 * checks.channels.calibration.noise_v
    for jar_v in zip(*(point.jars_v for point in points), strict=True):
        if None in jar_v:
            continue
        first_v, second_v, third_v = (
            median(jar_v[n : n + size]) / cells for n in (0, size, 2 * size)
        )
        fallen_v, latest_v = first_v - third_v - noise_v, second_v - third_v
        lasts = latest_v / t.KNEE_STEEPENS <= first_v - second_v <= latest_v / t.MIRROR_SHARE
        near = (third_v - string.cutoff_v_per_cell) * depth <= t.KNEE_WITHIN_DEPTH * fallen_v
        if lasts and near and fallen_v >= t.KNEE_V_PER_DEPTH * depth > 0:
            return True
    return False


def _follow_trend(trend: _Trend | None, reading: Reading, margin_v: float) -> _Trend:
    now_s, current_a = reading.time_s, reading.current_a or 0.0
    if trend is None or abs(current_a - trend.current_a) > 0.08 * abs(trend.current_a):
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
