"""Lay out a discharge's curves. The template turns the geometry into SVG."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge, StringCurves
from jarwatch_controller.report.formatting import figure

WIDTH, LEFT, RIGHT = 860, 52, 784
_LABEL_HEIGHT = 14
_MAX_NAMED = 4


class Tick(NamedTuple):
    at: float
    label: str


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    step: float
    start: float
    end: float
    """Where `low` and `high` lie on the page."""

    @classmethod
    def around(cls, values: Sequence[float], start: float, end: float, ticks: int) -> "Axis":
        """An axis that holds `values` and ends on round numbers."""
        low, high = min(values), max(values)
        rough = max(high - low, abs(high) / 100, 0.01) / ticks
        decade = 10.0 ** math.floor(math.log10(rough))
        step = next(n * decade for n in (1, 2, 5, 10) if n * decade >= rough * 0.999)
        low = math.floor(low / step) * step
        return cls(low, max(math.ceil(high / step) * step, low + step), step, start, end)

    def place(self, value: float) -> float:
        along = (value - self.low) / (self.high - self.low)
        return round(self.start + along * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[Tick]:
        digits = max(0, -math.floor(math.log10(self.step) + 1e-9))
        steps = round((self.high - self.low) / self.step)
        values = (self.low + n * self.step for n in range(steps + 1))
        return [Tick(self.place(value), figure(value, digits=digits)) for value in values]


class Line(NamedTuple):
    name: str
    style: str
    path: str


class Label(NamedTuple):
    y: float
    text: str
    style: str


class Chart(NamedTuple):
    string: str
    time: Axis
    time_unit: str
    volts: Axis
    amps: Axis | None
    lines: list[Line]
    labels: list[Label]
    end_x: float
    cutoff_at: tuple[float, float] | None


def draw(discharge: Discharge, string: StringCurves, flagged: Mapping[int, str]) -> Chart | None:
    """`flagged` gives the style of each jar to highlight, besides the one that fell lowest."""
    elapsed_s = discharge.curves.elapsed_s
    lowest_v = {
        jar: min(known)
        for jar, curve in enumerate(string.jar_v, 1)
        if (known := list(_known(curve)))
    }
    if len(elapsed_s) < 2 or not lowest_v:
        return None
    unit, unit_s = _time_unit(elapsed_s[-1])
    time = Axis.around([0, elapsed_s[-1] / unit_s], LEFT, RIGHT, 12)
    every_v = [*string.cutoff_v, *(v for curve in string.jar_v for v in _known(curve))]
    volts = Axis.around(every_v, 280, 24, 8)
    xs = [time.place(at_s / unit_s) for at_s in elapsed_s]

    cutoff = discharge.cutoff if discharge.cutoff and discharge.cutoff.string == string.id else None
    first = cutoff.jar if cutoff and cutoff.jar else min(lowest_v, key=lowest_v.__getitem__)
    named = [jar for jar in dict.fromkeys([first, *flagged]) if jar in lowest_v][:_MAX_NAMED]
    styles = {jar: flagged.get(jar, "lowest") for jar in named}
    curves: list[tuple[str, str, Sequence[float | None]]] = [
        (f"Jar {jar}", styles.get(jar, "jar"), string.jar_v[jar - 1])
        for jar in sorted(lowest_v, key=styles.__contains__)
    ]
    curves.append(("Cutoff", "cutoff", string.cutoff_v))
    lines = [Line(name, style, _path(xs, curve, volts)) for name, style, curve in curves]
    labels = [
        Label(volts.place(list(_known(curve))[-1]), name, style)
        for name, style, curve in curves
        if style != "jar"
    ]

    load_a = [None if current_a is None else -current_a for current_a in string.current_a]
    known_a = list(_known(load_a))
    amps = Axis.around([0, *known_a], 384, 320, 3) if known_a else None
    if amps:
        lines.append(Line("Current", "current", _path(xs, load_a, amps)))
    cutoff_at = None
    if cutoff:
        voltage_v = min(max(cutoff.voltage_v, volts.low), volts.high)
        cutoff_at = time.place(cutoff.elapsed_s / unit_s), volts.place(voltage_v)
    return Chart(string.id, time, unit, volts, amps, lines, _apart(labels), xs[-1], cutoff_at)


def _known(values: Iterable[float | None]) -> Iterable[float]:
    return (value for value in values if value is not None)


def _time_unit(span_s: float) -> tuple[str, float]:
    if span_s > 3 * 3600:
        return "hours", 3600.0
    return ("minutes", 60.0) if span_s > 180 else ("seconds", 1.0)


def _path(xs: Sequence[float], values: Sequence[float | None], axis: Axis) -> str:
    """A missing reading leaves a gap."""
    runs = groupby(zip(xs, values, strict=True), key=lambda point: point[1] is not None)
    return "".join(
        "M" + " ".join(f"{x:g},{axis.place(value):g}" for x, value in run if value is not None)
        for known, run in runs
        if known
    )


def _apart(labels: Iterable[Label]) -> list[Label]:
    """Move labels up until none covers another."""
    placed: list[Label] = []
    for label in sorted(labels, reverse=True):
        room_y = placed[-1].y - _LABEL_HEIGHT if placed else math.inf
        placed.append(label._replace(y=round(min(label.y, room_y), 1)))
    return placed
