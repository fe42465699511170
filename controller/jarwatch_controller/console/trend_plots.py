"""What the trends page draws: which plots, with which lines and limits.

One jar is highlighted, with its baseline and its limits. The other jars of a small cabinet are thin
lines. Those of a large one are a band from the lowest to the highest, so the answer does not grow
with the number of jars.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import JarHealth
from jarwatch_controller.console.page_data import Json
from jarwatch_controller.history.reader import Mean
from jarwatch_controller.history.rows import CABINET_FIELDS, DAY_MS, STRING_FIELDS, to_ms
from jarwatch_controller.life.register import JarLife
from jarwatch_controller.life.trend import Trend
from jarwatch_controller.report.formatting import jar_digits
from jarwatch_schemas.site.model import CabinetSpec

MOST_LINES = 12
_GAP_STEPS = 2.5
"""A line is broken where the next point is this many times further away than is usual there."""

Values = NDArray[np.floating]
Times = NDArray[np.int64]
Style = Literal["chosen", "typical", "other", "low", "high", "ambient", "cutoff", "bound"]


class Subject(NamedTuple):
    """The jar that is highlighted."""

    spec: CabinetSpec
    string: str
    jar: int
    health: JarHealth | None
    life: JarLife | None
    current_estimated: bool

    @property
    def name(self) -> str:
        if self.spec.bank:
            return f"Battery {self.string}"
        several = len(self.spec.settings.strings) > 1
        return f"Jar {self.string} {self.jar}" if several else f"Jar {self.jar}"


class Line(NamedTuple):
    name: str
    style: Style
    values: Values


class Limit(NamedTuple):
    name: str
    level: Literal["info", "warning", "critical"]
    value: float | None


_VERDICT_LIMITS = (Limit("Watch", "warning", None), Limit("Replace", "critical", None))


@dataclass
class Plot:
    title: str
    unit: str
    digits: int
    least_span: float
    """The axis covers at least this, so that noise does not look like a trend."""
    lines: list[Line]
    limits: list[Limit] = field(default_factory=list)
    holds_limits: bool = False
    """Whether the axis reaches the limits, even if the values are far from them."""


def of_days(subject: Subject, trends: Sequence[Trend], discharges: Sequence[Discharge]) -> Json:
    days = np.unique(np.concatenate([trend.days for trend in trends]))
    times = days.astype(np.int64) * DAY_MS + DAY_MS // 2

    def aligned(trend: Trend, values: Values) -> Values:
        """A string that was added later lacks the earlier days."""
        every_day = np.full((len(days), *values.shape[1:]), np.nan)
        every_day[np.searchsorted(days, trend.days)] = values
        return every_day

    def jars(name: str) -> list[Line]:
        return _jar_lines(subject, {t.string: aligned(t, t.jars[name]) for t in trends})

    def strings(name: str) -> list[Line]:
        return _string_lines(subject, {t.string: aligned(t, t.values[name]) for t in trends})

    ambient = strings("ambient_c")[-1].values
    plots = [
        *_resistance_plots(
            subject, jars("resistance_mohm"), jars("monitor_mohm"), jars("link_mohm")
        ),
        _float_plot(subject, jars("float_voltage_v")),
        _capacity_plot(subject, jars("capacity_pct")),
        _temperature_plot(subject, jars("temperature_c"), ambient),
        Plot("Float current", "A", 3, 0.02, strings("float_current_a")),
        *_ripple_plots(subject, strings("ripple_voltage_rms_v"), strings("ripple_current_rms_a")),
    ]
    is_simulated = np.isin(days, np.concatenate([t.days[t.simulated] for t in trends]))
    begun = ((to_ms(d.started_at), d.duration_s) for d in discharges if d.started_at)
    return _answer(subject, "days", DAY_MS, times, plots) | {
        "on_battery": [(at_ms, at_ms + round(1000 * for_s)) for at_ms, for_s in begun],
        "simulated": _spans(times - DAY_MS // 2, is_simulated, DAY_MS),
    }


def of_readings(subject: Subject, means: Sequence[Mean], step_s: int) -> Json:
    """`means` is not empty, and all of it has one layout."""
    times = np.array([mean.time_ms for mean in means])
    table, places = np.array([mean.values for mean in means]), means[0].layout.places
    whole = dict(zip(CABINET_FIELDS, table.T, strict=False))

    def strings(name: str) -> list[Line]:
        column = STRING_FIELDS.index(name)
        return _string_lines(subject, {p.id: table[:, p.fields + column] for p in places})

    jar_v = _jar_lines(subject, {p.id: table[:, p.jar_v : p.jar_v + p.jars] for p in places})
    jar_c = _jar_lines(subject, {p.id: table[:, p.jar_c : p.jar_c + p.jars] for p in places})
    on_battery = whole["on_battery"] > 0
    cells = subject.spec.profile_of(subject.string).cells
    cutoff = Line(
        "Cutoff", "cutoff", np.where(on_battery, whole["cutoff_v_per_cell"] * cells, np.nan)
    )
    with_cutoff = [cutoff, *jar_v] if any(map(_has_values, jar_v)) else []
    plots = [
        Plot("Jar voltage", "V", jar_digits(cells), cells / 30, with_cutoff),
        Plot("String voltage", "V", 1, 1.0, strings("voltage_v")),
        Plot(
            "Estimated current" if subject.current_estimated else "Current",
            "A",
            1,
            2.0,
            strings("current_a"),
        ),
        Plot("Charge", "%", 0, 10.0, [Line("Charge", "chosen", whole["soc_pct"])]),
        _temperature_plot(subject, jar_c, whole["ambient_c"]),
        *_ripple_plots(subject, strings("ripple_voltage_rms_v"), strings("ripple_current_rms_a")),
    ]
    return _answer(subject, "readings", 1000 * step_s, times, plots) | {
        "on_battery": _spans(times, on_battery, 1000 * step_s),
        "simulated": [],
    }


def _resistance_plots(
    subject: Subject, steps: list[Line], monitor: list[Line], link: list[Line]
) -> Iterator[Plot]:
    """Each way to measure has a baseline of its own, because their values differ."""
    health, rules = subject.health, subject.spec.alarms

    def plot(title: str, lines: list[Line], baseline_mohm: float | None, *codes: str) -> Plot:
        limits = [Limit("Baseline", "info", baseline_mohm)]
        for code, limit in zip(codes, _VERDICT_LIMITS, strict=False):
            if baseline_mohm and (rise_pct := rules[code].raise_at):
                limits.append(limit._replace(value=baseline_mohm * (1 + rise_pct / 100)))
        return Plot(title, "mΩ", 2, 0.05, lines, limits, holds_limits=True)

    codes = "resistance_high", "resistance_replace"
    yield plot("Resistance", steps, health.resistance_baseline_mohm if health else None, *codes)
    yield plot(
        "Monitor's resistance", monitor, health.monitor_baseline_mohm if health else None, *codes
    )
    yield plot("Link resistance", link, health.link_baseline_mohm if health else None)


def _float_plot(subject: Subject, lines: list[Line]) -> Plot:
    """The limits follow the median, because the charger's voltage changes with the temperature."""
    cells = subject.spec.profile_of(subject.string).cells
    off_v = cells * (subject.spec.alarms["float_outlier"].raise_at or 0.0)
    bounds = [
        Line(name, "bound", line.values + side * off_v)
        for line in lines
        if line.style == "typical"
        for name, side in (("High", 1), ("Low", -1))
    ]
    return Plot("Float voltage", "V", jar_digits(cells), cells / 60, [*bounds, *lines])


