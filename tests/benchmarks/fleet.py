"""A fleet of 40-jar cabinets in an outage, at a frame a second over Mosquitto.

The loads change, and a quarter of the strings have a dead channel, a stepped channel or a loose
sense wire. A few frames that are far apart take the fleet past the first 90 s of the outage.

The real `jarwatch controller` and a bare aiomqtt subscriber that only validates each frame run side
by side. Then a jar collapses in every cabinet in the same second, and each disconnect is timed from
the frame that it answers. The floor is when the bare subscriber had that frame.
"""

import argparse
import copy
import json
import sys
import time
from contextlib import ExitStack
from statistics import fmean

from jarwatch_schemas.topics import CONTROLLER, Leaf
from tests.benchmarks.fleet_peers import FLOODS_PER_S, NOISY
from tests.benchmarks.fleet_rig import (
    KINDS,
    LOAD_KW,
    Publisher,
    Recording,
    Rig,
    cpu_s,
    memory_mb,
    waited_s,
)
from tests.support.servers import Process

FLOAT_S, COLLAPSE_S = 3, 6
WARM_UP = ((8, 1.0), (16, 4.5), (10, 1.0))
"""Frames, and the battery time between them: faults appear, the gauge fits, and all settles."""
PATIENCE_S = 20
"""How long collapsed frames go on coming, while a disconnect is still missing."""
FLOOD_LEAD_S = 3
RECOVERY_S = 30
"""Long enough after mains returns for the discharge's record to be closed."""
STRAGGLERS_A_SECOND = 4


class Fleet:
    """Publishes for every cabinet, and times each disconnect from the frame that it answers."""

    def __init__(self, port, names):
        self.names = names
        self.sent_s, self.latency_s = {}, {}
        self.ready, self.behind_s = False, 0.0
        wanted = [("+", Leaf.SHUTDOWN), (CONTROLLER, Leaf.PRESENCE), (names[0], Leaf.STATE)]
        self.publisher = Publisher(port, wanted, self._hear)
        self._tripped = set()

    def _hear(self, cabinet, leaf, body):
        self.ready = True
        if leaf == Leaf.STATE and body["seq"] is not None:
            self.behind_s = time.monotonic() - self.sent_s[cabinet, body["seq"]]
        elif body.get("action") == "disconnect" and cabinet not in self._tripped:
            self._tripped.add(cabinet)
            frame = (cabinet, body["answers"]["seq"])
            self.latency_s[frame] = time.monotonic() - self.sent_s[frame]

    def second(self, seq, scripts, *, at_once):
        """Agents' clocks are unrelated, so their frames spread evenly over the second."""
        began_s = time.monotonic()
        for index, (name, script) in enumerate(zip(self.names, scripts, strict=True)):
            self.publisher.idle(began_s + (0 if at_once else index / len(self.names)))
            self.sent_s[name, seq] = time.monotonic()
            self.publisher.send(name, script[seq])
        self.publisher.idle(began_s + 1)


def warm_up(options):
    return () if options.onset else WARM_UP


def record_outage(kind, options):
    outage = Recording(kind, load_kw=options.load_kw, outputs=True).add(FLOAT_S, mains=True)
    for frames, step_s in warm_up(options):
        outage.add(frames, mains=False, step_s=step_s)
    return outage.add(options.seconds + FLOOD_LEAD_S * bool(options.flood), mains=False)


