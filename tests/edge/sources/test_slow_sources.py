"""A real agent, with a source that is slow or has hung."""

import asyncio
import threading
from contextlib import asynccontextmanager
from itertools import count

import pytest

from jarwatch.loopback import running
from jarwatch_edge import agent
from jarwatch_edge.agent import EdgeAgent
from jarwatch_edge.board import Board, NoRelays
from jarwatch_edge.sources.base import Capability, Point, PointKind, Readout, Sample
from jarwatch_schemas.messages import Answers, ShutdownOrder
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant
from tests.support.observer import Observer
from tests.support.rigs import wiring_for
from tests.support.sites import write_site
from tests.support.sources import make_source
from tests.support.waiting import until

AMBIENT = Point(PointKind.AMBIENT_C)


class Cabinet:
    """Two jars on emulated chips, with no ambient probe. A second source may supply that."""

    def __init__(self, folder, port, *, relays_on_gpio=False):
        wiring = wiring_for(2, ambient=False)
        if relays_on_gpio:
            wiring["shutdown"]["pin"], wiring["disconnect"]["pin"] = "gpio.17", "gpio.27"
        self.site = write_site(folder, port, jars=2, hardware=wiring)
        spec = self.site.cabinet("ups1")
        self.plant = Plant(spec.profile, spec.settings.strings, load_w=500)
        self.hardware = EmulatedHardware(spec, self.plant.terminals)
        self.board = self.hardware.board()
        self.answers = threading.Event()
        """The second source's reads block while this is clear."""
        self._port = port
        self._seconds = count(1)

    def add_source(self, *, max_age_s=600.0, **attributes):
        def read():
            self.answers.wait()
            return Readout({AMBIENT: Sample(21.0)})

        source = make_source({AMBIENT: Capability(1.0, max_age_s)}, read, **attributes)
        self.board.sources = [*self.board.sources, source]

    @asynccontextmanager
    async def running(self):
        self.agent = EdgeAgent(self.site, "ups1", self.board)
        async with running(self.agent.run(scan=False)):
            await self.agent.link.connected.wait()
            try:
                yield
            finally:
                self.answers.set()
                self.hardware.bus.release()

    async def frame(self):
        return await self.agent.cycle(next(self._seconds), None)

    async def frame_where(self, condition):
        async with asyncio.timeout(20):
            while True:
                if condition(frame := await self.frame()):
                    return frame
                await asyncio.sleep(0.02)

    async def order_shutdown(self):
        answers = Answers(boot_id=self.agent.boot_id, seq=self.agent.frame.seq)
        order = ShutdownOrder(id="1", answers=answers, action="shutdown", reason="test")
        with Observer(self._port) as observer:
            observer.publish("shutdown", order.model_dump(mode="json"))
            await until(lambda: self.agent.orders_received)


@pytest.mark.parametrize("paces_frames", [False, True])
async def test_an_order_moves_its_relay_while_a_source_hangs(tmp_path, broker, paces_frames):
    cabinet = Cabinet(tmp_path, broker.port)
    cabinet.add_source(paces_frames=paces_frames, timeout_s=600)
    async with cabinet.running():
        cabinet.answers.set()
        await cabinet.frame()
        cabinet.answers.clear()
        next_frame = asyncio.create_task(cabinet.frame())
        await cabinet.order_shutdown()
        await until(lambda: cabinet.plant.terminals.shutdown)
        assert not (paces_frames and next_frame.done())
        cabinet.answers.set()
        await next_frame


async def test_the_edge_disconnects_a_flat_battery_while_a_source_hangs(tmp_path, broker):
    cabinet = Cabinet(tmp_path, broker.port)
    cabinet.add_source(timeout_s=600)
    plant = cabinet.plant
    async with cabinet.running():
        plant.mains, plant.load_w = False, 2000
        for jar in plant.jars["a"]:
            jar.soc = 0.6
        async with asyncio.timeout(60):
            while not plant.terminals.disconnect:
                plant.step(1.0)
                frame = await cabinet.frame()
        assert (frame.outputs.cause.by, frame.ambient_c) == ("edge", None)


