"""What the fleet benchmarks share: the servers, a cabinet's frames, and their publisher."""

import json
import socket
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import paho.mqtt.client as paho
import psutil

from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.received_frames import ReceivedFrames
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.known_faults import known_faults, only_faulty
from jarwatch_runtime.storage import connect_read_only
from jarwatch_schemas import load_site
from jarwatch_schemas.messages import Frame, Outputs
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_simulator.plant import Plant
from tests.support.frames import make_spec
from tests.support.influx import influxd
from tests.support.servers import free_port, jarwatch, mosquitto

JARS = 40
BROKER = "allow_anonymous true\nmax_inflight_messages 200\nmax_queued_messages 20000"
"""The limits that `jarwatch broker` writes."""
KINDS = 20
"""How many different cabinets are recorded. A fleet repeats them."""
FAULTS = {0: "dead", 4: "stepped", 8: "dead", 12: "loose", 16: "dead"}
"""By kind of cabinet, so that a quarter of the strings have a sensor fault."""
SPEC = make_spec(JARS, {"capacity_ah": 100}, charge_mode="four_state")
LOAD_KW = 25.0
"""This lasts about an hour."""

_BOOT_ID = "7f3a9c01"
_COLLAPSED_V = 9.5
_FAULTY_JAR, _FAULT_V, _FAULT_FROM_SEQ = 20, 0.6, 9
_LOAD_NOISE, _LOAD_RANGE, _LOAD_STEPS_EVERY_S = 0.01, (0.7, 1.3), 60.0


class Rig:
    """Mosquitto and the real `jarwatch controller`, with InfluxDB `on`, `off` or `down`."""

    def __init__(self, stack, names, influx):
        self.folder = folder = Path(stack.enter_context(TemporaryDirectory()))
        self.port = stack.enter_context(mosquitto(folder, BROKER)).port
        url = {"off": None, "down": f"http://127.0.0.1:{free_port()}"}.get(influx)
        if influx == "on":
            url = stack.enter_context(influxd(folder)).url
        self._site = site = write_site(folder, self.port, names, url)
        log = folder / "controller.log"
        self.controller = stack.enter_context(jarwatch("controller", site, log=log))

    def frames_taken(self, before_seq):
        """Stop the controller, and count the frames that its history file says it has decided."""
        self.controller.stop()
        with closing(connect_read_only(history_path(load_site(self._site)))) as database:
            rows = database.execute("SELECT * FROM boots WHERE cabinet LIKE 'ups%'").fetchall()
        count = 0
        for cabinet, boot_id, text in rows:
            (received := ReceivedFrames(cabinet)).load(boot_id, text)
            count += sum(seq in received.boots[boot_id].taken for seq in range(before_seq))
        return count


def write_site(folder, port, names, influx_url):
    text = f'site = "hq"\n[mqtt]\nport = {port}\n[batteries.test]\ncells = 6\ncapacity_ah = 100\n'
    if influx_url:
        text += f'[influxdb]\nurl = "{influx_url}"\n'
    for name in names:
        text += f'[cabinets.{name}]\nbattery = "test"\nstrings = {{ a = {JARS} }}\n'
        text += 'charge_mode = "four_state"\n'
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


class Recording:
    """One cabinet's frames, with the noise of a 16-bit converter.

    Its load varies by 1% from frame to frame, and steps to another level about once a minute. With
    `outputs`, the frames are as our edge sends them. Without, they are another maker's.
    """

    def __init__(self, kind=1, *, load_kw=LOAD_KW, outputs=False):
        self.payloads = []
        self._fault, self._outputs = FAULTS.get(kind), outputs
        self._usual_w = self._level_w = 1000 * load_kw
        self._plant = Plant(SPEC.profile, {"a": JARS}, load_w=self._level_w, seed=kind)
        self._random = Random(kind)
        self._booted_at = datetime.now(UTC)
        self._reading = None

    def add(self, frames, *, mains, step_s=1.0, collapsed=False):
        plant, random = self._plant, self._random
        plant.mains = mains
        for _ in range(frames):
            if random.random() < step_s / _LOAD_STEPS_EVERY_S:
                self._level_w = self._usual_w * random.uniform(*_LOAD_RANGE)
            plant.load_w = self._level_w * random.gauss(1, _LOAD_NOISE)
            plant.step(step_s)
            scan, seq = plant.scan(), len(self.payloads)
            fault = self._fault if seq >= _FAULT_FROM_SEQ else None
            frame = Frame(
                boot_id=_BOOT_ID,
                seq=seq,
                uptime_s=plant.time_s,
                mains=scan.mains,
                ambient_c=round(scan.ambient_c, 1),
                strings=[_as_sent(scan.strings[0].model_dump(), collapsed, fault)],
            )
            self.payloads.append((self._from_edge(frame) if self._outputs else frame).encode())
        return self

    def _from_edge(self, frame):
        self._reading = check_frame(SPEC, frame, frame.uptime_s, self._reading)
        faults = only_faulty(known_faults(self._reading, {}))
        outputs = Outputs(stage="float", voltage_v=544.8, current_a=10.0, sensor_faults=faults)
        time = self._booted_at + timedelta(seconds=frame.uptime_s)
        fields = {"outputs": outputs, "settings_id": SPEC.fingerprint(), "time": time}
        return frame.model_copy(update=fields)


def _as_sent(string, collapsed, fault):
    jar_v = string["jar_v"]
    if collapsed:
        string["voltage_v"] -= jar_v[6] - _COLLAPSED_V
        jar_v[6] = _COLLAPSED_V
    if fault in ("stepped", "loose"):
        jar_v[_FAULTY_JAR] -= _FAULT_V
    if fault == "loose":
        jar_v[_FAULTY_JAR + 1] += _FAULT_V
    if fault == "dead":
        jar_v[_FAULTY_JAR] = None
    return string | {
        "voltage_v": round(string["voltage_v"], 3),
        "current_a": round(string["current_a"], 3),
        "jar_v": [value and round(value, 3) for value in jar_v],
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


def waited_s(process):
    """For how long its main thread was ready, but other programs had every core."""
    return int(Path(f"/proc/{process.child.pid}/schedstat").read_text().split()[1]) / 1e9


def memory_mb(process):
    return psutil.Process(process.child.pid).memory_info().rss / 1e6
