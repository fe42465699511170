"""What `jarwatch edge` costs with 40 jars, apart from the emulator.

    python -m tests.benchmarks.edge

The agent runs in a process of its own, in real time, with its real drivers. Each transfer goes over
a socket to the emulated chips in this process, which replaces the kernel's I²C call.
"""

import pickle
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import tomlkit

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.loader import load_site
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant
from jarwatch_simulator.reference_wiring import reference_wiring
from tests.support.observer import Observer
from tests.support.servers import jarwatch, mosquitto
from tests.support.waiting import wait_until

SECONDS = 30

# Kept apart from this module, so that the agent's process imports nothing but the product.
AGENT = """
import pickle, socket, sys, time
from jarwatch_edge import wired_board
from jarwatch.main import main

class RemoteBus:
    def __init__(self, number):
        self._socket = socket.socket(fileno=FILENO)
    def _call(self, *call):
        self._socket.send(pickle.dumps(call))
        return pickle.loads(self._socket.recv(4096))
    def write(self, *a): return self._call("write", *a)
    def read(self, *a): return self._call("read", *a)
    def write_read(self, *a): return self._call("write_read", *a)
    def claim(self): return True
    def close(self): pass
    def wait(self, seconds): time.sleep(max(seconds, 0))
    def now_s(self): return time.monotonic()

FILENO = int(sys.argv.pop(1))
wired_board.LinuxBus = RemoteBus
main()
"""


def serve(bus, connection):
    """Keep the emulated bus's time to the wall's, so that a transfer takes as long as on a Pi."""
    offset_s = time.monotonic() - bus.now_s()
    while request := connection.recv(4096):
        name, *arguments = pickle.loads(request)
        bus.wait(max(time.monotonic() - offset_s - bus.now_s(), 0.0))
        result = getattr(bus, name)(*arguments)
        time.sleep(max(bus.now_s() + offset_s - time.monotonic(), 0.0))
        connection.send(pickle.dumps(result))


def measure(folder, port, *, ripple):
    battery, strings = {"cells": 6, "capacity_ah": 100}, {"a": 40}
    wiring = reference_wiring(strings, Profile(**battery), max_current_a=200, ripple=ripple)
    cabinet = {"battery": "jar", "strings": strings, "hardware": wiring}
    table = {"site": "hq", "mqtt": {"port": port}, "batteries": {"jar": battery}}
    (site := folder / "site.toml").write_text(
        tomlkit.dumps(table | {"cabinets": {"ups1": cabinet}})
    )
    spec = load_site(site).cabinet("ups1")
    plant = Plant(spec.profile, strings, load_w=25_000)
    plant.ripple_rms_v = 1.0
    plant.step(1.0)
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    threading.Thread(
        target=serve, args=(EmulatedHardware(spec, plant.terminals).bus, ours), daemon=True
    ).start()

    with Observer(port) as observer, jarwatch("controller", site, log=folder / "log"):
        wait_until(observer.controllers)
        command = [sys.executable, "-c", AGENT, str(theirs.fileno()), "edge", site]
        began_s = time.monotonic()
        agent = subprocess.Popen([*command, "--cabinet", "ups1"], pass_fds=[theirs.fileno()])
        try:
            first = wait_until(lambda: observer.last("telemetry"))
            first_s = time.monotonic() - began_s - (first["seq"] - 1)
            process = psutil.Process(agent.pid)
            used_s = sum(process.cpu_times()[:2])
            time.sleep(SECONDS)
            share = (sum(process.cpu_times()[:2]) - used_s) / SECONDS
            size_mb = process.memory_info().rss / 1e6
        finally:
            agent.terminate()
            agent.wait()
        frames = observer.all("telemetry")
    assert None not in frames[-1]["strings"][0]["jar_v"], frames[-1]
    print(
        f"40 jars {'with' if ripple else 'without'} ripple: {size_mb:.0f} MB, "
        f"{share:.1%} of a core, {len(frames)} frames; "
        f"the first was judged {first_s:.2f} s after the start"
    )


if __name__ == "__main__":
    for with_ripple in (False, True):
        with TemporaryDirectory() as scratch, mosquitto(scratch) as broker:
            measure(Path(scratch), broker.port, ripple=with_ripple)
