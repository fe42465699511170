"""What history costs a controller and an SD card: `python -m tests.benchmarks.history [MINUTES]`.

The fleet is 500 simulated cabinets of 40 jars, all discharging, with no broker. MINUTES is how long
InfluxDB then stays away, in battery time.
"""

import asyncio
import os
import random
import sys
import tempfile
import time
from pathlib import Path

import psutil

from jarwatch_controller.cabinet.result import Now, StepResult
from jarwatch_controller.history.influx import connect
from jarwatch_controller.view import CabinetView
from jarwatch_schemas.messages import Outputs
from tests.support.frames import make_frame
from tests.support.history import HistoryRig, at, history_site, influx_table
from tests.support.influx import influxd
from tests.support.spooling import Edge

CABINETS, JARS, SECONDS = 500, 40, 20
NOISE = random.Random(1)
PROCESS = psutil.Process()


def frame(second, current_a=-24.0, **fields):
    jar_v = [round(NOISE.gauss(12.2 if current_a < 0 else 13.6, 0.01), 3) for _ in range(JARS)]
    jar_c = [round(NOISE.gauss(25, 0.2), 2) for _ in range(JARS)]
    fields |= {"time": at(second), "mains": current_a >= 0, "outputs": Outputs()}
    voltage_v = round(sum(jar_v), 2)
    return make_frame(
        second, jar_v, current_a, voltage_v=voltage_v, jar_c=jar_c, settings_id="x", **fields
    )


def resting(second, **fields):
    return frame(second, 0.01, **fields)


async def cpu_s(work):
    began_s = time.process_time()
    await work
    return time.process_time() - began_s


async def send_batch(rig, server):
    while await rig.influx_writer.send_batch(server):
        pass


async def watch_loop(held_s):
    """The processor time that the loop's thread spends between two chances to send an order."""
    while True:
        began_s = time.thread_time()
        await asyncio.sleep(0.0005)
        held_s.append(time.thread_time() - began_s)


async def fleet(rig):
    hook_s = journal_s = influx_s = 0.0
    held_s = []
    async with connect(rig.site.influxdb) as server:
        await server.prepare()
        for second in range(1, 2 * SECONDS + 1):
            if (
                second == SECONDS // 2
            ):  # The start, with its health reports, is not the steady cost.
                while any(cabinet.health_ms for cabinet in rig.recorder.cabinets.values()):
                    await rig.recorder.flush()
                await send_batch(rig, server)
                hook_s = journal_s = influx_s = 0.0
            sent = frame(second)
            for cabinet in rig.controller.cabinets.values():
                out = cabinet.on_frame(sent, Now(time.monotonic(), at(second)))
                began_s = time.thread_time()
                rig.recorder.on_result(CabinetView(cabinet), out)
                hook_s += time.thread_time() - began_s
            if second < SECONDS // 2 + SECONDS:
                journal_s += await cpu_s(rig.recorder.flush())
                influx_s += await cpu_s(send_batch(rig, server))
                spent_s = (hook_s, journal_s, influx_s)
            else:
                watching = asyncio.create_task(watch_loop(held_s))
                await rig.recorder.flush()
                await send_batch(rig, server)
                watching.cancel()
    for name, total_s in zip(("hook", "journal", "InfluxDB"), spent_s, strict=True):
        print(f"{name}: {total_s / SECONDS / CABINETS * 1e6:.0f} µs of CPU a frame")
    held_s.sort()
    p99_ms, most_ms = 1000 * held_s[len(held_s) * 99 // 100], 1000 * held_s[-1]
    print(f"event loop held: {p99_ms:.1f} ms at the 99th percentile, {most_ms:.1f} ms at most")


async def influx_away(rig, minutes):
    """Only history runs here: every cabinet's last reading is recorded again each second."""
    for second in range(100, 100 + 60 * minutes):
        sent = frame(second)
        for cabinet in rig.controller.cabinets.values():
            out = StepResult(Now(time.monotonic(), at(second)), sent)
            out.live = True
            rig.recorder.on_result(CabinetView(cabinet), out)
        await rig.recorder.flush()
        rig.confirmations.clear()
        if (minute := (second - 99) / 60) in (1, minutes // 2, minutes):
            counters, resident = rig.history.counters, PROCESS.memory_info().rss
            print(
                f"InfluxDB away {minute:.0f} min: {resident / 1e6:.0f} MB resident,"
                f" {counters.disk_bytes / 1e6:.0f} MB on disk, {counters.dropped} dropped"
            )


async def card(folder, name, make_frame, *, connected):
    """Pages written over 20 minutes. The kernel's write-back every 30 s is done here by hand."""
    folder.mkdir()
    edge = await Edge(history_site(folder, strings=f"a = {JARS}")).start()
    if not connected:
        edge.connected.clear()
    before = PROCESS.io_counters().write_bytes
    for _ in range(40):
        await edge.run(make_frame, 30)
        for path in edge.files():
            with path.open("rb") as file:
                os.fsync(file.fileno())
    written, held = (PROCESS.io_counters().write_bytes - before) * 72, edge.disk_bytes() * 72
    kept = "" if connected else f", {held / 1e6:.0f} MB kept"
    print(f"spool, {name}: {written / 1e6:.0f} MB written a day{kept}")


async def controller_disk(folder):
    """One resting cabinet with InfluxDB's default interval, flushed once a second."""
    folder.mkdir()
    rig = HistoryRig(history_site(folder, "[history]\ninterval_s = 10", strings=f"a = {JARS}"))
    await rig.take([resting(1)])
    before = PROCESS.io_counters().write_bytes
    for second in range(2, 1202):
        await rig.take([resting(second)])
    written = (PROCESS.io_counters().write_bytes - before) * 72
    print(f"controller, one resting cabinet: {written / 1e6:.0f} MB written a day")


async def main(folder, minutes):
    await card(folder / "1", "at rest", resting, connected=True)
    await card(folder / "2", "at rest with no controller", resting, connected=False)
    await card(folder / "3", "on battery", frame, connected=True)
    await card(folder / "4", "on battery with no controller", frame, connected=False)
    await controller_disk(folder / "5")
    with influxd(folder) as influx:
        names = [f"ups{number}" for number in range(CABINETS)]
        site = history_site(folder, influx_table(influx), strings=f"a = {JARS}", cabinets=names)
        await fleet(rig := HistoryRig(site))
    await influx_away(rig, minutes)
    read_s = await cpu_s(rig.history.rows("ups250", at(0), at(100 + 60 * minutes), 60))
    print(f"reading one cabinet's {minutes} min back: {1000 * read_s:.0f} ms of CPU")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 2))
