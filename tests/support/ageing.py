"""A simulated cabinet of 40 jars under the whole controller, over months."""

import math
from random import Random

from jarwatch_schemas.messages import EventKind
from tests.support.bench import Bench
from tests.support.frames import make_spec
from tests.support.monitored import DAY_S, HOUR_S, rough_sensors

OF_AN_OUTAGE = {"on_battery", "battery_low", "load_disconnected", "jar_at_cutoff"}
WATTS_AT_1C = 24 * 12 * 40


def make_bench(seed=0, **settings):
    bench = Bench(make_spec(40, **settings), load_w=WATTS_AT_1C, seed=seed)
    bench.tamper = rough_sensors(seed)
    return bench


def live_a_year(bench, seed, quiet_every_s=HOUR_S):
    """A room that follows the day and the seasons, and an outage of any size every few weeks."""
    random, plant = Random(seed), bench.plant

    def wait(duration_s, dt_s):
        for _ in range(round(duration_s / dt_s)):
            days = bench.now_s / DAY_S
            plant.ambient_c = 24 + 5 * math.sin(days / 58) + 2 * math.sin(days * math.tau)
            bench.step(dt_s)

    while bench.now_s < 365 * DAY_S:
        wait(random.uniform(5, 45) * DAY_S, quiet_every_s)
        plant.load_w = WATTS_AT_1C * random.choice([0.2, 0.5, 1, 1, 2])
        bench.run(5)
        plant.mains = False
        for _ in range(random.choice([1, 1, 2, 3])):
            bench.run(10)
            bench.run(random.choice([0, 30, 300, 900]), dt_s=5)
            plant.load_w *= random.uniform(0.6, 1.3)
        plant.mains = True
        bench.run(20)
        wait(900, 30)
        wait(20 * HOUR_S, 300)


def needless_alarms(bench):
    raised = [event for event in bench.events if event.kind is EventKind.ALARM_RAISED]
    return [event.message for event in raised if event.code not in OF_AN_OUTAGE]


def run_away(bench, duration_s):
    """Dry the string out in a warm room, so that its float current feeds its own heat.

    Returns the highest temperature that a jar reached.
    """
    jars, hottest_c = bench.plant.jars["a"], 0.0
    bench.plant.ambient_c = 30
    bench.run(DAY_S, dt_s=600)
    for jar in jars:
        jar.gassing_factor = 80
    for _ in range(duration_s // 60):
        bench.step(60)
        hottest_c = max(hottest_c, *(jar.temperature_c for jar in jars))
    return hottest_c