async def test_relays_on_gpio_move_while_the_i2c_bus_hangs(tmp_path, broker):
    cabinet = Cabinet(tmp_path, broker.port, relays_on_gpio=True)
    async with cabinet.running():
        await cabinet.frame()
        cabinet.hardware.bus.hang()
        await cabinet.frame()
        await cabinet.order_shutdown()
        await until(lambda: cabinet.plant.terminals.shutdown)
        assert (await cabinet.frame()).faults == {"bus_fault": "The I²C bus does not respond"}


async def test_relays_on_a_hung_i2c_bus_raise_a_fault_and_move_when_it_returns(tmp_path, broker):
    cabinet = Cabinet(tmp_path, broker.port)
    cabinet.add_source()
    async with cabinet.running():
        cabinet.answers.set()
        await cabinet.frame_where(lambda frame: frame.ambient_c)
        cabinet.hardware.bus.hang()
        await cabinet.frame()
        await cabinet.order_shutdown()
        frame = await cabinet.frame()
        assert frame.faults.keys() == {"bus_fault", "output_fault"}
        assert (frame.strings[0].jar_v, frame.ambient_c) == ([None, None], 21.0)
        assert not cabinet.plant.terminals.shutdown
        cabinet.hardware.bus.release()
        await cabinet.frame_where(lambda frame: not frame.faults)
        assert cabinet.plant.terminals.shutdown


@pytest.mark.parametrize(
    ("limit", "message"),
    [({"timeout_s": 0.5}, "does not respond"), ({"max_age_s": 0.5}, "gives old readings")],
)
async def test_a_silent_source_gives_nulls_and_a_fault_and_recovers(
    tmp_path, broker, limit, message
):
    cabinet = Cabinet(tmp_path, broker.port)
    cabinet.add_source(**limit)
    async with cabinet.running():
        cabinet.answers.set()
        await cabinet.frame_where(lambda frame: frame.ambient_c == 21.0)
        cabinet.answers.clear()
        frame = await cabinet.frame_where(lambda frame: frame.ambient_c is None)
        assert frame.faults["bus_fault"].startswith(f"The monitor {message}")
        assert None not in frame.strings[0].jar_v
        cabinet.answers.set()
        frame = await cabinet.frame_where(lambda frame: frame.ambient_c == 21.0)
        assert not frame.faults


async def test_a_bug_in_a_bought_device_s_source_is_a_fault_and_stops_no_frame(tmp_path, broker):
    cabinet = Cabinet(tmp_path, broker.port)
    cabinet.board.sources = [*cabinet.board.sources, make_source({}, lambda: 1 / 0)]
    async with cabinet.running():
        frame = await cabinet.frame_where(lambda frame: frame.faults)
    assert "ZeroDivisionError" in frame.faults["bus_fault"]
    assert None not in frame.strings[0].jar_v


@pytest.mark.parametrize(
    ("wired", "read_s", "limit_s", "ambient_c"),
    [(False, 0.3, 60, 21.0), (False, 60, 0.1, None), (True, 60, 60, None)],
)
async def test_the_first_frame_waits_for_a_slow_source_only_if_nothing_is_wired(
    tmp_path, broker, monkeypatch, wired, read_s, limit_s, ambient_c
):
    monkeypatch.setattr(agent, "_FIRST_READ_LIMIT_S", limit_s)
    cabinet, frames = Cabinet(tmp_path, broker.port), asyncio.Queue()
    cabinet.board = cabinet.board if wired else Board([], NoRelays())
    cabinet.add_source()
    edge = EdgeAgent(cabinet.site, "ups1", cabinet.board)
    edge.on_frame = lambda: frames.put_nowait(edge.frame)
    asyncio.get_running_loop().call_later(read_s, cabinet.answers.set)
    async with running(edge.run()):
        first = await asyncio.wait_for(frames.get(), 20)
        cabinet.answers.set()
    assert first.ambient_c == ambient_c
