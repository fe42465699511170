"""How far the runtime is out, beside two rival methods, and what the gauge costs.

python -m tests.benchmarks.runtime
"""

import time
import tracemalloc
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np

from jarwatch_controller.battery.discharge_curve import EXTRA_POLARISATION
from jarwatch_controller.battery.gauge.cabinet_gauge import Gauge
from jarwatch_schemas.profile import shipped_profiles
from tests.support import variants
from tests.support.frames import make_spec
from tests.support.gauge import (
    BBOXX,
    PYBAMM,
    STEPPED,
    Log,
    Rig,
    bboxx,
    counter_errors_pct,
    gauge_scores,
    outage_errors_pct,
    pybamm,
    slope_errors_pct,
    stepped,
    stepped_score,
    table_errors_pct,
)

ALTERED = {
    "half the capacity": lambda log: log.scaled(time=0.5),
    "65% capacity, +60 mΩ": lambda log: log.with_resistance(0.06).scaled(time=0.65),
    "a quarter of the current": lambda log: log.with_resistance(-0.03).scaled(time=4, current=0.25),
    "first seen 40% in": lambda log: log.from_depth(0.4),
    "ten-minute rows": lambda log: Log(*(column[::10] for column in log)),
    "one cell of six at 85%": lambda log: log.with_weak_cell(0.85),
}
SLOW = {
    "healthy": lambda log: log,
    "±3 °C each day": lambda log: variants.with_daily_swing(log, peak_h=12),
    "70% of the acid": lambda log: variants.with_lost_acid(log, 0.7),
    "sulphated to 75%": lambda log: variants.sulphated(log, 0.75),
    "80% of the plates": lambda log: variants.with_lost_plate(log, 0.8),
    "60% of the plates": lambda log: variants.with_lost_plate(log, 0.6),
    "cells 10% apart": lambda log: variants.with_uneven_cells(log, 0.1),
    "cells 25% apart": lambda log: variants.with_uneven_cells(log, 0.25),
    "voltage read 1% high": lambda log: variants.miscalibrated(log, 1.01),
    "voltage read 1% low": lambda log: variants.miscalibrated(log, 0.99),
}


def summary(errors):
    half, three_quarters = np.array(errors).T
    means = "".join(f"{np.abs(each).mean():8.1f}" for each in (half, three_quarters))
    return f"{means}{three_quarters.max():+8.1f}"


def compare(label, logs, nameplate_ah=17, reads=(lambda log: log,)):
    """Print one row. Returns the part of the time in which the cautious bound was too long."""
    pairs = [(log, read) for log in logs for read in reads]
    scores = [each for log, read in pairs for each in gauge_scores(log, nameplate_ah, read)]
    slope = [each for log, read in pairs for each in slope_errors_pct(log, read)]
    counter = [each for log in logs for each in counter_errors_pct(log, nameplate_ah)]
    overrated = np.mean([score.overrated for score in scores])
    ours = summary([score.errors_pct for score in scores])
    print(f"{label:40}{ours}{overrated:8.0%}  {summary(slope)}  {summary(counter)}")
    return overrated


def steady_discharges():
    columns = f"{'1/2':>8}{'3/4':>8}{'most':>8}"
    print("Error to 1.80 V/cell in % of the length: mean at 1/2 and 3/4, most promised at 3/4;")
    print("'over' is the part of the time in which the truth was under the cautious bound")
    print(f"{'':40}{'jarwatch':>32}  {'voltage-slope rule':>24}  {'Peukert counter':>24}")
    print(f"{'':40}{columns}{'over':>8}  {columns}  {columns}")
    measured, slow = [bboxx(name) for name in BBOXX], variants.slow_discharges()
    for nameplate_ah in (14, 17, 20, 23, 26):
        yield compare(f"measured, nameplate {nameplate_ah} Ah", measured, nameplate_ah)
    yield compare("measured, three cycles in one log", [bboxx("three-cycles")])
    for step_v in (0.1, 0.25):
        reads = [partial(Log.rounded, step_v=step_v, offset=n / 4) for n in range(4)]
        yield compare(f"measured, in steps of {step_v} V", measured, reads=reads)
    for label, alter in ALTERED.items():
        yield compare(f"altered: {label}", [alter(log) for log in measured])
    for label, alter in SLOW.items():
        yield compare(f"0.03 to 0.09 C: {label}", [alter(log) for log in slow])
    for rate in PYBAMM:
        yield compare(f"PyBaMM, {rate} C", [pybamm(rate)])


