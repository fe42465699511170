"""What a jar's life costs on disk, how fast it is read, and how good its forecast is.

python -m tests.benchmarks.life [disk] [update] [forecast] [--seed N]

All of it is simulated. The forecast's constants were chosen on seed 0; the default seed is another.
"""

import argparse
import asyncio
import math
import time
from datetime import date
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory
from typing import get_args

import numpy as np

from jarwatch_controller.life import summary
from jarwatch_controller.life.database import LifeFile, life_path
from jarwatch_controller.life.forecast import WINDOW_DAYS, forecast_jar
from jarwatch_controller.life.trend import HEALTH, MEASURED, StoredDay, Trend, to_day
from jarwatch_simulator.ageing import Ageing, Shape
from tests.support.frames import make_spec
from tests.support.history import history_site
from tests.support.life import LifeRig, days_ago
from tests.support.monitored import DAY_S, HOUR_S, MonitoredCabinet, rough_sensors

JARS, YEARS, LIMIT_PCT = 40, 5, 50.0
MONTH_DAYS = 30
AHEAD_MONTHS = ((0, 3), (3, 6), (6, 12), (12, 24), (24, 99))


def disk(_seed):
    print(f"{YEARS} years of one cabinet of {JARS} jars, with every value present and noisy")
    print("resistance from   bytes a jar and day   file     CPU to read")
    for source in ("monthly tests", "a daily monitor"):
        with TemporaryDirectory() as folder:
            site = history_site(Path(folder), strings=f"a = {JARS}")
            file = LifeFile(life_path(site))
            days = fill(file, with_monitor=source == "a daily monitor")
            file.close()
            size, spent_s = file.path.stat().st_size, []
            for _ in range(9):
                began = time.process_time()
                [trend] = file.trends(site, "ups1")
                spent_s.append(time.process_time() - began)
                file.close()
            assert trend.jars["capacity_pct"].shape == (days, JARS)
            cost = f"{size / days / JARS:19.1f}   {size / 1e6:.1f} MB"
            print(f"{source:17} {cost}   {1000 * median(spent_s):.0f} ms")


def fill(file, *, with_monitor, until=YEARS * 365):
    """Write each day as the recorder does: more than once, and in two parts."""
    noise, days = np.random.default_rng(0).normal, YEARS * 365
    for day in range(until - days, until):
        health = {"resistance_mohm": noise(12, 0.5, JARS), "capacity_pct": noise(95, 3, JARS)}
        health["resistance_rise_pct"] = noise(10, 5, JARS)
        if with_monitor:
            health |= {"monitor_mohm": noise(8, 0.4, JARS), "link_mohm": noise(0.2, 0.02, JARS)}
        for samples in (1, summary.SAMPLES_A_DAY):
            of_jars = {"float_voltage_v": noise(13.62, 0.04, JARS)}
            of_jars |= {name: noise(25, 1, JARS) for name in ("temperature_c", "temperature_max_c")}
            packed = MEASURED.pack(JARS, {name: noise(20) for name in MEASURED.of_string}, of_jars)
            file.put_measured("ups1", day, [summary.MeasuredDay("a", samples, packed)])
        packed = HEALTH.pack(JARS, {"resistance_scale_mohm": 12}, health)
        file.put_health("ups1", [(day, "a", packed)], overwrite=True)
    return days


def update(_seed):
    async def measure(rig):
        for what in ("the first update, which summarises all of it", "an hourly update"):
            began = time.process_time()
            await rig.life_recorder.update("ups1", days_ago(0))
            print(f"{what:46} {1000 * (time.process_time() - began):4.0f} ms")

    print(f"\nCPU time for {JARS} jars, with a reading each 10 s in a month of history")
    with TemporaryDirectory() as folder:
        rig = LifeRig(history_site(Path(folder), strings=f"a = {JARS}"))
        fill(rig.file, with_monitor=True, until=to_day(days_ago(31)))
        minutes = [tick / 6 for tick in range(6 * 1440)]
        for days in range(31):
            rig.store(days_ago(days), minutes, jar_v=[13.6] * JARS, jar_c=[25] * JARS)
        asyncio.run(measure(rig))


