"""Hold every jar against its cutoff."""

from typing import NamedTuple

from jarwatch_protection.power_source import CHARGER_V_PER_CELL
from jarwatch_protection.reading import Reading
from jarwatch_schemas.site.model import CabinetSpec

_NEAR_V_PER_CELL = 0.10
"""The trend is trusted only this close to the cutoff, clear of the dip at a discharge's start."""
_CLOSE_V_PER_CELL = 0.03
_TREND_S = 20.0
_STEEPENS = 3.0
"""The most that a knee steepens from one window to the next."""
_SETTLE_S = 60.0
_LOAD_STEP = 0.08
_SINKING_V_PER_CELL = 0.008


class Weakest(NamedTuple):
    """The jar that is closest to its cutoff."""

    string: str
    jar: int
    voltage_v: float
    cutoff_v: float
    margin_v_per_cell: float

    def describe(self) -> str:
        return (
            f"jar {self.jar} of string {self.string} is at {self.voltage_v:.2f} V, "
            f"and its cutoff is {self.cutoff_v:.2f} V"
        )


class _Trend(NamedTuple):
    """The fall of the margin under a steady load."""

    steady_since_s: float
    current_a: float
    from_s: float
    from_v: float
    falling_v_per_s: float = 0.0
    before_v_per_s: float = 0.0
    """Over the window before. A step shows in one window, and a fall in both."""


class Watch(NamedTuple):
    weakest: Weakest | None = None
    under_since_s: float | None = None
    at_cutoff: bool = False
    """A jar has been under its cutoff for too long to be a dip or a spike."""
    seconds_left: float | None = None
    """When the cutoff comes if the margin goes on falling as now. The knee only steepens, so the
    real time is shorter: this is a last resort, not a runtime."""
    trend: _Trend | None = None
    loaded: bool = False
    """The battery was the load's source when that could last be told."""
    best_under_v: float | None = None
    """The best margin of a jar that is under its cutoff with no sign of a load."""


def find_weakest(reading: Reading, cells: int) -> Weakest | None:
    weakest = None
    for string in reading.strings:
        if string.lowest_v is None or string.lowest_jar is None:
            continue
        margin_v = string.lowest_v / cells - string.cutoff_v_per_cell
        if weakest is None or margin_v < weakest.margin_v_per_cell:
            cutoff_v = string.cutoff_v_per_cell * cells
            weakest = Weakest(string.id, string.lowest_jar, string.lowest_v, cutoff_v, margin_v)
    return weakest


def watch_step(
    before: Watch, reading: Reading, spec: CabinetSpec, *, excused: bool = False
) -> Watch:
    """`excused` says that mains is there, and the charger is on its way back after a test."""
    weakest = find_weakest(reading, spec.profile.cells)
    blind = reading.on_battery is None and reading.current_a is None
    loaded = bool(reading.on_battery) or (blind and before.loaded)
    if weakest is None:
        # No reading proves nothing either way, so the timer neither restarts nor fires.
        return Watch(None, before.under_since_s if loaded else None, loaded=loaded)
    margin_v = weakest.margin_v_per_cell
    if margin_v > 0:
        trend = _follow(before.trend, reading, margin_v) if loaded else None
        left_s = trend and _seconds_left(trend, weakest)
        return Watch(weakest, seconds_left=left_s, trend=trend, loaded=loaded)

    best_v = margin_v if before.best_under_v is None else max(margin_v, before.best_under_v)
    if not (loaded or _sinks(reading, best_v - margin_v, spec)):
        return Watch(weakest, best_under_v=best_v)
    since_s = before.under_since_s
    if since_s is None:
        # Waiting for another slow frame costs more than believing a jar that was all but there.
        slow = reading.dt_s > 2 * spec.settings.confirm_s and loaded and before.loaded
        close = before.weakest is not None and before.weakest.margin_v_per_cell < _CLOSE_V_PER_CELL
        since_s = reading.time_s - (reading.dt_s if slow and close else 0.0)
    lasted = reading.time_s - since_s >= spec.settings.confirm_s and not excused
    # A fall under a known load is no evidence once that load is gone.
    return Watch(weakest, since_s, lasted, loaded=loaded, best_under_v=None if loaded else best_v)


def _sinks(reading: Reading, fallen_v_per_cell: float, spec: CabinetSpec) -> bool:
    """A jar that goes on falling under its cutoff is discharging, whatever the current reads."""
    held_up = (reading.voltage_v or 0.0) > CHARGER_V_PER_CELL * spec.series_cells
    return fallen_v_per_cell >= _SINKING_V_PER_CELL and not reading.mains and not held_up


def _follow(trend: _Trend | None, reading: Reading, margin_v: float) -> _Trend:
    now_s, current_a = reading.time_s, reading.current_a or 0.0
    if trend is None or abs(current_a - trend.current_a) > _LOAD_STEP * abs(trend.current_a):
        return _Trend(now_s, current_a, now_s, margin_v)
    if now_s - trend.from_s < _TREND_S:
        return trend
    falling = (trend.from_v - margin_v) / (now_s - trend.from_s)
    return _Trend(trend.steady_since_s, current_a, now_s, margin_v, falling, trend.falling_v_per_s)


def _seconds_left(trend: _Trend, weakest: Weakest) -> float | None:
    settled = trend.from_s - trend.steady_since_s >= _SETTLE_S
    falling = min(trend.falling_v_per_s, _STEEPENS * trend.before_v_per_s)
    if not settled or falling <= 0 or weakest.margin_v_per_cell > _NEAR_V_PER_CELL:
        return None
    return weakest.margin_v_per_cell / falling
