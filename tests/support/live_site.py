"""A whole site on a real broker: the controller, integrations, and an edge on emulated chips."""

import asyncio
import tomllib
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import UTC, datetime

import tomlkit

from jarwatch.loopback import Lockstep, running
from jarwatch_controller.app import build_controller
from jarwatch_edge.agent import EdgeAgent
from jarwatch_schemas.site.broker import Mqtt
from jarwatch_schemas.site.loader import load_site
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant, SimulatedChargerPort
from tests.support.observer import Observer
from tests.support.sites import write_site
from tests.support.waiting import until

JARS = 4
WEAK_JAR = 3


def site_file(folder, port, *, cabinet=None, names=("ups1",), contactor=True, **sections):
    """Site `hq` with these further sections. `cabinet` holds the settings that differ."""
    write_site(folder, port, jars=JARS, wired=True, cabinets=names, **cabinet or {})
    path = folder / "site.toml"
    table = tomllib.loads(path.read_text())
    if not contactor:
        del table["cabinets"]["ups1"]["hardware"]["disconnect"]
    path.write_text(tomlkit.dumps(table | sections))
    return path


def secret(folder, name, text):
    (folder / name).write_text(text)
    return {"file": name}


class LiveSite:
    """Battery time moves only in `step`, so a test is as fast as the machine and never races."""

    def __init__(self, path, edge_port=None, **plant):
        self.path = path
        self.site = load_site(path)
        spec = self.site.cabinet("ups1")
        self.plant = Plant(spec.profile, spec.settings.strings, **{"load_w": 1000.0} | plant)
        board = EmulatedHardware(spec, self.plant.terminals).board()
        edge_site = self.site.model_copy(
            update={"mqtt": Mqtt(port=edge_port or self.site.mqtt.port)}
        )
        self.agent = EdgeAgent(edge_site, "ups1", board, SimulatedChargerPort(self.plant.charger))
        self.observer = Observer(self.site.mqtt.port)
        self.controller = self._lockstep = self._serving = None

    @asynccontextmanager
    async def running(self):
        async with AsyncExitStack() as stack:
            stack.enter_context(self.observer)
            await stack.enter_async_context(running(self.agent.run(scan=False)))
            await until(self.agent.link.connected.is_set, "the edge")
            stack.push_async_callback(self.stop_controller)
            await self.start_controller()
            await self.run(3)
            yield self

    async def start_controller(self):
        self.controller = build_controller(self.site)
        self._lockstep = Lockstep(self.controller, [self.agent])
        self._serving = asyncio.create_task(self.controller.run())
        await until(lambda: self.controller.link.connected.is_set() or self._serving.done())
        if self._serving.done():
            self._serving.result()

    async def stop_controller(self):
        self._lockstep = None
        self._serving.cancel()
        await asyncio.wait([self._serving])

    @property
    def cabinet(self):
        return self.controller.cabinets["ups1"]

    @property
    def state(self):
        return self.cabinet.state

    @property
    def alarms(self):
        return {alarm.code for alarm in self.state.alarms}

    @property
    def hardware(self):
        """All that an order can move."""
        charger, terminals = self.plant.charger, self.plant.terminals
        return charger.voltage_v, charger.current_a, terminals.shutdown, terminals.disconnect

    def events(self, kind):
        return [event for event in self.observer.all("event") if event["kind"] == kind]

    async def step(self, dt_s=1.0):
        self.plant.step(dt_s)
        if self._lockstep:
            await self._lockstep.step(self.agent, self.plant.time_s, datetime.now(UTC))
        else:
            await self.agent.cycle(self.plant.time_s, datetime.now(UTC))

    async def run(self, seconds, dt_s=1.0):
        for _ in range(round(seconds / dt_s)):
            await self.step(dt_s)

    async def run_until(self, condition, limit_s=7200, dt_s=2.0):
        """Returns the battery time that it took."""
        started_s = self.plant.time_s
        while not condition():
            assert self.plant.time_s - started_s < limit_s, f"not in {limit_s} s: {self.state}"
            await self.step(dt_s)
        return self.plant.time_s - started_s

    async def meanwhile(self, awaitable):
        """Keep frames coming while something else is awaited, with battery time nearly still."""
        task = asyncio.ensure_future(awaitable)
        while not (await asyncio.wait([task], timeout=0.05))[0]:
            await self.step(0.01)
        return task.result()

    async def fill(self):
        await self.run_until(lambda: self.cabinet.logic.monitor.latest.estimate.full, 86_400, 60)
        await self.run_until(lambda: self.state.stage == "float", 86_400, 60)

    async def drain_weak_jar(self):
        """Fail the mains with one jar at 60%, and run until servers are signalled."""
        self.plant.jar("a", WEAK_JAR).capacity_factor = 0.6
        self.plant.mains = False
        await self.run_until(lambda: self.state.supply != "on", dt_s=4)

    async def send(self, name, payload=None, *, cabinet="ups1", **arguments):
        """Send a command over the broker, and return its reply."""
        observer = self.observer
        before = len(observer.all("reply", cabinet))
        observer.publish(f"command/{name}", arguments if payload is None else payload, cabinet)
        replies = until(lambda: observer.all("reply", cabinet)[before:], "the reply")
        return (await self.meanwhile(replies))[0]


def live_site(folder, broker, *, plant=None, edge_port=None, **site):
    return LiveSite(site_file(folder, broker.port, **site), edge_port, **plant or {}).running()
