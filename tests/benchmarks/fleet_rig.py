"""What the fleet benchmarks share: the servers, a cabinet's frames, and their publisher."""

import json
import socket
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import paho.mqtt.client as paho
import psutil

from jarwatch_schemas.messages import Frame
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_simulator.plant import Plant
from tests.support.influx import influxd
from tests.support.servers import free_port, jarwatch, mosquitto

JARS = 40
BROKER = "allow_anonymous true\nmax_inflight_messages 200\nmax_queued_messages 20000"
"""The limits that `jarwatch broker` writes."""
_COLLAPSED_V = 9.5


class Rig:
    """Mosquitto and the real `jarwatch controller`, with InfluxDB `on`, `off` or `down`."""

    def __init__(self, stack, names, influx):
        self.folder = folder = Path(stack.enter_context(TemporaryDirectory()))
        self.port = stack.enter_context(mosquitto(folder, BROKER)).port
        url = {"off": None, "down": f"http://127.0.0.1:{free_port()}"}.get(influx)
        if influx == "on":
            url = stack.enter_context(influxd(folder)).url
        site = write_site(folder, self.port, names, url)
        log = folder / "controller.log"
        self.controller = stack.enter_context(jarwatch("controller", site, log=log))


def write_site(folder, port, names, influx_url):
    text = f'site = "hq"\n[mqtt]\nport = {port}\n[batteries.jar]\ncells = 6\ncapacity_ah = 100\n'
    if influx_url:
        text += f'[influxdb]\nurl = "{influx_url}"\n'
    for name in names:
        text += f'[cabinets.{name}]\nbattery = "jar"\nstrings = {{ a = {JARS} }}\n'
        text += 'charge_mode = "four_state"\n'
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


class Recording:
    """One cabinet's frames, as our edge sends them. Its load would last an hour."""

    def __init__(self, outputs=None):
        self.payloads = []
        self._outputs = outputs
        self._plant = Plant(Profile(cells=6, capacity_ah=100), {"a": JARS}, load_w=25_000)

    def add(self, frames, *, mains, step_s=1.0, collapsed=False):
        plant = self._plant
        plant.mains = mains
        for _ in range(frames):
            plant.step(step_s)
            scan = plant.scan()
            frame = Frame(
                boot_id="7f3a9c01",
                seq=len(self.payloads),
                uptime_s=plant.time_s,
                mains=scan.mains,
                ambient_c=25.0,
                strings=[_as_sent(scan.strings[0].model_dump(), collapsed)],
                outputs=self._outputs,
            )
            self.payloads.append(frame.encode())
        return self


def _as_sent(string, collapsed):
    if collapsed:
        string["voltage_v"] -= string["jar_v"][6] - _COLLAPSED_V
        string["jar_v"][6] = _COLLAPSED_V
    return string | {
        "voltage_v": round(string["voltage_v"], 3),
        "current_a": round(string["current_a"], 3),
        "jar_v": [round(value, 3) for value in string["jar_v"]],
        "jar_c": [round(value, 1) for value in string["jar_c"]],
    }


class Publisher:
    """One client that acts as many. It gives `hear` the cabinet, leaf and JSON it gets."""

    def __init__(self, port, subscriptions=(), hear=None):
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.max_inflight_messages = 0
        client.on_message = lambda _client, _data, message: hear(
            *message.topic.split("/")[3:5], json.loads(message.payload)
        )
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for cabinet, leaf in subscriptions:
            client.subscribe(topic("hq", cabinet, leaf))

    def send(self, cabinet, payload, leaf=Leaf.TELEMETRY, command=""):
        self._client.publish(topic("hq", cabinet, leaf, command), payload, qos=1)

    def idle(self, until_s):
        self._client.loop(0)
        while (left_s := until_s - time.monotonic()) > 0:
            self._client.loop(left_s)

    def idle_until(self, condition, limit_s):
        deadline_s = time.monotonic() + limit_s
        while not condition() and time.monotonic() < deadline_s:
            self._client.loop(0.1)
        return condition()


def cpu_s(process):
    return sum(psutil.Process(process.child.pid).cpu_times()[:2])


def memory_mb(process):
    return psutil.Process(process.child.pid).memory_info().rss / 1e6
