"""A controller with its console, on a real broker, fed with frames made by hand."""

import asyncio
import itertools
from contextlib import asynccontextmanager

import aiohttp
import tomlkit

from jarwatch.loopback import running
from jarwatch_controller.app import build_controller
from jarwatch_controller.console import read_token
from jarwatch_schemas.site.loader import load_site
from tests.support.frames import make_frame
from tests.support.servers import free_port
from tests.support.waiting import until

FLOATING_V = [13.6, 13.61, 13.62, 13.63]


def console_site(folder, mqtt_port, *, cabinets=("ups1", "ups2"), http=None, **settings):
    """Write `site.toml`, for cabinets of four jars, and return it loaded."""
    cabinet = {"battery": "test", "strings": {"a": 4}, "charge_mode": "four_state"}
    table = {
        "site": "hq",
        "mqtt": {"port": mqtt_port},
        "http": {"port": free_port(), **(http or {})},
        "batteries": {"test": {"cells": 6, "capacity_ah": 24}},
        "cabinets": dict.fromkeys(cabinets, cabinet | {"stale_after_s": 60} | settings),
    }
    (folder / "site.toml").write_text(tomlkit.dumps(table))
    return load_site(folder / "site.toml")


class Served:
    def __init__(self, controller, session):
        self.controller = controller
        self.session = session
        self._uptimes_s = itertools.count(0, 10)

    @property
    def bearer(self):
        return {"Authorization": f"Bearer {read_token(self.controller.site)}"}

    async def ask(self, method, path, **options):
        async with self.session.request(method, path, **options) as response:
            await response.read()
            return response

    async def status(self, path, **options):
        return (await self.ask("GET", path, **options)).status

    async def json(self, path):
        response = await self.ask("GET", path, raise_for_status=True)
        return await response.json()

    async def json_when(self, path, condition):
        async with asyncio.timeout(60):
            while not condition(answer := await self.json(path)):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        return answer

    async def feed(self, cabinet, jar_v=FLOATING_V, current_a=0.01, frames=1, **fields):
        """Frames ten seconds apart, through the broker."""
        known = self.controller.cabinets[cabinet]
        for uptime_s in itertools.islice(self._uptimes_s, frames):
            frame = make_frame(uptime_s, jar_v, current_a, **{"mains": True} | fields)
            self.controller.link.publish(f"jarwatch/v1/hq/{cabinet}/telemetry", frame.encode())
        await until(lambda: known.frame and known.frame.seq == frame.seq, "the frames")


@asynccontextmanager
async def serving(site, *, scheme="http", demo=None):
    controller = build_controller(site, demo=demo)
    address = f"{scheme}://127.0.0.1:{site.http.port}"
    async with running(controller.run()), aiohttp.ClientSession(address) as session:
        await until(controller.link.connected.is_set, "the broker")
        yield Served(controller, session)