def _capacity_plot(subject: Subject, lines: list[Line]) -> Plot:
    lost_pct = (subject.spec.alarms[code].raise_at for code in ("capacity_low", "capacity_replace"))
    limits = [
        limit._replace(value=100 - lost)
        for limit, lost in zip(_VERDICT_LIMITS, lost_pct, strict=True)
        if lost is not None
    ]
    return Plot("Capacity", "%", 0, 10.0, lines, limits, holds_limits=True)


def _temperature_plot(subject: Subject, jars: list[Line], ambient_c: Values) -> Plot:
    rules = subject.spec.alarms
    limits = [
        Limit("Room too warm", "warning", rules["ambient_high"].raise_at),
        Limit("Jar too hot", "critical", rules["jar_hot"].raise_at),
    ]
    return Plot("Temperature", "°C", 1, 4.0, [Line("Ambient", "ambient", ambient_c), *jars], limits)


def _ripple_plots(subject: Subject, voltage: list[Line], current: list[Line]) -> Iterator[Plot]:
    """The rules give these limits as a percentage of the float voltage, and in units of C/20."""
    spec, profile = subject.spec, subject.spec.profile_of(subject.string)
    float_v = spec.settings.strings[subject.string] * profile.cells * profile.float_v_per_cell
    for title, unit, lines, code, scale in (
        ("Ripple voltage", "V", voltage, "ripple_voltage", float_v / 100),
        ("Ripple current", "A", current, "ripple_current_high", profile.capacity_ah / 20),
    ):
        raise_at = spec.alarms[code].raise_at
        limit = Limit("Limit", "warning", raise_at and raise_at * scale)
        yield Plot(title, unit, 2, 0.05, lines, [limit], holds_limits=True)


