"""A real controller's history and life file, fed by hand over past days, with no broker."""

import json
import struct
from datetime import UTC, datetime, time, timedelta
from functools import partial
from time import monotonic

from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.commands.handler import CommandHandler
from jarwatch_controller.history.database import SLOT_MS, Batch
from jarwatch_controller.history.rows import CABINET_FIELDS, STRING_FIELDS, to_ms
from jarwatch_controller.life import attach_life
from jarwatch_controller.life.trend import HEALTH, StoredDay, to_day
from tests.support.history import HistoryRig

TODAY = datetime.now(UTC).date()


def days_ago(days):
    return TODAY - timedelta(days=days)


def resistance_days(mohm, scale_mohm=None, name="resistance_mohm"):
    """Stored days up to yesterday. `mohm` has a list of jars for each day."""
    scales = scale_mohm or [5.0] * len(mohm)
    return [
        StoredDay(day, None, HEALTH.pack(len(jars), {"resistance_scale_mohm": scale}, {name: jars}))
        for day, (jars, scale) in enumerate(
            zip(mohm, scales, strict=True), to_day(TODAY) - len(mohm)
        )
    ]


class LifeRig(HistoryRig):
    def __init__(self, site):
        super().__init__(site)
        self.life = attach_life(self.controller)
        added = {type(each).__name__: each for each in self.controller.integrations}
        self.life_recorder, self.influx_import = added["LifeRecorder"], added.get("InfluxImport")
        self.file = self.life_recorder.file

    def store(self, day, minutes, *, jar_v=(13.6, 13.7), jar_c=(24.0, 26.0), **fields):
        """Put a reading of `ups1` straight in the history file, for each of these minutes."""
        layout = self.recorder.cabinets["ups1"].layout
        known = {"on_battery": 0, "current_a": 0.01, "voltage_v": sum(jar_v)} | fields
        values = [known.get(name, float("nan")) for name in (*CABINET_FIELDS, *STRING_FIELDS)]
        packed = struct.pack(f"<{layout.width}f", *values, *jar_v, *jar_c)
        midnight_ms = to_ms(datetime.combine(day, time()))
        times = [midnight_ms + round(60_000 * minute) for minute in minutes]
        readings = [(at // SLOT_MS, layout.id, at, packed) for at in times]
        self.recorder.file.write(Batch(readings=readings), [])

    async def command(self, name, cabinet="ups1", **arguments):
        handler, now = CommandHandler(self.controller.cabinets[cabinet]), datetime.now(UTC)
        take = partial(handler.take, name, json.dumps(arguments).encode())
        answer = take(Now(monotonic(), now), source="test")
        for recorder in (self.recorder, self.life_recorder):
            recorder.on_result(self.controller.views[cabinet], answer.out)
        await self.recorder.flush()
        return answer.reply

    async def update(self, cabinet="ups1", today=TODAY):
        await self.life_recorder.update(cabinet, today)
        return await self.life.trends(cabinet)
