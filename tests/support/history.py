"""A real controller's history, fed by hand and flushed on demand, with no broker."""

import json
import time
from datetime import UTC, datetime, timedelta

from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.history import attach_history
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.backfill import Backfill
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.topics import Leaf, topic
from tests.support.frames import make_frame

START = (datetime.now(UTC) - timedelta(hours=3)).replace(minute=0, second=0, microsecond=0)
START_MS = round(START.timestamp() * 1000)
FOR_EVER = (START - timedelta(days=400), START + timedelta(days=400))


def history_site(folder, more="", *, port=1883, strings="a = 2", cabinets=("ups1",)):
    """Write `site.toml` with the tables in `more`, and return it loaded."""
    text = f'site = "hq"\n[mqtt]\nport = {port}\n{more}\n'
    text += "[batteries.vrla24]\ncells = 6\ncapacity_ah = 24\n"
    for name in cabinets:
        text += f'[cabinets.{name}]\nbattery = "vrla24"\nstrings = {{ {strings} }}\n'
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


def influx_table(server, interval_s=0, more=""):
    return f'[influxdb]\nurl = "{server.url}"\ninterval_s = {interval_s}\n{more}\n'


def at(second):
    return START + timedelta(seconds=second)


def floating(second, **fields):
    fields = {"time": at(second), "mains": True, **fields}
    return make_frame(second, fields.pop("jar_v", [13.62, 13.61]), 0.01, **fields)


def loaded(second, **fields):
    fields = {"time": at(second), "mains": False, **fields}
    jar_v = [round(12.4 - second / 10_000, 4), 12.3]
    return make_frame(second, jar_v, -12.0, **fields)


class HistoryRig:
    """Each frame is heard at `START` plus its uptime, as if the controller had run since then."""

    def __init__(self, site):
        self.site = site
        self.controller = Controller(site)
        self.history = attach_history(self.controller)
        self.recorder, self.discharge_rebuild, *self._writers = self.controller.integrations
        self.reader = Reader(history_path(site))
        self.confirmations = []
        self.controller.link.publish = lambda _, payload, **__: self.confirmations.append(
            json.loads(payload)["boots"]
        )
        self._start_s = time.monotonic() - (time.time() - START.timestamp())

    @property
    def influx_writer(self):
        return self._writers[0]

    def hear(self, frames, cabinet="ups1"):
        known = self.controller.cabinets[cabinet]
        for frame in frames:
            now = Now(self._start_s + frame.uptime_s, at(frame.uptime_s))
            self.recorder.on_result(self.controller.views[cabinet], known.on_frame(frame, now))

    async def take(self, frames, cabinet="ups1"):
        self.hear(frames, cabinet)
        await self.recorder.flush()

    async def backfill(self, frames, **fields):
        frames = list(frames)
        for first in range(0, len(frames), 100):
            message = Backfill(**{"boot_id": frames[0].boot_id, "age_s": 0, **fields})
            payload = message.carrying([frame.encode() for frame in frames[first : first + 100]])
            self.recorder.on_message(topic("hq", "ups1", Leaf.BACKFILL), payload, False)
            await self.recorder.flush()

    def seconds(self, cabinet="ups1"):
        """When each stored reading was taken, from `START`."""
        return [(s.time_ms - START_MS) / 1000 for s in self.reader.samples(cabinet, 0, 2**53)]