def _jar_lines(subject: Subject, by_string: Mapping[str, Values]) -> list[Line]:
    """Each array has a row for each time and a column for each jar. The chosen jar comes last."""
    every = np.hstack(list(by_string.values()))
    if np.isnan(every).all():
        return []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A time with no value.
        median = np.nanmedian(every, axis=1)
    if every.shape[1] <= MOST_LINES:
        lines = [Line("", "other", values) for values in every.T]
    else:
        lowest, highest = np.fmin.reduce(every, axis=1), np.fmax.reduce(every, axis=1)
        lines = [Line("Lowest", "low", lowest), Line("Highest", "high", highest)]
    if every.shape[1] > 2:
        lines.append(Line("Median", "typical", median))
    own = by_string.get(subject.string)
    if own is not None and subject.jar <= own.shape[1]:
        lines.append(Line(subject.name, "chosen", own[:, subject.jar - 1]))
    return lines


def _string_lines(subject: Subject, by_string: Mapping[str, Values]) -> list[Line]:
    """The chosen jar's string comes last."""
    lines = [Line("", "other", values) for id, values in by_string.items() if id != subject.string]
    if subject.string in by_string:
        lines.append(Line(f"String {subject.string}", "chosen", by_string[subject.string]))
    return lines


def _has_values(line: Line) -> bool:
    return not np.isnan(line.values).all()


def _answer(subject: Subject, source: str, step_ms: int, times: Times, plots: list[Plot]) -> Json:
    gaps = np.flatnonzero(_after_a_gap(times, step_ms))

    def shown(line: Line, digits: int) -> Json:
        """NaN becomes null in the JSON, and a null breaks the line."""
        values = np.insert(line.values.astype(float), gaps, np.nan).round(digits + 1)
        return line._asdict() | {"values": values.tolist()}

    return {
        "source": source,
        "step_s": step_ms // 1000,
        "string": subject.string,
        "jar": subject.jar,
        "forecast": subject.life and _forecast(subject.life),
        "marks": list(_marks(subject.life)) if subject.life else [],
        "times": np.insert(times, gaps, times[gaps - 1] + step_ms).tolist(),
        "plots": [
            vars(plot)
            | {
                "lines": [shown(line, plot.digits) for line in plot.lines if _has_values(line)],
                "limits": [limit._asdict() for limit in plot.limits if limit.value is not None],
            }
            for plot in plots
            if any(map(_has_values, plot.lines))
        ],
    }


def _after_a_gap(times: Times, step_ms: int) -> NDArray[np.bool_]:
    """For each point, whether data is missing before it.

    Readings may be stored less often than the step, and less often on float than in an outage. So
    an interval is compared with the two before it and the two after it.
    """
    intervals = np.diff(times, prepend=times[:1])
    padded = np.pad(intervals, 2)
    before, after = np.minimum(padded[:-4], padded[1:-3]), np.minimum(padded[3:-1], padded[4:])
    usual_ms = np.maximum(before, after).clip(min=step_ms)
    return np.asarray(intervals > _GAP_STEPS * usual_ms)


def _spans(times: Times, flags: Iterable[bool], step_ms: int) -> list[list[int]]:
    """The start and the end of each run of steps whose flag is set."""
    spans: list[list[int]] = []
    running = False
    for time_ms, flag, gap in zip(times.tolist(), flags, _after_a_gap(times, step_ms), strict=True):
        if flag and running and not gap:
            spans[-1][1] = time_ms + step_ms
        elif flag:
            spans.append([time_ms, time_ms + step_ms])
        running = flag
    return spans


def _forecast(life: JarLife) -> Json:
    return {"text": life.forecast.describe(), "reason": life.forecast.reason}


def _marks(life: JarLife) -> Iterator[Json]:
    for entry in life.earlier:
        if entry.removed_on:
            yield {"name": "Replaced", "time": _noon_ms(entry.removed_on)}
    if life.fitted.baseline_on:
        yield {"name": "Baseline", "time": _noon_ms(life.fitted.baseline_on)}


def _noon_ms(day: date) -> int:
    return to_ms(datetime.combine(day, time(12), UTC))
