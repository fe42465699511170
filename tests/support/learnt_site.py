"""A real controller that has watched an outage, and a site file that tests can edit."""

import asyncio
import tomllib
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import tomlkit

from jarwatch.loopback import running
from jarwatch_controller.app import build_controller
from jarwatch_controller.history import EventQuery
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.service.reloader import Reload
from jarwatch_schemas.backfill import Backfill
from jarwatch_schemas.site.loader import load_site
from tests.support.edge_alone import edge_alone
from tests.support.frames import make_frame, make_string
from tests.support.sites import write_site
from tests.support.waiting import until


class LearntSite:
    """Cabinets `ups1` and `ups2` have four jars in string `a`."""

    def __init__(self, folder, port, seen):
        site = write_site(folder, port, jars=4, cabinets=["ups1", "ups2"], charge_mode="observe")
        self.path, self.seen, self.spec = folder / "site.toml", seen, site.cabinet("ups1")
        self.original = self.path.read_text()
        self.controller, self.seq, self._asked = None, 10_000, asyncio.Event()

    @property
    def history(self):
        return Reader(history_path(load_site(self.path)))

    def edit(self, change=lambda table: None):
        """Write the original file, with one change."""
        table = tomllib.loads(self.original)
        change(table)
        self.path.write_text(tomlkit.dumps(table))

    @asynccontextmanager
    async def running(self):
        reload = Reload(self.path, self._asked)
        self.controller = build_controller(load_site(self.path), reload=reload)
        async with running(self.controller.run()):
            await self.controller.link.connected.wait()
            yield self

    def hang_up(self):
        self._asked.set()

    async def reload(self, change=lambda table: None):
        before = self.controller.site
        self.edit(change)
        self.hang_up()
        await until(lambda: self.controller.site is not before, "the reload")

    async def live(self, frame, cabinet="ups1"):
        self.seen.publish("telemetry", frame, cabinet)
        views = self.controller.views
        await until(lambda: views[cabinet].frame and views[cabinet].frame.seq == frame.seq)

    async def float(self, cabinet="ups1", jar_v=13.62, current_a=0.01):
        """One frame that fits the cabinet's present strings."""
        self.seq += 1
        jars = self.controller.views[cabinet].spec.settings.strings
        strings = [make_string([jar_v] * n, current_a, name=name) for name, n in jars.items()]
        frame = make_frame(self.seq, strings=strings, mains=current_a > 0, boot_id="later")
        await self.live(frame, cabinet)

    async def backfill(self, frames):
        for first in range(0, len(frames), 100):
            some = frames[first : first + 100]
            message = Backfill(boot_id=some[0].boot_id, age_s=0, frames=some)
            self.seen.publish("backfill", message)
            await until(lambda seq=some[0].seq: self._is_confirmed(seq), "the confirmation")

    async def miss_an_outage(self):
        """The controller hears only the last frame live. Returns all the frames."""
        frames = edge_alone(self.spec, ends_at=datetime.now(UTC)).frames
        await self.live(frames[-1])
        await self.backfill(frames[:-1])
        await until(lambda: self.events(kinds="discharge"), "the late events")
        return frames

    def events(self, **query):
        return [found.event for found in self.history.every_event(EventQuery(**query))]

    def capacities(self, cabinet="ups1"):
        gauge = self.controller.cabinets[cabinet].logic.monitor.gauge
        return {(jar.string, jar.jar): jar.capacity_pct for jar in gauge.capacities()}

    def _is_confirmed(self, seq):
        boots = (self.seen.last("stored") or {"boots": {}})["boots"]
        return any(first <= seq <= last for spans in boots.values() for first, last in spans)
