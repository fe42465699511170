"""A cabinet's past: its readings for up to two days, and its daily summaries for longer."""

import math
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import Self

import numpy as np
from aiohttp import web
from pydantic import BaseModel, Field, model_validator

from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.console import trend_plots
from jarwatch_controller.console.context import (
    MAX_DOWNLOADED,
    Context,
    from_query,
    reply,
    require_jar,
    too_many_rows,
)
from jarwatch_controller.console.page_data import Json, encode
from jarwatch_controller.csv_export import trend_rows
from jarwatch_controller.history.reader import Mean
from jarwatch_controller.history.rows import CABINET_FIELDS, DAY_MS, STRING_FIELDS, from_ms
from jarwatch_controller.life.trend import Trend
from jarwatch_controller.view import CabinetView

_MAX_ROWS = 1500
_MAX_JAR_READINGS = 100_000
"""A large cabinet's history is averaged over longer steps, to stay within this."""
_LONGEST_READINGS_MS = 2 * DAY_MS
_LATEST_MS = 10**13
_ON_BATTERY = CABINET_FIELDS.index("on_battery")


class _Span(BaseModel):
    span_s: int = Field(600, ge=1, le=86_400)
    step_s: int = Field(1, ge=1, le=3600)
    end_ms: int | None = Field(None, ge=0, le=_LATEST_MS)
    """Milliseconds since 1970; the present if left out."""


class _TrendQuery(BaseModel):
    start_ms: int = Field(0, ge=0, le=_LATEST_MS)
    end_ms: int = Field(default_factory=lambda: round(1000 * time.time()), ge=0, le=_LATEST_MS)
    string: str | None = None
    jar: int | None = None
    """The jar to highlight; by default the worst."""
    fit: bool = False
    """If the readings begin late in the span, as on a cabinet's first day, begin there."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start_ms >= self.end_ms:
            raise ValueError("the start must be before the end")
        return self


class TrendRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/cabinets/{cabinet}/history", self._rows, name="slow.history"),
            web.get("/api/cabinets/{cabinet}/trends", self._trends, name="slow.trends"),
            web.get("/api/cabinets/{cabinet}/trends.csv", self._download, name="slow.trends_csv"),
        ]

    async def _rows(self, request: web.Request) -> web.Response:
        cabinet, span = self._context.cabinet_of(request), from_query(_Span, request)
        end_ms = round(1000 * time.time()) if span.end_ms is None else span.end_ms
        step_s = max(span.step_s, _least_step_s(cabinet, span.span_s))
        start = from_ms(end_ms) - timedelta(seconds=span.span_s)
        means = await self._context.history.means(cabinet.name, start, from_ms(end_ms), step_s)
        return reply(await self._context.worker.submit(partial(_table, means, step_s, end_ms)))

    async def _trends(self, request: web.Request) -> web.Response:
        context, query = self._context, from_query(_TrendQuery, request)
        cabinet = context.cabinet_of(request)
        subject = await self._subject(cabinet, query)
        means, step_s = await self._readings(cabinet, query)
        if query.fit and means and 2 * means[0].time_ms > query.start_ms + query.end_ms:
            query = query.model_copy(update={"start_ms": means[0].time_ms - 1000 * step_s})
            means, step_s = await self._readings(cabinet, query)
        if means:
            draw = partial(trend_plots.of_readings, subject, means, step_s)
        else:
            discharges = await context.history.discharges(cabinet.name)
            days = await self._days(cabinet, query)
            draw = partial(trend_plots.of_days, subject, days, discharges)
        return reply(await context.worker.submit(lambda: encode(_within(query, draw()))))

    async def _download(self, request: web.Request) -> web.Response:
        context, query = self._context, from_query(_TrendQuery, request)
        cabinet = context.cabinet_of(request)
        means, _ = await self._readings(cabinet, query)
        if means:
            return await context.download("readings", partial(_reading_rows, means), cabinet.name)
        days = await self._days(cabinet, query)
        if sum(trend.jars["float_voltage_v"].size for trend in days) > MAX_DOWNLOADED:
            raise too_many_rows()
        rows = partial(trend_rows, [(cabinet.name, days)])
        return await context.download("trends", rows, cabinet.name)

    async def _subject(self, cabinet: CabinetView, query: _TrendQuery) -> trend_plots.Subject:
        first_string = next(iter(cabinet.spec.settings.strings))
        health = self._context.pages.health(cabinet, time.monotonic())
        judged = {(jar.string, jar.jar): jar for jar in health.jars} if health else {}
        if query.jar is not None:
            place = query.string or first_string, query.jar
            require_jar(cabinet, *place)
        elif health and health.ranked:
            place = health.ranked[0].string, health.ranked[0].jar
        else:
            place = max(judged, key=lambda at: judged[at].wear, default=(first_string, 1))
        lives = await self._context.life.jars(cabinet.name)
        life = next((jar for jar in lives if (jar.string, jar.jar) == place), None)
        estimated = cabinet.state.current_estimated
        return trend_plots.Subject(cabinet.spec, *place, judged.get(place), life, estimated)

    async def _readings(self, cabinet: CabinetView, query: _TrendQuery) -> tuple[list[Mean], int]:
        """The means, and their step. There are none for a long span, or one that was removed."""
        span_ms = query.end_ms - query.start_ms
        step_s = _least_step_s(cabinet, span_ms // 1000)
        if span_ms > _LONGEST_READINGS_MS:
            return [], step_s
        start, end = from_ms(query.start_ms), from_ms(query.end_ms)
        means = await self._context.history.means(cabinet.name, start, end, step_s)
        # If the strings were changed in this span, only the latest arrangement is shown.
        return [mean for mean in means if mean.layout.id == means[-1].layout.id], step_s

    async def _days(self, cabinet: CabinetView, query: _TrendQuery) -> list[Trend]:
        """The later days are read too, so that every span has today's scale of resistance."""
        trends = await self._context.life.trends(cabinet.name, from_ms(query.start_ms).date())
        health = self._context.pages.health(cabinet, time.monotonic())
        last = np.datetime64(from_ms(query.end_ms).date())
        return [_until(_on_todays_scale(trend, health), last) for trend in trends]


