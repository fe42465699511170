"""A real edge, with its spool and its latch, handles an outage while the controller is off."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from jarwatch.loopback import running
from jarwatch_controller.app import build_controller
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import Reader
from jarwatch_edge.agent import EdgeAgent
from jarwatch_edge.app import Devices, serve_edge
from jarwatch_edge.gate import Latch
from jarwatch_edge.gate.latch_file import LatchFile
from jarwatch_edge.ports import Scan
from jarwatch_edge.spool import Spool
from jarwatch_schemas.messages import Cause, Supply
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant
from tests.support.frames import make_string
from tests.support.observer import Observer
from tests.support.sites import write_site
from tests.support.sources import board_that_reads
from tests.support.waiting import until


@pytest.mark.slow
@pytest.mark.failure(48)
async def test_the_returning_controller_raises_its_alarms_and_learns_from_it(tmp_path, broker):
    site = write_site(tmp_path, broker.port, jars=4, wired=True, charge_mode="observe")
    spec = site.cabinet("ups1")
    plant = Plant(spec.profile, spec.settings.strings, load_w=1000.0)
    plant.jar("a", 3).capacity_factor = 0.6
    board = EmulatedHardware(spec, plant.terminals).board()
    agent = EdgeAgent(site, "ups1", board, spool=Spool(site, "ups1"))
    began = datetime.now(UTC) - timedelta(days=1)

    async def run(dt_s, done, pause_s=0.0):
        while not done():
            plant.step(dt_s)
            await agent.cycle(plant.time_s, began + timedelta(seconds=plant.time_s))
            await asyncio.sleep(pause_s)

    with Observer(broker.port) as seen:
        async with asyncio.timeout(200), running(agent.run(scan=False)):
            await run(120, lambda: plant.time_s >= 3600)
            plant.mains = False
            await run(8, lambda: agent.frame.outputs.supply == "disconnected")
            plant.mains = True
            await run(240, lambda: agent.frame.outputs.supply == "on")
            await until(lambda: (seen.last("telemetry") or {}).get("seq") == agent.frame.seq)
            async with running(build_controller(site).run()):
                await run(0.3, lambda: "edge_tripped" in seen.alarms(), pause_s=0.3)
                await until(lambda: "ended" in [event["code"] for event in seen.all("event")])
    assert {"capacity_replace", "edge_tripped"} <= seen.alarms()
    assert (seen.actions(), "on_battery" in seen.alarms()) == ([], False)
    codes = [event["code"] for event in seen.all("event") if event["kind"] in ("power", "order")]
    assert codes == ["battery", "shutdown", "disconnect", "mains"]
    [record] = Reader(history_path(site)).discharges("ups1", 9)
    assert record.jars[2].capacity_pct < 75


async def test_a_renamed_edge_keeps_its_load_disconnected(tmp_path, broker):
    site = write_site(tmp_path, broker.port, jars=2, renamed_from="old")
    cause = Cause(by="command", reason="held off")
    LatchFile(site.data_dir / "edge/old/latch.json").save(
        Latch(supply=Supply.DISCONNECTED, cause=cause)
    )
    board = board_that_reads({"a": 2}, lambda: Scan([make_string([13.6] * 2, 0.0)], 22.0, True, {}))
    with Observer(broker.port) as seen:
        async with running(serve_edge(site, "ups1", Devices(board, None, lambda: None))):
            frame = await until(lambda: seen.last("telemetry"), "a frame")
    assert (frame["outputs"]["supply"], frame["outputs"]["cause"]["reason"]) == (
        "disconnected",
        "held off",
    )
