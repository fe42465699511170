"""How well and how cheaply health is judged, on simulated strings of 40 jars.

python -m tests.benchmarks.health [ranking] [years] [runaway] [cost]
"""

import sys
import time
from random import Random
from statistics import mean

from jarwatch_controller.battery.discharges import DischargeRecorder
from jarwatch_controller.battery.health import Health
from tests.support.ageing import live_a_year, make_bench, needless_alarms, run_away
from tests.support.frames import make_spec
from tests.support.monitored import HOUR_S, MonitoredCabinet, rough_sensors

SPEC = make_spec(40)


def ranking(seeds=10):
    print("One worn jar, and one outage. Channels are out by up to 0.15%, with 5 mV of noise.")
    print("fault            load   outage  frames  ranked first  others listed  measured")
    for fault, factor, rate_c, outage_s, every_s in (
        ("resistance", 1.5, 1.0, 20, 1),
        ("resistance", 1.5, 1.0, 300, 1),
        ("resistance", 1.5, 0.3, 600, 1),
        ("resistance", 1.5, 0.5, 900, 60),
        ("capacity", 0.7, 1.0, 2 * HOUR_S, 1),
        ("capacity", 0.7, 0.3, 5 * HOUR_S, 60),
    ):
        first, others, measured = 0, 0, []
        for seed in range(seeds):
            cabinet = MonitoredCabinet(SPEC, rate_c=rate_c, seed=seed, spoil=rough_sensors(seed))
            worn = Random(seed).randint(1, 40)
            setattr(cabinet.plant.jar("a", worn), f"{fault}_factor", factor)
            cabinet.run(HOUR_S)
            cabinet.outage(outage_s, every_s)
            report = cabinet.report()
            ranked, jar = [jar.jar for jar in report.ranked], report.jars[worn - 1]
            first += ranked[:1] == [worn]
            others += len(set(ranked) - {worn})
            measured += [jar.resistance_rise_pct if factor > 1 else jar.capacity_pct]
        known = [value for value in measured if value is not None]
        print(
            f"{fault:10} ×{factor}  {rate_c:.1f} C  {cabinet.discharges[0].duration_s:5.0f} s  "
            f"{every_s:4} s  {first:6} of {seeds:<2}  {others:13}  "
            + (f"{mean(known):7.0f}%" if known else "    none")
        )


def years():
    print("\nA healthy string for a year")
    for seed, mode in enumerate(("observe", "four_state"), 1):
        bench = make_bench(seed, charge_mode=mode)
        live_a_year(bench, seed)
        print(f"{mode:11} {len(bench.discharges)} outages, alarms: {needless_alarms(bench) or 0}")


def runaway():
    print("\nThe hottest jar of a dried-out string in a room at 30 °C, over 12 hours")
    for mode in ("observe", "four_state"):
        print(f"{mode:11} {run_away(make_bench(charge_mode=mode), 12 * HOUR_S):.1f} °C")


def cost():
    cabinet = MonitoredCabinet(SPEC, rate_c=0.5)
    jars = cabinet.monitor.gauge.capacities
    health, recorder = Health(SPEC), DischargeRecorder(SPEC)
    print("\nCPU time for a frame, at one a second")
    for state, mains in (("on float", True), ("in an outage", False)):
        cabinet.plant.mains = mains
        seen = [cabinet.tick(1) for _ in range(HOUR_S)]
        began = time.process_time()
        for one in seen:
            health.update(one.reading, one.estimate, jars, None)
        between = time.process_time()
        for one in seen:
            recorder.update(one.reading, one.estimate, jars, time=None)
        health_us, recorder_us = (
            1e6 * spent_s / len(seen)
            for spent_s in (between - began, time.process_time() - between)
        )
        print(f"{state:13} health {health_us:4.1f} µs   recorder {recorder_us:4.1f} µs")


if __name__ == "__main__":
    for part in (ranking, years, runaway, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