def _on_todays_scale(trend: Trend, health: HealthReport | None) -> Trend:
    """The baseline and the limits are on that scale. It may have changed since the last summary."""
    if health is None:
        return trend
    scales = [
        string.resistance_scale_mohm for string in health.strings if string.id == trend.string
    ]
    today = [jar.resistance_mohm for jar in health.jars if jar.string == trend.string]
    scale, mohm = trend.values["resistance_scale_mohm"], trend.jars["resistance_mohm"]
    with_today = trend._replace(
        values={"resistance_scale_mohm": np.append(scale, np.array(scales, np.float32))},
        jars={"resistance_mohm": np.vstack([mohm, np.array(today, np.float32)])},
    )
    scaled = with_today.on_one_scale().jars["resistance_mohm"][:-1]
    return trend._replace(jars=trend.jars | {"resistance_mohm": scaled})


def _until(trend: Trend, last: np.datetime64) -> Trend:
    kept = trend.days <= last
    values = {name: column[kept] for name, column in trend.values.items()}
    jars = {name: column[kept] for name, column in trend.jars.items()}
    return Trend(trend.string, trend.days[kept], trend.simulated[kept], values, jars)


def _within(query: _TrendQuery, answer: Json) -> Json:
    """Adds the span of the time axis. With no start given, it begins with the first summary."""
    first_ms = min([*answer["times"][:1], query.end_ms - 6 * DAY_MS]) - DAY_MS
    return answer | {"start_ms": query.start_ms or first_ms, "end_ms": query.end_ms}


def _least_step_s(cabinet: CabinetView, span_s: int) -> int:
    most = min(_MAX_ROWS, _MAX_JAR_READINGS // sum(cabinet.spec.settings.strings.values()))
    return max(1, math.ceil(span_s / most))


def _table(means: list[Mean], step_s: int, end_ms: int) -> bytes:
    """Encode row by row: one long call would hold the interpreter lock and delay protection."""

    def encoded(mean: Mean) -> bytes:
        row = mean.layout.row(mean.time_ms, mean.values)
        strings = [string._asdict() for string in row.strings]
        on_battery = mean.values[_ON_BATTERY] > 0
        return encode(row._asdict() | {"strings": strings, "on_battery": on_battery})

    rows = b",".join(map(encoded, means))
    return b'{"step_s":%d,"end_ms":%d,"rows":[%b]}' % (step_s, end_ms, rows)


def _reading_rows(means: list[Mean]) -> Iterator[Sequence[object]]:
    """Every stored value, one column each."""
    headings = ["time", *CABINET_FIELDS]
    for place in means[0].layout.places:
        headings += [f"{place.id}.{field}" for field in STRING_FIELDS]
        for field in ("voltage_v", "temperature_c"):
            headings += [f"{place.id}.jar{jar}.{field}" for jar in range(1, place.jars + 1)]
    yield headings
    for mean in means:
        values = (None if math.isnan(value) else value for value in mean.values)
        yield [f"{from_ms(mean.time_ms):%Y-%m-%dT%H:%M:%SZ}", *values]
