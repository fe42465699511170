"""History across real processes, a real Mosquitto and a real influxd."""

import asyncio
import time
from datetime import UTC, datetime, timedelta

import pytest

from jarwatch.loopback import running
from jarwatch_controller.history.database import history_path
from jarwatch_edge.agent import EdgeAgent
from jarwatch_edge.ports import Scan
from jarwatch_edge.spool import Spool
from tests.support.frames import make_string
from tests.support.history import history_site, influx_table
from tests.support.influx import influxd
from tests.support.observer import Observer
from tests.support.servers import jarwatch
from tests.support.sites import write_site
from tests.support.sources import board_that_reads
from tests.support.waiting import until, wait_until

JAR_1 = "SELECT voltage_v FROM jar WHERE jar = '1'"


@pytest.fixture
def influx(tmp_path):
    with influxd(tmp_path) as server:
        yield server


def controller_of(folder):
    return jarwatch("controller", folder / "site.toml", log=folder / "controller.log")


class Board:
    """Every scan under load has a voltage of its own."""

    def __init__(self):
        self.mains, self.scans = True, 0

    def scan(self):
        self.scans += 1
        jar_v = [13.6, 13.6] if self.mains else [round(12.6 - self.scans / 10_000, 4), 12.5]
        return Scan([make_string(jar_v, 0.0 if self.mains else -12.0)], 22.0, self.mains, {})


@pytest.mark.failure(20, 22)
async def test_every_reading_arrives_once_though_each_server_is_killed(tmp_path, broker, influx):
    site = history_site(tmp_path, influx_table(influx, 10), port=broker.port)
    board, taken, clock_error = Board(), [], [timedelta()]
    devices = board_that_reads({"a": 2}, board.scan)
    agent = EdgeAgent(site, "ups1", devices, spool=Spool(site, "ups1"))

    async def scan():
        began_s, began = time.monotonic(), datetime.now(UTC)
        while True:
            uptime_s = round(time.monotonic() - began_s, 3)
            wall = began + timedelta(seconds=uptime_s)
            frame = await agent.cycle(uptime_s, wall + clock_error[0])
            if not frame.mains:
                taken.append((wall.timestamp() * 1000, frame.strings[0].jar_v[0]))
            await asyncio.sleep(0.1)

    async def more_readings():
        enough = len(taken) + 15
        await until(lambda: len(taken) >= enough)

    async def in_influx(statement, enough):
        while True:
            if enough(points := await asyncio.to_thread(influx.points, statement)):
                return points
            await asyncio.sleep(0.3)

    with controller_of(tmp_path) as controller:
        async with asyncio.timeout(200), running(agent.run(scan=False), scan()):
            await in_influx(JAR_1, len)
            board.mains = False
            await more_readings()
            for server, error in ((influx, 0), (broker, -14 * 24), (controller, 1)):
                await asyncio.to_thread(server.kill)
                clock_error[0] = timedelta(hours=error)
                await more_readings()
                await asyncio.to_thread(server.start)
                # Live frames must flow again before the next blow, or two would count as one.
                await in_influx(f"{JAR_1} AND voltage_v < {taken[-1][1]}", len)
            board.mains = True
            await until(lambda: agent.frame.mains)
            found = await in_influx(f"{JAR_1} AND voltage_v < 13", lambda p: len(p) >= len(taken))
            duration_s = (taken[-1][0] - taken[0][0]) / 1000
            whole = f"duration_s > {duration_s} AND unmeasured_s = 0"
            await in_influx(f"SELECT * FROM lifetime.discharge WHERE {whole}", len)
    assert [point["voltage_v"] for point in found] == [voltage_v for _, voltage_v in taken]
    assert [point["time"] for point in found] == pytest.approx(
        [ms for ms, _ in taken], abs=2, rel=0
    )
    (record,) = influx.points("SELECT * FROM lifetime.discharge")
    assert record["delivered_ah"] == pytest.approx(12 * duration_s / 3600, rel=0.05)
    assert influx.points("SELECT max(frames_backfilled) FROM system WHERE memory_bytes > 0")
    assert "Traceback" not in controller.output()


@pytest.mark.parametrize("dated", [True, False])
def test_an_outside_publisher_in_a_hurry_gets_a_point_a_reading(tmp_path, broker, influx, dated):
    history_site(tmp_path, influx_table(influx, 10), port=broker.port)
    with Observer(broker.port) as outside, controller_of(tmp_path):
        wait_until(outside.controllers, "the controller")
        start = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=10 * dated)
        for seq in range(100):
            string = {"id": "a", "current_a": -9.0, "voltage_v": 24.8, "jar_v": [12.4, 12.4]}
            frame = {"boot_id": "x", "seq": seq, "uptime_s": 900 + seq, "strings": [string]}
            time = {"time": (start + timedelta(seconds=seq)).isoformat()} if dated else {}
            outside.publish("telemetry", frame | time)
        wait_until(lambda: len(influx.points(JAR_1)) >= 100, "every reading")
        assert outside.all("stored") == []
    times_ms = [point["time"] for point in influx.points(JAR_1)]
    assert times_ms == [times_ms[0] + 1000 * seq for seq in range(100)]
    assert abs(times_ms[0] - 1000 * start.timestamp()) <= (0 if dated else 30_000)


def test_an_edge_killed_with_no_controller_hands_its_frames_over_later(tmp_path, broker, influx):
    site = write_site(tmp_path, broker.port, jars=2, wired=True)
    with (tmp_path / "site.toml").open("a") as file:
        file.write(influx_table(influx))
    command = ("edge", tmp_path / "site.toml", "--cabinet", "ups1", "--emulate")
    with Observer(broker.port) as outside, jarwatch(*command, log=tmp_path / "edge.log") as edge:
        wait_until(lambda: len(outside.all("telemetry")) >= 5, "frames")
        edge.kill()
        early = outside.all("telemetry")[:2]
        edge.start()
        with controller_of(tmp_path):
            wanted = {datetime.fromisoformat(f["time"]).timestamp() * 1e6 // 1000 for f in early}
            wait_until(lambda: wanted <= {p["time"] for p in influx.points(JAR_1)}, "the backfill")
            wait_until(lambda: influx.points("SELECT voltage_v FROM setpoint"), "a setpoint")
            spool = site.data_dir / "edge" / "ups1" / "spool"
            wait_until(lambda: not list(spool.glob(f"*{early[0]['boot_id']}*")), "the clean-up")


@pytest.mark.failure(23)
def test_a_battery_is_protected_though_history_cannot_be_written(tmp_path, broker):
    history_path(history_site(tmp_path, port=broker.port)).mkdir(parents=True)
    with Observer(broker.port) as outside, controller_of(tmp_path):
        wait_until(lambda: "history_dropped" in outside.alarms(), "the alarm")
        for seq in range(10):
            string = {"id": "a", "current_a": -24.0, "voltage_v": 19.0, "jar_v": [9.5, 9.5]}
            outside.publish(
                "telemetry", {"boot_id": "x", "seq": seq, "uptime_s": seq, "strings": [string]}
            )
        wait_until(lambda: "disconnect" in outside.actions(), "the order")