def stepped_discharges():
    print("\nMeasured stepped loads to 1.75 V/cell; errors in % of the amp-hours")
    print(f"{'':40}{'1/2':>8}{'3/4':>8}{'over':>8}{'% left at the signal':>24}")
    errors = []
    for name in STEPPED:
        ((half, three_quarters), overrated), left_pct = stepped_score(stepped(name))
        print(f"{name:40}{half:8.1f}{three_quarters:8.1f}{overrated:8.0%}{left_pct:24.1f}")
        errors.append((half, three_quarters))
        yield overrated
    print("{:40}{:8.1f}{:8.1f}".format("mean", *np.mean(errors, axis=0)))
    print(
        "{:40}{:8.1f}{:8.1f}".format(
            "mean, each log left out of the tuning", *left_out_errors_pct()
        )
    )


def left_out_errors_pct():
    """Score each stepped log with the flooded jar's constant as the other ten would choose it."""
    logs, errors = [stepped(name) for name in STEPPED], []
    for extra in (0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0):
        with patch.dict(EXTRA_POLARISATION, flooded=extra):
            errors.append([stepped_score(log)[0].errors_pct for log in logs])
    table = np.array(errors)
    chosen = [np.delete(table, n, axis=1).sum(axis=(1, 2)).argmin() for n in range(len(logs))]
    return table[chosen, range(len(logs))].mean(axis=0)


def simulated(label, rate_c, *, weak=1.0, step=1.0, **plant):
    rig = Rig(make_spec(), load_w=rate_c * 24 * 48, **plant)
    rig.plant.jar("a", 2).capacity_factor = weak
    dt_s = 4 / rate_c
    if "soc" not in plant:
        rig.run(300, 60)
    rig.plant.mains = False
    rows = rig.run(400 / rate_c, dt_s)
    rig.plant.load_w *= step
    later = rig.run_to_cutoff(dt_s)
    half, three_quarters = outage_errors_pct(rows + later)
    lows = [
        estimate.runtime_low_s / (later[-1].time_s - time_s)
        for time_s, estimate, _ in later[len(later) // 10 : -len(later) // 20]
    ]
    print(f"{label:40}{half:+8.1f}{three_quarters:+8.1f}{min(lows):11.2f} to {max(lows):.2f}")


def simulated_outages():
    print(f"\n{'Simulated, at constant power':40}{'1/2':>8}{'3/4':>8}{'cautious / true':>19}")
    for rate_c in (0.05, 0.3, 1, 2):
        simulated(f"{rate_c} C", rate_c)
    simulated("1 C at 0 °C", 1, ambient_c=0)
    simulated("0.3 C from 60% charge", 0.3, soc=0.6)
    simulated("0.5 C, one jar at half capacity", 0.5, weak=0.5)
    simulated("0.5 C, then doubled", 0.5, step=2)
    simulated("1 C, then halved", 1, step=0.5)


def replay_us(gauge, readings):
    costs_us = []
    for reading in readings:
        began_s = time.thread_time()
        gauge.update(reading)
        costs_us.append(1e6 * (time.thread_time() - began_s))
    return np.array(costs_us)


def cost(rate_c):
    rig = Rig(make_spec(40), load_w=rate_c * 24 * 480)
    floating = [row.reading for row in rig.run(600, 1)]
    outage = [row.reading for row in rig.run_to_cutoff(1)]
    gauge = Gauge(rig.spec)
    float_us, outage_us = replay_us(gauge, floating), replay_us(gauge, outage)
    tracemalloc.start()
    gauge = Gauge(rig.spec)
    replay_us(gauge, floating + outage)
    held_kb = tracemalloc.get_traced_memory()[0] / 1000
    tracemalloc.stop()
    print(
        f"40 jars at 1 Hz, {len(outage) / 60:.0f}-minute outage: "
        f"{outage_us.mean():.0f} µs a frame, at most {outage_us.max() / 1000:.1f} ms; "
        f"{float_us.mean():.0f} µs on float; {held_kb:.0f} kB"
    )


if __name__ == "__main__":
    overrated = np.mean([*steady_discharges(), *stepped_discharges()])
    print(f"\nOver all rows, the truth was under the cautious bound {overrated:.1%} of the time")
    simulated_outages()
    left_out_pct = median(table_errors_pct(shipped_profiles()["panasonic-up-pw1245p1"]))
    print(f"\nUP-PW1245P1, one duration left out at a time: median error {left_out_pct:.1f}%\n")
    cost(0.5)
    cost(2)
