"""A fleet of 40-jar cabinets in an outage, at a frame a second over Mosquitto.

    python -m tests.benchmarks.fleet [--cabinets 500] [--seconds 30] [--influxdb on|off|down]

The real `jarwatch controller` and a bare aiomqtt subscriber that only validates each frame run side
by side. At the end every cabinet's weak jar collapses in the same second.
"""

import argparse
import asyncio
import json
import math
import socket
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import aiomqtt
import paho.mqtt.client as paho
import psutil

from jarwatch_schemas.messages import Frame, Outputs
from jarwatch_schemas.profile import Profile
from jarwatch_simulator.plant import Plant
from tests.support.influx import influxd
from tests.support.servers import Process, free_port, jarwatch, mosquitto

JARS = 40
FLOAT_S, WARM_UP_S, COLLAPSE_S = 3, 35, 6
KEPT_S = 60
BROKER = "allow_anonymous true\nmax_queued_messages 100000\nmax_inflight_messages 0"


def write_site(folder, port, cabinets, influx_url):
    text = f'site = "hq"\n[mqtt]\nport = {port}\n[batteries.jar]\ncells = 6\ncapacity_ah = 100\n'
    if influx_url:
        text += f'[influxdb]\nurl = "{influx_url}"\n'
    for number in range(cabinets):
        text += f'[cabinets.ups{number}]\nbattery = "jar"\nstrings = {{ a = {JARS} }}\n'
        text += 'charge_mode = "four_state"\n'
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


def record(outage_s):
    """One cabinet's frames as our edge sends them: float, part of an hour's outage, a collapse."""
    plant = Plant(Profile(cells=6, capacity_ah=100), {"a": JARS}, load_w=25_000)
    for second in range(FLOAT_S + outage_s + COLLAPSE_S):
        plant.mains = second < FLOAT_S
        plant.step(1.0)
        scan = plant.scan()
        string = scan.strings[0].model_dump()
        if second >= FLOAT_S + outage_s:
            string["voltage_v"] -= string["jar_v"][6] - 9.5
            string["jar_v"][6] = 9.5
        string["jar_v"] = [round(value, 3) for value in string["jar_v"]]
        string["jar_c"] = [round(value, 1) for value in string["jar_c"]]
        for key in ("voltage_v", "current_a"):
            string[key] = round(string[key], 3)
        yield Frame(
            boot_id="7f3a9c01",
            seq=second,
            uptime_s=second,
            mains=scan.mains,
            ambient_c=25.0,
            strings=[string],
            outputs=Outputs(stage="float", voltage_v=544.8, current_a=10.0),
        ).encode()


