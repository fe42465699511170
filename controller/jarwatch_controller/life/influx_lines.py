"""Daily summaries, the register and the forecasts in InfluxDB's line protocol."""

from collections.abc import Iterable, Iterator
from datetime import date

from jarwatch_controller.history.influx_lines import NS_PER_MS, Value, line, series
from jarwatch_controller.history.rows import DAY_MS
from jarwatch_controller.life.register import JarLife
from jarwatch_controller.life.trend import Trend, to_day


def day_lines(site: str, cabinet: str, trend: Trend) -> Iterator[str]:
    """Each point is dated at midnight UTC, so a later summary of that day overwrites it."""
    tags = {"site": site, "cabinet": cabinet, "string": trend.string}
    for day, values, jars in trend.by_day():
        yield line(series("string_day", **tags), values, _time_ns(day))
        for jar, fields in enumerate(jars, 1):
            yield line(series("jar_day", **tags, jar=jar), fields, _time_ns(day))


def life_lines(site: str, lives: Iterable[JarLife], today: date) -> Iterator[str]:
    """Unknown texts are written empty, so that `last()` never shows those of a replaced jar."""
    for life in lives:
        entry, forecast = life.fitted, life.forecast
        fields: dict[str, Value] = {
            "model": entry.model,
            "serial": entry.serial,
            "fitted_on": str(entry.fitted_on or ""),
            "replacements": len(life.earlier),
            "replace": forecast.describe(),
            "replace_earliest": str(forecast.earliest or ""),
            "replace_latest": str(forecast.latest or ""),
        }
        name = series("jar_life", site=site, cabinet=life.cabinet, string=life.string, jar=life.jar)
        yield line(name, fields, _time_ns(today))


def _time_ns(day: date) -> int:
    return to_day(day) * DAY_MS * NS_PER_MS
