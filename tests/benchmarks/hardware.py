"""Scan time, processor time and accuracy on the emulated bus.

Run from the repository's root: python -m tests.benchmarks.hardware
"""

import time
from functools import partial
from itertools import product

from jarwatch_edge.ports import Relays
from tests.support.rigs import make_rig, wiring_for
from tests.support.sources import scan_of

SCANS = 200
SEEDS = range(20)


def scanning(jars, bus_hz):
    rig, terminals = make_rig(jars, clock_hz=bus_hz)
    board, bus = rig.board(), rig.bus
    scan_of(board)
    began_s, transfers, cpu_s = bus.now_s(), bus.transfers, time.process_time()
    for _ in range(SCANS):
        scan_of(board)
        board.relays.drive(Relays())
    cpu_ms = 1e3 * (time.process_time() - cpu_s) / SCANS
    scan_s, transfers = (bus.now_s() - began_s) / SCANS, (bus.transfers - transfers) / SCANS
    bus.after(0.3, partial(setattr, terminals.strings["a"], "jar_v", [10.5] * jars))
    began_s = bus.now_s()
    scan_of(board)
    print(
        f"{jars:2} jars: a scan takes {scan_s:.2f} s on the bus, {bus.now_s() - began_s:.2f} s if "
        f"the load steps; {transfers:.0f} transfers; {cpu_ms:.2f} ms of processor, emulators too"
    )


def uncalibrated(resistor_tolerance):
    worst_v = 0.0
    for seed in SEEDS:
        rig, terminals = make_rig(40, seed=seed, resistor_tolerance=resistor_tolerance)
        pairs = zip(
            scan_of(rig.board()).strings[0].jar_v, terminals.strings["a"].jar_v, strict=True
        )
        worst_v = max(worst_v, *(abs(read - true) for read, true in pairs))
    print(f"{resistor_tolerance:.1%} resistors, uncalibrated: worst jar {worst_v * 1e3:.0f} mV out")


def ripple(part, bus_hz):
    worst, worst_hz = 0.0, 0.0
    for ripple_hz, clock in product(range(100, 361, 10), (0.9, 0.95, 1.0, 1.05, 1.1)):
        hardware = wiring_for(ripple=True)
        hardware["chips"]["ripple1"]["type"] = part
        rig, terminals = make_rig(hardware=hardware, clock_hz=bus_hz)
        string, board = terminals.strings["a"], rig.board()
        string.ripple_rms_v, string.ripple_hz, rig.chips["ripple1"].clock = 0.2, ripple_hz, clock
        board.sensors.idle(0.24)
        read = scan_of(board).strings[0].ripple
        worst = max(worst, abs(read.voltage_rms_v / 0.2 - 1))
        worst_hz = max(worst_hz, abs(read.frequency_hz - ripple_hz))
    print(f"{part}, 100 to 360 Hz, clock ±10%: worst RMS {worst:.1%} and {worst_hz:.1f} Hz out")


if __name__ == "__main__":
    for tolerance in (0.0, 0.001):
        uncalibrated(tolerance)
    for bus_hz in (100_000, 62_500, 50_000, 40_000):
        print(f"The bus at {bus_hz / 1000:g} kHz")
        for jars in (4, 10, 40):
            scanning(jars, bus_hz)
        for part in ("ads1115", "ads1015"):
            ripple(part, bus_hz)