class Fleet:
    """Publishes for every cabinet, and times each disconnect from the frame that it answers."""

    def __init__(self, port, cabinets):
        self.topics = [f"jarwatch/v1/hq/ups{number}/telemetry" for number in range(cabinets)]
        self.sent_s, self.latency_s, self.ready = {}, {}, False
        self.behind_s = 0.0
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.max_inflight_messages = 0
        self.client.on_message = self._hear
        self.client.connect("127.0.0.1", port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.subscribe(
            [(f"jarwatch/v1/hq/+/{leaf}", 0) for leaf in ("shutdown", "presence")]
        )
        self.client.subscribe("jarwatch/v1/hq/ups0/state")

    def _hear(self, client, userdata, message):
        heard_s, body = time.monotonic(), json.loads(message.payload)
        self.ready = True
        cabinet = message.topic.rpartition("/")[0] + "/telemetry"
        if body.get("seq") is not None:
            self.behind_s = heard_s - self.sent_s.get((cabinet, body["seq"]), heard_s - KEPT_S)
        if body.get("action") == "disconnect" and cabinet not in self.latency_s:
            self.latency_s[cabinet] = heard_s - self.sent_s[cabinet, body["answers"]["seq"]]

    def idle(self, until_s):
        self.client.loop(0)
        while (left_s := until_s - time.monotonic()) > 0:
            self.client.loop(left_s)

    def second(self, seq, payload, *, at_once=False):
        """Agents' clocks are unrelated, so their frames spread evenly over the second."""
        began_s = time.monotonic()
        for index, topic in enumerate(self.topics):
            self.idle(began_s + (0 if at_once else index / len(self.topics)))
            self.sent_s[topic, seq] = time.monotonic()
            self.client.publish(topic, payload, qos=1)
        self.idle(began_s + 1)
        for topic in self.topics:
            self.sent_s.pop((topic, seq - KEPT_S), None)


async def bare(port):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("jarwatch/v1/hq/+/telemetry", qos=1)
        async for message in client.messages:
            Frame.model_validate_json(message.payload)


def cpu_s(process):
    return sum(psutil.Process(process.child.pid).cpu_times()[:2])


def memory_mb(process):
    return psutil.Process(process.child.pid).memory_info().rss / 1e6


def measure(cabinets, seconds, influx, at_once, stack):
    folder = Path(stack.enter_context(TemporaryDirectory()))
    port = stack.enter_context(mosquitto(folder, BROKER)).port
    url = {"off": None, "down": f"http://127.0.0.1:{free_port()}"}.get(influx)
    if influx == "on":
        url = stack.enter_context(influxd(folder)).url
    site = write_site(folder, port, cabinets, url)
    command = [sys.executable, "-m", "tests.benchmarks.fleet", "--bare", port]
    baseline = stack.enter_context(Process(command, folder / "bare.log"))
    controller = stack.enter_context(jarwatch("controller", site, log=folder / "controller.log"))
    frames, fleet = list(record(WARM_UP_S + seconds)), Fleet(port, cabinets)
    while not fleet.ready:
        assert controller.running, controller.output()
        fleet.idle(time.monotonic() + 0.1)

    first = FLOAT_S + WARM_UP_S
    marks, sizes_mb = [], []
    for seq, payload in enumerate(frames):
        if seq in (first, first + seconds):
            marks.append((cpu_s(controller), cpu_s(baseline)))
            behind_s = fleet.behind_s
        if seq >= first:
            sizes_mb.append(memory_mb(controller))
        fleet.second(seq, payload, at_once=at_once and seq >= first + seconds)
    deadline_s = time.monotonic() + 15
    while len(fleet.latency_s) < cabinets and time.monotonic() < deadline_s:
        fleet.idle(time.monotonic() + 0.1)
    ours_us, bare_us = (1e6 * (b - a) / cabinets / seconds for a, b in zip(*marks, strict=True))
    latency_ms = sorted(1000 * seconds for seconds in fleet.latency_s.values())
    if len(latency_ms) < cabinets:
        print(f"{cabinets} cabinets: overloaded; {len(latency_ms)} got their disconnect")
        latency_ms = latency_ms or [math.nan]
    print(
        f"{cabinets} cabinets, InfluxDB {influx}, {seconds} s: {ours_us:.0f} µs a frame against "
        f"{bare_us:.0f} bare, {ours_us / bare_us:.2f} times; {ours_us * cabinets / 1e4:.0f}% of a "
        f"core, {behind_s:.1f} s behind; "
        f"memory {sizes_mb[0]:.0f}, {sizes_mb[len(sizes_mb) // 2]:.0f}, {sizes_mb[-1]:.0f} "
        f"MB at the start, middle and end; {len(fleet.latency_s)} disconnects"
        + (" from one burst" if at_once else "")
        + f", median {statistics.median(latency_ms):.1f} ms, "
        f"p99 {latency_ms[int(0.99 * (len(latency_ms) - 1))]:.1f} ms"
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.fleet")
    parser.add_argument("--cabinets", type=int, default=500)
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument("--influxdb", choices=["off", "on", "down"], default="off")
    parser.add_argument("--burst", action="store_true", help="send the last frames all at once")
    parser.add_argument("--bare", type=int, metavar="PORT", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.bare:
        asyncio.run(bare(options.bare))
    with ExitStack() as stack:
        measure(options.cabinets, options.seconds, options.influxdb, options.burst, stack)


if __name__ == "__main__":
    main()
