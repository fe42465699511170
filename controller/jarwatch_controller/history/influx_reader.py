"""Read readings back from InfluxDB, for times that the controller's own history no longer has."""

from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from math import nan
from typing import Any

from jarwatch_controller.history.influx import InfluxServer, literal
from jarwatch_controller.history.rows import CABINET_FIELDS, STRING_FIELDS, Layout, Row

_VALUES_A_QUERY = 100_000
_ASKED = {
    "cabinet": (CABINET_FIELDS[:5], ""),
    "string": (STRING_FIELDS[:2], ', "string"'),
    "jar": (("voltage_v", "temperature_c"), ', "string", "jar"'),
}


async def remote_rows(
    server: InfluxServer, site: str, layout: Layout, start_ms: int, end_ms: int, step_ms: int
) -> AsyncIterator[Row]:
    """The same rows as the local history gives, for the strings and jars of `layout`."""
    whose = f'"site" = {literal(site)} AND "cabinet" = {literal(layout.cabinet)}'
    window_ms = step_ms * max(_VALUES_A_QUERY // layout.width, 1)
    while start_ms < end_ms:
        # Every reading has a cutoff, so this steps over the times that have no readings.
        where = f"{whose} AND time >= {start_ms}ms AND time < {end_ms}ms"
        found = await server.query(f'SELECT first(cutoff_v_per_cell) FROM "cabinet" WHERE {where}')
        if not found:
            return
        first_ms = found[0]["values"][0][0]
        start_ms = min(first_ms // step_ms * step_ms + window_ms, end_ms)
        where = f"{whose} AND time >= {first_ms}ms AND time < {start_ms}ms"
        steps = defaultdict[int, list[float]](lambda: [nan] * layout.width)
        for measurement, (fields, tags) in _ASKED.items():
            means = ", ".join(f'mean("{field}")' for field in fields)
            grouped = f"GROUP BY time({step_ms}ms){tags} fill(none)"
            statement = f'SELECT {means} FROM "{measurement}" WHERE {where} {grouped}'
            for series in await server.query(statement):
                for time_ms, place, value in _placed(layout, series):
                    steps[time_ms][place] = round(value, 4)
        for time_ms in sorted(steps):
            yield layout.row(time_ms, steps[time_ms])


def _placed(layout: Layout, series: dict[str, Any]) -> Iterator[tuple[int, int, float]]:
    places = _places(layout, series.get("tags", {}))
    for time_ms, *values in series["values"]:
        for place, value in zip(places, values, strict=False):
            if value is not None:
                yield time_ms, place, value


def _places(layout: Layout, tags: dict[str, str]) -> list[int]:
    """Where a series' fields belong in a row; nowhere, for a jar that the cabinet has no more."""
    if "string" not in tags:
        return list(range(len(CABINET_FIELDS)))
    string = next((place for place in layout.places if place.id == tags["string"]), None)
    if string is None:
        return []
    if "jar" not in tags:
        return [string.fields, string.fields + 1]
    index = int(tags["jar"]) - 1 if tags["jar"].isdecimal() else -1
    return [string.jar_v + index, string.jar_c + index] if 0 <= index < string.jars else []
