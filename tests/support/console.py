"""A controller with its console, on a real broker, fed with frames made by hand."""

import asyncio
import itertools
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, datetime

import aiohttp
import numpy as np
import tomlkit
from argon2 import PasswordHasher

from jarwatch.loopback import running
from jarwatch_controller.app import build_controller
from jarwatch_controller.console import read_token
from jarwatch_controller.life.database import LifeFile, life_path
from jarwatch_controller.life.trend import HEALTH, MEASURED, StoredDay, to_day
from jarwatch_schemas.site.loader import load_site
from tests.support.frames import make_frame
from tests.support.observer import Observer
from tests.support.servers import free_port, jarwatch
from tests.support.waiting import until, wait_until

FLOATING_V = [13.6, 13.61, 13.62, 13.63]
USERS = {"viewer": "viewer1", "operator": "operator1", "administrator": "admin1"}
PASSWORD = "a pässword with spaces"


def console_site(
    folder, mqtt_port, *, cabinets=("ups1", "ups2"), cells=6, http=None, nut=None, **settings
):
    """Write `site.toml`, for cabinets of four jars, and return it loaded."""
    cabinet = {"battery": "test", "strings": {"a": 4}, "charge_mode": "four_state"}
    table = {
        "site": "hq",
        "mqtt": {"port": mqtt_port},
        "http": {"port": free_port(), **(http or {})},
        "batteries": {"test": {"cells": cells, "capacity_ah": 24}},
        "cabinets": dict.fromkeys(cabinets, cabinet | {"stale_after_s": 60} | settings),
    }
    (folder / "site.toml").write_text(tomlkit.dumps(table | ({"nut": nut} if nut else {})))
    return load_site(folder / "site.toml")


def with_users(folder):
    """The settings of `[http]` for one user of each role. The hash is a cheap one."""
    cheap = PasswordHasher(time_cost=1, memory_cost=8, parallelism=1)
    (folder / "hash").write_text(cheap.hash(PASSWORD))
    users = {name: {"role": r, "password_hash": {"file": "hash"}} for r, name in USERS.items()}
    return {"users": users}


def add_days(site, cabinet, days, *, simulated=False, scale_mohm=None):
    """Daily summaries up to yesterday, with noise. Jar 2's resistance doubles from 10 mΩ."""
    random, today = np.random.default_rng(1), to_day(datetime.now(UTC).date())
    site.data_dir.mkdir(exist_ok=True)
    file = LifeFile(life_path(site))
    for string, jars in site.cabinets[cabinet].strings.items():
        room_c = 22 + 3 * np.sin(np.arange(days) / 58)
        mohm = random.normal(10, 0.03, (days, jars))
        mohm[:, 1] = np.linspace(10, 20, days)
        of_string = {
            "float_current_a": 0.02,
            "ripple_voltage_rms_v": 0.1,
            "ripple_current_rms_a": 1,
        }
        of_jars = {
            "float_voltage_v": random.normal(13.62, 0.01, (days, jars)),
            "temperature_c": room_c[:, None] + random.normal(1, 0.2, (days, jars)),
        }
        measured = MEASURED.pack_days(days, jars, of_string | {"ambient_c": room_c}, of_jars)
        health = HEALTH.pack_days(
            days,
            jars,
            {"resistance_scale_mohm": scale_mohm},
            {"resistance_mohm": mohm, "capacity_pct": 1000 / mohm},
        )
        rows = zip(range(today - days, today), measured, health, strict=True)
        file.put_days(cabinet, string, [StoredDay(*row, simulated) for row in rows])
    file.close()


@contextmanager
def controlling(folder, broker, *, days=0, **settings):
    """A real controller process that has heard one frame of ups1, and has `days` of its past."""
    site = console_site(folder, broker.port, **settings)
    if days:
        add_days(site, "ups1", days, simulated=True)
    process = jarwatch("controller", folder / "site.toml", log=folder / "log", port=site.http.port)
    process.url, process.token = f"http://127.0.0.1:{site.http.port}/", read_token(site)
    jars = site.cabinets["ups1"].strings["a"]
    jar_v = [v * site.batteries["test"].cells / 6 for v in (FLOATING_V * jars)[:jars]]
    with Observer(broker.port) as seen, process:
        wait_until(seen.controllers, "the controller")
        seen.publish("telemetry", make_frame(1, jar_v, 0.01, mains=True))
        yield process, seen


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

    async def sign_in(self, name, password=PASSWORD):
        return await self.ask("POST", "/api/session", json={"name": name, "password": password})

    async def headers_of(self, role):
        token = (await (await self.sign_in(USERS[role])).json())["token"]
        return {"Authorization": f"Bearer {token}"}

    async def status(self, path, **options):
        return (await self.ask("GET", path, **options)).status

    async def text(self, path):
        return await (await self.ask("GET", path, raise_for_status=True)).text()

    async def json(self, path, **options):
        return await (await self.ask("GET", path, raise_for_status=True, **options)).json()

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
