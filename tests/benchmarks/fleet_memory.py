"""The controller's memory over days of battery time, with an outage every two hours.

Every fourth outage ends in a trip and a restore. Every fourth string has a dead channel.
Frames go as fast as the controller takes them.
"""

import argparse
import time
from contextlib import ExitStack
from functools import partial

from jarwatch_schemas.topics import CONTROLLER, Leaf
from tests.benchmarks.fleet_rig import Publisher, Recording, Rig, memory_mb

OUTAGE_FRAMES, OUTAGE_STEP_S = 120, 6.0
QUICK_FRAMES = 25
"""These of an outage are a second apart, so that the cabinet becomes steady."""
RECHARGE_FRAMES, RECHARGE_STEP_S = 110, 60.0
TRIP_EVERY = 4


def record(kind, outages):
    recording = Recording(kind)
    for number in range(1, outages + 1):
        recording.add(OUTAGE_FRAMES - QUICK_FRAMES - 2, mains=False, step_s=OUTAGE_STEP_S)
        recording.add(QUICK_FRAMES, mains=False)
        recording.add(2, mains=False, step_s=OUTAGE_STEP_S, collapsed=number % TRIP_EVERY == 0)
        recording.add(RECHARGE_FRAMES, mains=True, step_s=RECHARGE_STEP_S)
    return recording.payloads


def measure(options, stack):
    names = [f"ups{number}" for number in range(options.cabinets)]
    scripts, heard, orders = [record(kind, options.outages) for kind in (0, 1)], set(), set()

    def hear(cabinet, leaf, body):
        heard.add(leaf)
        if leaf == Leaf.SHUTDOWN:
            orders.add((cabinet, body["id"], body["action"]))

    rig = Rig(stack, names, options.influxdb)
    wanted = [(CONTROLLER, Leaf.PRESENCE), ("+", Leaf.REPLY), ("+", Leaf.SHUTDOWN)]
    publisher = Publisher(rig.port, wanted, hear)
    assert publisher.idle_until(lambda: heard, 120), rig.controller.output()

    def has_answered(name):
        """A cabinet answers after its frames, which sets the pace. Over its limit it may not."""
        heard.clear()
        publisher.send(name, b"", Leaf.COMMAND, "status")
        return publisher.idle_until(partial(heard.__contains__, Leaf.REPLY), 0.2)

    sizes_mb, began_s = [], time.monotonic()
    for count, (faulty, healthy) in enumerate(zip(*scripts, strict=True), 1):
        for place, name in enumerate(names):
            publisher.send(name, healthy if place % 4 else faulty)
        assert any(has_answered(names[count % len(names)]) for _ in range(300))
        if count % (TRIP_EVERY * (OUTAGE_FRAMES + RECHARGE_FRAMES)) == 0:
            sizes_mb.append(memory_mb(rig.controller))

    actions = [action for _, _, action in orders]
    print(
        f"{options.cabinets} cabinets, InfluxDB {options.influxdb}, {2 * options.outages} hours in "
        f"{time.monotonic() - began_s:.0f} s: {options.outages} outages each, with "
        f"{actions.count('disconnect')} disconnects and {actions.count('restore')} restores\n"
        f"  memory every {2 * TRIP_EVERY} hours: {', '.join(f'{mb:.1f}' for mb in sizes_mb)} MB\n"
        f"  growth in the second half: {sizes_mb[-1] - sizes_mb[len(sizes_mb) // 2]:+.1f} MB"
    )


def main():
    prog = "python -m tests.benchmarks.fleet_memory"
    parser = argparse.ArgumentParser(prog=prog, description=__doc__)
    parser.add_argument("--cabinets", type=int, default=25)
    parser.add_argument("--outages", type=int, default=36)
    parser.add_argument("--influxdb", choices=["off", "on", "down"], default="on")
    with ExitStack() as stack:
        measure(parser.parse_args(), stack)


if __name__ == "__main__":
    main()
