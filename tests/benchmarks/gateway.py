"""`python -m tests.benchmarks.gateway`: the gateway's CPU and memory for a fleet on Modbus.

Every cabinet is in an outage, and sends a frame each second and a state each 5 s. The states are
the real controller logic's, recorded once, so that no controller competes for the cores. One
client reads every point of every cabinet each 10 s, and checks what it reads.
"""

import argparse
import threading
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import tomlkit
from pymodbus.client import ModbusTcpClient

from jarwatch_controller.cabinet.cabinet import STATE_EVERY_S, Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.gateway.modbus import registers_of
from jarwatch_schemas.messages import Frame
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.topics import Leaf
from tests.benchmarks.fleet_rig import BROKER, JARS, Publisher, Recording, cpu_s, memory_mb
from tests.support.gateway import ENTERPRISE, PASSWORD, free_udp_port, site_table
from tests.support.servers import free_port, jarwatch, mosquitto
from tests.support.waiting import wait_until

POLL_EVERY_S, WARM_UP_S = 10, 10
MOST_REGISTERS = 125


def write_site(folder, broker_port, names, everything):
    gateway = {"modbus": {"port": free_port()}}
    if everything:
        (folder / "community").write_text(PASSWORD)
        snmp = {"community": {"file": "community"}, "enterprise": ENTERPRISE}
        gateway["snmp"] = snmp | {"port": free_udp_port()}
        gateway["bacnet"] = {"port": free_udp_port(), "jars": True}
    table = site_table(
        {name: {"number": n, "strings": {"a": JARS}} for n, name in enumerate(names, 1)},
        batteries={"jar": {"cells": 6, "capacity_ah": 100}},
        mqtt={"port": broker_port},
        gateway=gateway,
    )
    (path := folder / "site.toml").write_text(tomlkit.dumps(table))
    return path


def states_of(spec, frames):
    cabinet = Cabinet(spec, 0.0)
    for second, payload in enumerate(frames):
        now = Now(second, datetime.now(UTC))
        cabinet.on_frame(Frame.model_validate_json(payload), now)
        yield cabinet.snapshot(now).encode()


class Poller(threading.Thread):
    def __init__(self, site, rounds):
        super().__init__(daemon=True)
        self.took_s, self.live, self.jars = [], 0, 0
        self._site, self._rounds = site, rounds
        self.registers = registers_of(site.cabinet(next(iter(site.cabinets))))
        self.blocks = []
        for address in sorted(self.registers):
            if self.blocks and address < self.blocks[-1].start + MOST_REGISTERS:
                self.blocks[-1] = range(self.blocks[-1].start, address + 1)
            else:
                self.blocks.append(range(address, address + 1))

    def run(self):
        with ModbusTcpClient(
            "127.0.0.1", port=self._site.gateway.modbus.port, timeout=30
        ) as client:
            for _ in range(self._rounds):
                started_s = time.monotonic()
                for cabinet in self._site.cabinets.values():
                    self._poll(client, cabinet.number)
                self.took_s.append(time.monotonic() - started_s)
                if len(self.took_s) < self._rounds:
                    time.sleep(max(POLL_EVERY_S - self.took_s[-1], 0))

    def _poll(self, client, unit):
        read = {}
        for block in self.blocks:
            answer = client.read_input_registers(block.start, count=len(block), device_id=unit)
            read.update(zip(block, answer.registers, strict=True))
        self.live += read[3] == 1
        self.jars += sum(10_000 < read[1001 + jar] < 14_000 for jar in range(JARS))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cabinets", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--all-protocols", action="store_true", help="SNMP and BACnet listen too")
    options = parser.parse_args()
    names, seconds = [f"ups{n}" for n in range(options.cabinets)], options.rounds * POLL_EVERY_S
    frames = Recording().add(WARM_UP_S + seconds, mains=False).payloads
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        broker = stack.enter_context(mosquitto(folder, BROKER))
        site = load_site(path := write_site(folder, broker.port, names, options.all_protocols))
        states = list(states_of(site.cabinet(names[0]), frames))
        gateway = stack.enter_context(jarwatch("gateway", path, log=folder / "gateway.log"))
        wait_until(lambda: "connected" in gateway.output(), "the gateway")
        publisher, poller = Publisher(broker.port), Poller(site, options.rounds)
        started_s, peak_mb = time.monotonic(), 0.0
        for second, (frame, state) in enumerate(zip(frames, states, strict=True)):
            if second == WARM_UP_S:
                before_s = cpu_s(gateway)
                poller.start()
            for index, name in enumerate(names):
                publisher.send(name, frame)
                if (second + index) % STATE_EVERY_S == 0:
                    publisher.send(name, state, Leaf.STATE)
                publisher.idle(started_s + second + (index + 1) / len(names))
            peak_mb = max(peak_mb, memory_mb(gateway))
        poller.join()
        used_s = cpu_s(gateway) - before_s
    polls = len(names) * options.rounds
    assert (poller.live, poller.jars) == (polls, polls * JARS), "some data was not live"
    print(
        f"{len(names)} cabinets of {JARS} jars, {len(poller.registers)} points each in "
        f"{len(poller.blocks)} requests: {used_s / seconds:.1%} of a core, {peak_mb:.0f} MB; "
        f"the longest round took {max(poller.took_s):.1f} s"
    )


if __name__ == "__main__":
    main()
