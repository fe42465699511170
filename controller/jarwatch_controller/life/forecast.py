"""When a jar's resistance will reach the limit for replacement: a range of dates. No I/O.

A jar's resistance is nearly flat for years and then rises faster and faster. So a straight line
gives a date that is too late, and one fitted curve gives a date that seems more certain than it is.

The method: take the median of each month of the last two years. Fit curves to them, from a straight
line to a slope that doubles every three months. Keep every curve that fits nearly as well as the
best. The first date is the earliest that any of them gives, with a margin. The last date is the
latest if the rise stops getting faster, and goes on at today's slope.

It was tuned and tested only on simulated ageing, in `tests/benchmarks/life.py`.
"""

import math
from datetime import date
from statistics import median
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jarwatch_controller.battery.health.report import JarHealth, Verdict
from jarwatch_controller.life.trend import Trend, from_day
from jarwatch_schemas.messages import Message

WINDOW_DAYS = 730
MIN_RISE_PCT = 10.0
"""A smaller rise may be the seasons, or the error of the measurement."""
MIN_MONTHS = 5
"""The number of months that must each have a new measurement."""
HORIZON_DAYS = 5 * 365

_MONTH_DAYS = 30
_BEND_PER_DAY = np.linspace(1e-6, math.log(2) / 90, 24)[:, None]
"""The curves: how fast the slope grows, as a part of itself."""
_LEAST_ERROR = 0.01
"""Measurements share errors, so a month is never known better than this part of the baseline."""
_AS_GOOD = 2.0
"""A curve is kept if it is within this many standard errors of the best."""
_SURE = 4.0
"""The slope must be this many standard errors above zero."""
_REPAIR = 0.85
"""A fall to this part, from one month to the next, is a repair or a new jar. Older months go."""
_FIRST_LIMIT = 0.8
"""The first date is for this part of the limit. Load steps show a rise late, and not all of it."""
_SOONER = 0.75
"""The factor on the time to the first date, because a jar need not keep to its curve."""

Series = NDArray[np.float64]


class Forecast(Message):
    state: Literal["too_early", "range", "due"] = "too_early"
    earliest: date | None = None
    latest: date | None = None
    """None in a range that ends more than five years ahead."""
    reason: str = "its resistance has not been measured"

    def describe(self) -> str:
        if self.earliest is None:
            return "due now" if self.state == "due" else "too early to say"
        if self.latest is None:
            return f"not before {self.earliest:%b %Y}"
        return " to ".join(dict.fromkeys(f"{day:%b %Y}" for day in (self.earliest, self.latest)))


def forecast_jar(trend: Trend, jar: JarHealth, first_day: date, limit_pct: float) -> Forecast:
    """`jar` is from today's health report, and `first_day` is the first that belongs to it."""
    if jar.verdict is Verdict.REPLACE:
        return Forecast(state="due", reason="; ".join(jar.reasons))
    if jar.resistance_rise_pct is None:
        return Forecast()
    mohm = trend.jars["monitor_mohm" if jar.resistance_source == "monitor" else "resistance_mohm"]
    own = trend.days >= np.datetime64(first_day)
    days, values = trend.days[own].astype(float), mohm[own, jar.jar - 1].astype(float)
    return forecast(days, values, jar.resistance_rise_pct, limit_pct)


def forecast(days: Series, mohm: Series, rise_pct: float, limit_pct: float) -> Forecast:
    """`days` count from 1970. The last known `mohm` is `rise_pct` above the baseline."""
    if rise_pct < MIN_RISE_PCT:
        return Forecast(reason=f"its resistance has risen by less than {MIN_RISE_PCT:.0f}%")
    days, mohm = _measurements(days, mohm)
    if len(days):
        last_day = int(days[-1])
        days, ratio = _months(days - last_day, mohm / mohm[-1] * (1 + rise_pct / 100))
    if len(days) < MIN_MONTHS:
        return Forecast(reason=f"it was measured in {len(days)} of the {MIN_MONTHS} months needed")
    to_limit = _days_to_limit(days, ratio, limit_pct / 100)
    if to_limit is None:
        return Forecast(reason="its resistance shows no steady rise")
    first, last = to_limit
    if first > HORIZON_DAYS:
        return Forecast(reason="its resistance rises too slowly to give a date")
    return Forecast(
        state="range",
        earliest=from_day(last_day + math.floor(first)),
        latest=from_day(last_day + math.ceil(last)) if last <= HORIZON_DAYS else None,
        reason=f"its resistance is {rise_pct:.0f}% up, and the limit is {limit_pct:.0f}%",
    )


def _measurements(days: Series, mohm: Series) -> tuple[Series, Series]:
    """The days on which the value changed. Between measurements, each day repeats the last."""
    days, mohm = days[mohm > 0], mohm[mohm > 0]
    new = np.ones(len(days), bool)
    new[1:] = abs(np.diff(mohm)) > 1e-4 * mohm[1:]
    return days[new], mohm[new]


def _months(days: Series, ratio: Series) -> tuple[Series, Series]:
    """The median day and value of each month, since the last repair. The last of `days` is 0."""
    days, ratio = days[days > -WINDOW_DAYS], ratio[days > -WINDOW_DAYS]
    starts = np.flatnonzero(np.diff(-days // _MONTH_DAYS)) + 1
    days, ratio = (
        np.array([median(month) for month in np.split(values, starts)]) for values in (days, ratio)
    )
    repairs = np.flatnonzero(ratio[1:] < _REPAIR * ratio[:-1])
    first = repairs[-1] + 1 if repairs.size else 0
    return days[first:], ratio[first:]


def _days_to_limit(days: Series, ratio: Series, rise: float) -> tuple[float, float] | None:
    """To the first and to the last date. None if the rise is not certain.

    A curve is `level + slope * (exp(bend * day) - 1) / bend`, so `level` and `slope` are those of
    day 0. For a given bend, that is a straight line in `x`.
    """
    x = np.expm1(_BEND_PER_DAY * days) / _BEND_PER_DAY
    mean_x = x.mean(axis=1)
    x = x - mean_x[:, None]
    spread = (x**2).sum(axis=1)
    slope = x @ ratio / spread
    misfit = ((ratio - ratio.mean() - slope[:, None] * x) ** 2).sum(axis=1)
    variance = max(misfit.min() / (len(days) - 3), _LEAST_ERROR**2)
    slope_error = np.sqrt(variance / spread)
    if (slope / slope_error)[misfit.argmin()] < _SURE:
        return None
    # What a curve's bend has not used of the allowed misfit is left for its slope.
    room = _AS_GOOD**2 - (misfit - misfit.min()) / variance
    kept = room >= 0
    slopes = slope[kept] + np.array([[1], [-1]]) * np.sqrt(room[kept]) * slope_error[kept]
    limits = 1 + rise * np.array([[_FIRST_LIMIT], [1]])
    left = np.maximum(limits - (ratio.mean() - slopes * mean_x[kept]), 0)
    bend, (soonest, latest) = _BEND_PER_DAY[kept, 0], left / slopes
    return _SOONER * float((np.log1p(bend * soonest) / bend).min()), float(latest.max())