def forecast(seed):
    print(f"\nForecasts for simulated jars, made each month until a jar is {LIMIT_PCT:.0f}% up")
    for every_days, source in ((30, "tests"), (90, "tests"), (1, "monitor")):
        found = [
            (shape, *each)
            for number, shape in enumerate(get_args(Shape))
            for each in follow_string(shape, 10 * seed + number, every_days, source)
        ]
        print(f"\nResistance from {source}, every {every_days} days")
        print("months left   forecasts   gave a range   held   jar sooner   jar later", end="")
        print("   width   error of middle")
        for low, high in AHEAD_MONTHS:
            within = [each[1:] for each in found if low < each[1] / MONTH_DAYS <= high]
            print_row(f"{low} to {high}" if high < 99 else f"over {low}", within)
        for shape in get_args(Shape):
            print_row(shape, [each[1:] for each in found if each[0] == shape])
        print_row("all", [each[1:] for each in found])


def print_row(title, found):
    """Each of `found` is the days truly left, and the range in days from the same day or None."""
    ranges = [(left, *given) for left, given in found if given]
    closed = [each for each in ranges if each[2] < math.inf]
    sooner = sum(left < first for left, first, _ in ranges) / max(len(ranges), 1)
    later = sum(left > last for left, _, last in ranges) / max(len(ranges), 1)
    width = median([last - first for _, first, last in closed] or [math.nan])
    error = median([abs((first + last) / 2 - left) for left, first, last in closed] or [math.nan])
    print(
        f"{title:12} {len(found):10} {len(ranges) / len(found):14.0%} {1 - sooner - later:6.0%} "
        f"{sooner:12.0%} {later:11.0%} {width / MONTH_DAYS:4.1f} mo {error / MONTH_DAYS:14.1f} mo"
    )


def follow_string(shape, seed, every_days, source):
    """Age a string for seven years under the real health logic, and forecast each jar monthly.

    The room follows the seasons. A test is a discharge of 20 s whose load varies by 10%. A monitor
    reads with 2% of noise, and does not correct for temperature.
    """
    random = Random(seed)
    ageing = [Ageing.drawn(shape, random) for _ in range(JARS)]
    cabinet = MonitoredCabinet(make_spec(JARS), seed=seed, spoil=rough_sensors(seed))
    plant, stored = cabinet.plant, []
    if source == "monitor":
        cabinet.spoil = with_monitor(cabinet.spoil, plant, random)
    for day in range(7 * 365):
        if day % every_days:
            continue
        plant.time_s = day * DAY_S
        plant.ambient_c = 24 + 4 * math.sin(day / 58)
        for jar, ages in zip(plant.jars["a"], ageing, strict=True):
            # A worn jar is held a little past its limit, so that it does not end the tests.
            jar.resistance_factor = min(ages.resistance_factor(day), 1.7)
            jar.temperature_c, jar.soc = plant.ambient_c, 1.0
        if source == "tests":
            cabinet.run(HOUR_S)
            cabinet.set_load(random.uniform(0.9, 1.1))
            cabinet.outage(20)
        else:
            cabinet.tick(1)
        report = cabinet.report()
        stored += [StoredDay(day, None, packed) for _, packed in summary.reported(report)]
        if day % MONTH_DAYS == 0:
            trend = Trend.of("a", JARS, stored[-WINDOW_DAYS:]).on_one_scale()
            for jar, ages in zip(report.jars, ageing, strict=True):
                if day < ages.life_days:
                    found = forecast_jar(trend, jar, date.min, LIMIT_PCT)
                    yield ages.life_days - day, in_days(found, day)


def in_days(found, today):
    """A jar that is called due counts as a range of the next month."""
    if found.state == "range":
        last = to_day(found.latest) - today if found.latest else math.inf
        return to_day(found.earliest) - today, last
    return (0, MONTH_DAYS) if found.state == "due" else None


def with_monitor(spoil, plant, random):
    def add(scan):
        [string] = spoil(scan).strings
        mohm = [1000 * jar.resistance_ohm * random.gauss(1, 0.02) for jar in plant.jars["a"]]
        return scan._replace(strings=[string.model_copy(update={"jar_mohm": mohm})])

    return add


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    for part in (disk, update, forecast):
        if part.__name__ in asked.parts or not asked.parts:
            part(asked.seed)