def write_scripts(options):
    """Each cabinet's frames, and for those that trip, the first frame of the collapse."""
    outages, places = [record_outage(k, options) for k in range(KINDS)], range(options.cabinets)
    length = len(outages[0].payloads)
    if not options.mains_returns:
        kinds = [each.add(PATIENCE_S, mains=False, collapsed=True).payloads for each in outages]
        return [kinds[place % KINDS] for place in places], dict.fromkeys(places, length)
    kinds = [copy.deepcopy(each).add(RECOVERY_S, mains=True).payloads for each in outages]
    scripts, collapses = [kinds[place % KINDS] for place in places], {}
    for second in range(RECOVERY_S - COLLAPSE_S):
        straggler = copy.deepcopy(outages[second % KINDS]).add(second, mains=False)
        straggler.add(RECOVERY_S - second, mains=False, collapsed=True)
        for turn in range(STRAGGLERS_A_SECOND):
            place = (second + turn * options.cabinets // STRAGGLERS_A_SECOND) % options.cabinets
            scripts[place], collapses[place] = straggler.payloads, length + second
    return scripts, collapses


def peer(rig, role, *arguments):
    command = [sys.executable, "-m", "tests.benchmarks.fleet_peers", role, rig.port, *arguments]
    return Process(command, rig.folder / f"{role}.log")


def measure(options, stack):
    names = [f"ups{number}" for number in range(options.cabinets)]
    scripts, collapses = write_scripts(options)
    first = FLOAT_S + sum(frames for frames, _ in warm_up(options))
    last = first + options.seconds
    rig = Rig(stack, names + [NOISY] * bool(options.flood), options.influxdb)
    bare, fleet = stack.enter_context(peer(rig, "bare", last)), Fleet(rig.port, names)
    assert fleet.publisher.idle_until(lambda: fleet.ready, 120), rig.controller.output()

    marks, sizes_mb = [], []
    for seq in range(len(scripts[0])):
        if seq in (first, last):
            marks.append((cpu_s(rig.controller), cpu_s(bare), waited_s(rig.controller)))
            behind_s = fleet.behind_s
        if seq >= first:
            sizes_mb.append(memory_mb(rig.controller))
        if seq == last and options.flood:
            bare.kill()  # It has no defence, and would only take a core.
            stack.enter_context(peer(rig, "flood", options.flood, options.cabinets))
        fleet.second(seq, scripts, at_once=options.burst and seq >= last)
        if len(fleet.latency_s) >= len(collapses):
            break
    fleet.publisher.idle_until(lambda: len(fleet.latency_s) >= len(collapses), 5)

    frames = options.cabinets * options.seconds
    ours_us, bare_us, waited_us = (1e6 * (b - a) / frames for a, b in zip(*marks, strict=True))
    print(describe(options))
    print(
        f"  CPU: {ours_us:.0f} µs a frame against {bare_us:.0f} bare, {ours_us / bare_us:.2f} "
        f"times; {ours_us * options.cabinets / 1e4:.0f}% of a core, {behind_s:.1f} s behind\n"
        f"  it waited {waited_us * options.cabinets / 1e4:.0f}% of the time for a free core\n"
        f"  memory: {', '.join(f'{mb:.0f}' for mb in sizes_mb[:: len(sizes_mb) // 5 or 1])} MB\n"
        f"  a frame has {fmean(len(script[last]) for script in scripts):.0f} bytes"
    )
    report_trips(fleet, collapses, bare)
    print(f"  {troubles(rig.controller.output())}")
    sent = options.cabinets * (seq + 1)
    print(f"  {sent - rig.frames_taken(seq + 1)} of {sent} frames skipped or lost")


def report_trips(fleet, collapses, bare):
    """Skipped frames make a later one decide, which only the time from the collapse shows."""
    latency_s, sent_s, names = fleet.latency_s, fleet.sent_s, fleet.names
    began_s = {names[place]: sent_s[names[place], seq] for place, seq in collapses.items()}
    whole_s = [sent_s[name, seq] + s - began_s[name] for (name, seq), s in latency_s.items()]
    print(f"  {len(latency_s)} of {len(collapses)} disconnects: {spread(latency_s.values())}")
    if bare.running:
        print(f"  floor: {spread(floor_s(bare, fleet))}")
    print(f"  from the collapse, with 3 s to confirm it: at most {max(whole_s, default=0):.2f} s")


def floor_s(bare, fleet):
    fleet.publisher.idle(time.monotonic() + 1)
    bare.stop()
    had_s = {(name, seq): at_s for name, seq, at_s in json.loads(bare.output())}
    return [had_s[frame] - fleet.sent_s[frame] for frame in fleet.latency_s if frame in had_s]


def troubles(log):
    signs = {
        "stale alarms": "No frame for",
        "overload alarms": ": The controller is overloaded",
        "broker sessions lost": "no connection to the MQTT broker",
    }
    return "logged: " + ", ".join(f"{log.count(sign)} {name}" for name, sign in signs.items())


def spread(times_s):
    if not (times_ms := sorted(1000 * seconds for seconds in times_s)):
        return "none"
    median, p99, most = (times_ms[int(share * (len(times_ms) - 1))] for share in (0.5, 0.99, 1))
    return f"median {median:.1f} ms, p99 {p99:.1f} ms, at most {most:.1f} ms"


def describe(options):
    parts = [f"{options.cabinets} cabinets", f"InfluxDB {options.influxdb}", f"{options.seconds} s"]
    if options.onset:
        parts.append("from the start of the outage")
    if options.load_kw != LOAD_KW:
        parts.append(f"{options.load_kw:g} kW each")
    if options.burst:
        parts.append("in one burst")
    if options.flood:
        parts.append(f"a flood of {options.flood} at {FLOODS_PER_S[options.flood]} a second")
    if options.mains_returns:
        parts.append("mains returns for most")
    return ", ".join(parts)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.fleet", description=__doc__)
    parser.add_argument("--cabinets", type=int, default=500)
    parser.add_argument("--seconds", type=int, default=15, help="how long the CPU is measured")
    parser.add_argument("--influxdb", choices=["off", "on", "down"], default="off")
    parser.add_argument("--onset", action="store_true", help="measure from the outage's start")
    parser.add_argument(
        "--load-kw", type=float, default=LOAD_KW, help="each cabinet's; at 90, all are soon low"
    )
    parser.add_argument("--burst", action="store_true", help="send the last frames all at once")
    parser.add_argument("--flood", choices=FLOODS_PER_S, help="trip during a flood of these")
    parser.add_argument(
        "--mains-returns",
        action="store_true",
        help="mains returns for most cabinets at once, and the others trip a few a second",
    )
    with ExitStack() as stack:
        measure(parser.parse_args(), stack)


if __name__ == "__main__":
    main()
