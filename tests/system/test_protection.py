"""The whole loop: a simulated battery, emulated chips, the real agent, Mosquitto and controller."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from jarwatch.loopback import Lockstep, running
from jarwatch_controller.service.controller import Controller
from jarwatch_edge.agent import EdgeAgent
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant, SimulatedChargerPort
from jarwatch_simulator.published_cases import TEN_JAR_WEAK, ten_jar_case
from tests.support.observer import Observer
from tests.support.servers import jarwatch
from tests.support.sites import write_site
from tests.support.waiting import until


class Cabinet:
    """The hardware, which outlives any agent."""

    def __init__(self, site, plant):
        self.site, self.plant = site, plant
        self.rig = EmulatedHardware(site.cabinet("ups1"), plant.terminals)
        self.lowest_v = 99.0

    def agent(self):
        charger = SimulatedChargerPort(self.plant.charger)
        return EdgeAgent(self.site, "ups1", self.rig.board(), charger)

    @asynccontextmanager
    async def edge(self):
        """An agent alone; the block gets a function that lets seconds pass."""
        agent, booted_s = self.agent(), self.plant.time_s

        async def live(seconds=1, until=lambda: False):
            for _ in range(seconds):
                if until():
                    break
                self.step()
                await agent.cycle(self.plant.time_s - booted_s, None)
            return agent.frame

        async with running(agent.run(scan=False)):
            await agent.link.connected.wait()
            yield live

    def step(self):
        self.plant.step(1.0)
        self.lowest_v = min(self.lowest_v, *self.plant.terminals.strings["a"].jar_v)

    def disconnected(self):
        return self.plant.terminals.disconnect


@pytest.fixture
def observer(broker):
    with Observer(broker.port) as observer:
        yield observer


@pytest.fixture
def ten_jars(tmp_path, broker):
    return Cabinet(write_site(tmp_path, broker.port, wired=True), ten_jar_case())


@pytest.fixture
def controller(tmp_path):
    process = jarwatch("controller", tmp_path / "site.toml", log=tmp_path / "controller.log")
    yield process
    process.kill()


async def start(controller, observer):
    before = observer.controllers()
    controller.start()
    await until(lambda: observer.controllers() - before, "the controller")


async def test_the_controller_stops_the_ten_jar_case_at_its_weak_jar(ten_jars, observer):
    agent = ten_jars.agent()
    lockstep = Lockstep(Controller(ten_jars.site), [agent])
    ten_jars.plant.mains = False
    async with lockstep.connected():
        while not ten_jars.disconnected():
            assert ten_jars.plant.time_s < 800
            string_v = sum(ten_jars.plant.terminals.strings["a"].jar_v)
            ten_jars.step()
            await lockstep.step(agent, ten_jars.plant.time_s, None, patience_s=60)
        ten_jars.step()
        frame = await lockstep.step(agent, ten_jars.plant.time_s, None)
        await until(lambda: observer.last("state")["supply"] == "disconnected")
    assert ten_jars.lowest_v > 10.0
    assert string_v > 105, "a limit on the string alone would not have stopped it"
    assert (frame.outputs.cause.by, frame.outputs.cause.jar) == ("controller", TEN_JAR_WEAK)
    assert observer.actions() == ["shutdown", "disconnect"]
    assert observer.last("shutdown")["jar"] == TEN_JAR_WEAK


@pytest.mark.failure(2)
@pytest.mark.parametrize("victim", ["controller", "broker"])
async def test_the_edge_alone_stops_it_and_reports_later(
    ten_jars, broker, observer, controller, victim
):
    await start(controller, observer)
    async with ten_jars.edge() as live:
        ten_jars.plant.mains = False
        await live(30)
        await until(lambda: "on_battery" in observer.alarms())
        dead = {"controller": controller, "broker": broker}[victim]
        dead.kill()
        await live(800, ten_jars.disconnected)
        assert ten_jars.disconnected()
        assert ten_jars.lowest_v > 10.0

        await asyncio.to_thread(dead.start)
        while "edge_tripped" not in observer.alarms():
            await live()
            await asyncio.sleep(0.1)
    tripped = [a for a in observer.last("state")["alarms"] if a["code"] == "edge_tripped"]
    assert [alarm["jar"] for alarm in tripped] == [TEN_JAR_WEAK]
    assert observer.actions() == []


@pytest.mark.failure(8)
@pytest.mark.parametrize("loses", [None, "its file", "the relay chip"])
async def test_a_restarted_edge_keeps_the_disconnect(ten_jars, tmp_path, loses):
    ten_jars.plant.mains = False
    ten_jars.plant.step(690)
    async with ten_jars.edge() as live:
        await live(100, ten_jars.disconnected)
    assert ten_jars.disconnected()
    if loses == "its file":
        (tmp_path / "data/edge/ups1/latch.json").write_text("torn")
    elif loses:
        ten_jars.rig.bus.reset(ten_jars.rig.chips["relays"])
    async with ten_jars.edge() as live:
        for _ in range(30):
            assert ten_jars.disconnected() or loses == "the relay chip"
            assert (await live()).outputs.supply == "disconnected"
    assert ten_jars.disconnected()


@pytest.mark.failure(14)
@pytest.mark.parametrize("fault", ["hang", "refuse"])
async def test_frames_go_on_with_nulls_while_the_bus_is_down(ten_jars, fault):
    ten_jars.plant.mains = False
    async with ten_jars.edge() as live:
        await live(5)
        getattr(ten_jars.rig.bus, fault)()
        frame = await live(20)
        assert (frame.seq, frame.strings[0].jar_v) == (25, [None] * 10)
        assert {"bus_fault", "output_fault"} <= frame.faults.keys()
        ten_jars.rig.bus.release()
        frame = await live()
        while frame.faults:
            await asyncio.sleep(0.05)
            frame = await live()
    assert all(11 < voltage_v < 13 for voltage_v in frame.strings[0].jar_v)
    assert ten_jars.plant.hosts == "running"


@pytest.mark.failure(15)
@pytest.mark.parametrize("victim", ["edge", "controller", "broker"])
async def test_the_charger_floats_when_any_part_stops(
    tmp_path, broker, observer, controller, victim
):
    site = write_site(tmp_path, broker.port, jars=2, wired=True, lease_s=3)
    cabinet = Cabinet(site, Plant(site.cabinet("ups1").profile, {"a": 2}, load_w=100, soc=0.5))
    charger, agent = cabinet.plant.charger, cabinet.agent()
    await start(controller, observer)
    async with running(agent.run()):
        await until(lambda: charger.voltage_v > 2.39 * 12, "the bulk setpoint")
        if victim != "edge":
            {"controller": controller, "broker": broker}[victim].kill()
            await until(lambda: charger.voltage_v < 2.28 * 12, "the lease to end")
    assert charger.voltage_v == pytest.approx(2.27 * 12, abs=0.05)


@pytest.mark.failure(19)
async def test_retained_and_replayed_orders_do_nothing(ten_jars, observer):
    order = {"id": "1", "action": "disconnect", "reason": "test", "commanded": True}
    agent = ten_jars.agent()
    answers = {"boot_id": agent.boot_id, "seq": 1}
    observer.publish("shutdown", order | {"answers": answers}, retain=True)
    async with running(agent.run(scan=False)):
        await agent.cycle(0, None)
        await agent.link.connected.wait()
        observer.publish("shutdown", order | {"answers": answers | {"boot_id": "earlier"}})
        observer.publish("shutdown", order | {"answers": answers | {"seq": 2}})
        observer.publish("shutdown", b"[" * 10_000)
        await until(lambda: agent.refused == 3)
        await agent.cycle(1, None)
        assert not ten_jars.disconnected()
        observer.publish("shutdown", order | {"answers": answers | {"seq": 2}})
        await until(ten_jars.disconnected, "the same order, now that it answers a fresh frame")


@pytest.mark.failure(21)
async def test_scanning_goes_on_while_the_broker_never_answers(tmp_path):
    async with await asyncio.start_server(lambda reader, _: reader.read(), "127.0.0.1", 0) as mute:
        site = write_site(tmp_path, mute.sockets[0].getsockname()[1], wired=True)
        patient = site.mqtt.model_copy(update={"timeout_s": 600, "keepalive_s": 600})
        agent = Cabinet(site.model_copy(update={"mqtt": patient}), ten_jar_case()).agent()
        async with running(agent.run()):
            await until(lambda: agent.frame and agent.frame.seq >= 3)
            assert (agent.link.connections, agent.link.last_error) == (0, None), "still waiting"


@pytest.mark.failure(23)
async def test_the_edge_protects_with_no_disk(ten_jars, tmp_path):
    (tmp_path / "data").write_text("a file, where the folder should be")
    ten_jars.plant.mains = False
    ten_jars.plant.step(690)
    async with ten_jars.edge() as live:
        frame = await live(100, ten_jars.disconnected)
    assert ten_jars.disconnected()
    assert "edge_storage" in frame.faults
