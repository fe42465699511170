"""Take the resistance and capacity of earlier days from InfluxDB, once for each cabinet.

Release 1 kept its daily health reports only there. Days that the life file has are not changed.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jarwatch_controller.history.rows import DAY_MS
from jarwatch_controller.integrations.base import ControllerApi, Integration
from jarwatch_controller.life.recorder import UPDATE_EVERY_S, LifeRecorder
from jarwatch_controller.life.trend import HEALTH, to_day
from jarwatch_runtime.storage import StorageError
from jarwatch_schemas.site.history import Influx

if TYPE_CHECKING:
    from jarwatch_controller.history.influx import InfluxServer

log = logging.getLogger(__name__)

_FIELDS = ("resistance_mohm", "resistance_rise_pct", "capacity_pct")
_START_AFTER_S = 10.0
"""The controller's start is busy enough, and the writer must first create a missing database."""


class InfluxImport(Integration):
    """Tries each hour until every cabinet is done. A failure raises no alarm: nothing is lost."""

    def __init__(self, controller: ControllerApi, settings: Influx, recorder: LifeRecorder) -> None:
        self._controller = controller
        self._settings = settings
        self._recorder = recorder

    async def run(self) -> None:
        await asyncio.sleep(_START_AFTER_S)
        await asyncio.to_thread(import_module, "jarwatch_controller.history.influx")
        from jarwatch_controller.history.influx import InfluxError, connect

        while True:
            try:
                async with connect(self._settings) as server:
                    await self.import_all(server)
            except (InfluxError, StorageError) as error:
                log.info("cannot read earlier health reports from InfluxDB: %s", error)
                await asyncio.sleep(UPDATE_EVERY_S)
            else:
                await super().run()

    async def import_all(self, server: "InfluxServer") -> None:
        from jarwatch_controller.history.influx import LIFETIME, literal

        site, file, submit = self._controller.site, self._recorder.file, self._recorder.disk.submit
        today_ms = to_day(datetime.now(UTC).date()) * DAY_MS
        for name, settings in site.cabinets.items():
            if await submit(partial(file.is_applied, done := f"influxdb {name}")):
                continue
            found = await server.query(
                f"SELECT {', '.join(_FIELDS)} FROM {LIFETIME}.jar_health "
                f'WHERE "site" = {literal(site.site)} AND "cabinet" = {literal(name)} '
                f'AND time < {today_ms}ms GROUP BY "string", "jar"'
            )
            days = _days(found, settings.strings)
            await submit(partial(file.put_health, name, days, overwrite=False))
            await submit(partial(file.apply_once, done, []))
            if found:
                self._recorder.update_soon([name])


def _days(
    found: list[dict[str, Any]], strings: Mapping[str, int]
) -> Iterator[tuple[int, str, bytes]]:
    """From a series for each jar, to a `HEALTH` part for each day and string."""
    days = defaultdict[tuple[int, str], dict[str, list[Any]]](dict)
    for series in found:
        string, jar = series["tags"]["string"], series["tags"]["jar"]
        if jar.isdecimal() and 1 <= int(jar) <= (jars := strings.get(string, 0)):
            for time_ms, *values in series["values"]:
                of_jars = days[time_ms // DAY_MS, string]
                for name, value in zip(_FIELDS, values, strict=True):
                    of_jars.setdefault(name, [None] * jars)[int(jar) - 1] = value
    for (day, string), of_jars in days.items():
        yield day, string, HEALTH.pack(strings[string], {}, of_jars)
