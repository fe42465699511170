"""A site of real processes on Mosquitto. Each process may be of either release."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import tomlkit

from tests.releases.source import RECORDS
from tests.support.observer import Observer
from tests.support.servers import free_port, jarwatch, mosquitto
from tests.support.waiting import wait_until

_SCAN_S = 0.5
_HTTP = build_opener(ProxyHandler({}))


def http(port, path, body=None, token=""):
    """GET, or POST if there is a body. JSON comes back parsed."""
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    data = None if body is None else json.dumps(body).encode()
    request = Request(f"http://127.0.0.1:{port}{path}", data, headers)
    with _HTTP.open(request, timeout=60) as response:
        text = response.read().decode()
        return json.loads(text) if response.headers.get_content_subtype() == "json" else text


@contextmanager
def live_site(folder):
    with mosquitto(folder) as broker, Observer(broker.port) as seen, ExitStack() as processes:
        yield LiveSite(folder, broker.port, seen, processes)


class LiveSite:
    def __init__(self, folder, mqtt_port, seen, processes):
        self.file, self.data_dir = folder / "site.toml", folder / "data"
        self.seen = seen
        self.controller = None
        self._http_port, self._processes = free_port(), processes
        table = tomlkit.parse((RECORDS / "site.toml").read_text())
        table["mqtt"]["port"], table["http"]["port"] = mqtt_port, self._http_port
        self.file.write_text(tomlkit.dumps(table))

    def start_controller(self, source):
        log, earlier = self.file.with_name("controller.log"), self.seen.controllers()
        process = jarwatch("controller", self.file, log=log, port=self._http_port, env=source.env)
        self.controller = self._processes.enter_context(process)
        wait_until(lambda: self.seen.controllers() - earlier, "the controller")
        wait_until(lambda: not self.http("/api/site")["problems"], "the controller to be ready")

    def stop_controller(self):
        assert self.controller.stop() == 0, self.controller.output()
        self.controller = None

    def start_edge(self, source, cabinet):
        command = [sys.executable, "-m", "tests.releases.edge", self.file, cabinet]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        child = subprocess.Popen(command, env=os.environ | source.env, **pipes)
        self._processes.enter_context(child)
        self._processes.callback(child.kill)
        assert Path(json.loads(child.stdout.readline())["source"]).is_relative_to(source.root)
        return Edge(self, cabinet, child)

    def http(self, path, body=None):
        token = (self.data_dir / "console-token").read_text().strip()
        return http(self._http_port, path, body, token)

    def command(self, cabinet, name, **arguments):
        reply = self.http(f"/api/cabinets/{cabinet}/commands/{name}", arguments)
        assert reply["ok"], reply
        return reply

    def state(self, cabinet):
        shown = self.http(f"/api/cabinets/{cabinet}")
        return shown["state"] | {"alarms": shown["alarms"]}

    def wait_for_frame(self, cabinet, frame):
        """Until the controller has decided on it, and its orders have passed the broker."""

        def decided():
            state = self.state(cabinet)
            return (state["boot_id"], state["seq"]) == (frame["boot_id"], frame["seq"])

        wait_until(decided, f"frame {frame['seq']} of {cabinet}")
        marks = len(self.seen.all("mark", "_test"))
        self.seen.publish("mark", {}, "_test")
        wait_until(lambda: len(self.seen.all("mark", "_test")) > marks, "the broker")

    def stored(self, cabinet, boot_id):
        """The `seq` of each frame that the controller has confirmed."""
        spans = (s for m in self.seen.all("stored", cabinet) for s in m["boots"].get(boot_id, ()))
        return {seq for first, last in spans for seq in range(first, last + 1)}


class Edge:
    def __init__(self, site, cabinet, child):
        self.mains = True
        self.answers = []
        """What `edge.py` said of each frame."""
        self._site, self._cabinet, self._child = site, cabinet, child

    @property
    def frame(self):
        return self.answers[-1]["frame"]

    @property
    def outputs(self):
        return self.frame["outputs"]

    def step(self, step_s, frames=1):
        """While a controller runs, each frame is answered before the next is taken."""
        for _ in range(frames):
            asked = {"step_s": step_s, "mains": self.mains, "orders": self._orders_sent()}
            print(json.dumps(asked), file=self._child.stdin, flush=True)
            self.answers.append(json.loads(self._child.stdout.readline()))
            if self._site.controller:
                self._site.wait_for_frame(self._cabinet, self.frame)

    def step_until(self, step_s, **outputs):
        for _ in range(400):
            self.step(step_s)
            if outputs.items() <= self.outputs.items():
                return
        raise AssertionError(f"the outputs never became {outputs}: {self.frame}")

    def scan_until(self, condition, what):
        """In real time, because confirmations keep to the wall clock and need frames to flow."""

        def scanned():
            time.sleep(_SCAN_S)
            self.step(_SCAN_S)
            return condition()

        wait_until(scanned, what)

    def stop(self):
        self._child.stdin.close()
        assert self._child.wait(30) == 0

    def _orders_sent(self):
        leaves, boot_id = ("setpoint", "shutdown", "switch"), self.answers and self.frame["boot_id"]
        orders = (order for leaf in leaves for order in self._site.seen.all(leaf, self._cabinet))
        return sum(order["answers"]["boot_id"] == boot_id for order in orders)
