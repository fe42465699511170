"""Draw a scenario with only gross faults, on at most ten jars, read by ideal channels."""

import math
from random import Random

from tests.campaign.scenario import DOWNTIMES, NETWORK_FAULTS, Happening, Scenario, draw_command

SENSOR_FAULTS = ("jar", "string", "wire", "spike", "probe", "current", "offset", "mains", "bus")
SHAPES = dict.fromkeys(["jar", "probe", "current"], "stuck")
SHAPES |= {"string": "gain", "wire": "step", "offset": "step"}


def draw(seed):
    random = Random(seed)
    jars = random.choice([1, 2, 2, 3, 4, 4, 4, 10])
    strings = dict.fromkeys("ab" if jars < 5 and random.random() < 0.2 else "a", jars)
    profile = {"cells": 6, "capacity_ah": random.choice([7, 24, 100])}
    settings = {
        "strings": strings,
        "charge_mode": random.choice(["four_state"] * 4 + ["observe", "cc_cv", "pulse"]),
        "shutdown_lead_s": random.choice([0, 60, 120, 120]),
    }
    length_s = random.uniform(300, 1200)

    def somewhere():
        return random.choice(list(strings)), random.randint(1, jars)

    def happening(kind, shortest_s, longest_s, from_s=None):
        from_s = random.uniform(20, length_s) if from_s is None else from_s
        lasts_s = shortest_s * (longest_s / shortest_s) ** random.random()
        until_s = min(from_s + lasts_s, length_s)
        place, value = somewhere(), _value(kind, random)
        shape = "stuck" if kind == "string" and value is None else SHAPES.get(kind)
        kind = "current" if kind == "offset" else kind
        return Happening(kind, from_s, until_s, *place, value, shape)

    happenings = [happening("outage", 400, 1500, random.uniform(10, 90))]
    for kinds, most, shortest_s, longest_s in (
        (["outage", "mains_back"], 3, 1, 300),
        (["load"], 3, 2, 600),
        (["heat"], 1, 30, 600),
        (SENSOR_FAULTS, 3, 1, 900),
        (NETWORK_FAULTS, 2, 2, 900),
        (DOWNTIMES, 3, 1, 200),
        (["clock"], 1, 10, 900),
        (["command"], 3, 1, 1.5),
    ):
        for _ in range(random.randint(0, most)):
            happenings.append(happening(random.choice(kinds), shortest_s, longest_s))
    return Scenario(
        seed=seed,
        profile=profile,
        settings=settings,
        soc=random.choice([1.0, 1.0, random.uniform(0.35, 0.9)]),
        ambient_c=random.choice([25.0, random.uniform(5, 38)]),
        rate_c=random.choice([0.5, 1.0, 1.5, 2.0, 2.5]),
        has_mains_input=random.random() < 0.8,
        weak_jar=(*somewhere(), random.uniform(0.25, 0.8)) if random.random() < 0.6 else None,
        happenings=happenings,
        length_s=length_s,
        gross=True,
    )


def _value(kind, random):
    match kind:
        case "load":
            return random.choice([0.05, 0.3, 0.7, 1.3])
        case "heat":
            return random.uniform(38, 60)
        case "jar":
            return random.choice([None, 0.0, math.nan, 5.0, 9.0, 16.0, 400.0])
        case "string":
            return random.choice([None, 0.0, math.nan, 0.5, 0.8, 1.3])
        case "wire":
            return random.choice([-1, 1]) * random.uniform(1.0, 6.0)
        case "spike":
            return random.choice([0.0, 0.5, 0.8, 1.4])
        case "probe":
            return random.choice([None, -39.0, -127.0, -256.0, 85.0, math.nan])
        case "current":
            return random.choice([None, math.nan, 0.0, 1e6])
        case "offset":
            return random.choice([-0.12, 0.12])
        case "mains":
            return random.choice([None, True, False])
        case "edge_down" | "controller_down":
            return random.random() < 0.15  # Whether it loses its files.
        case "clock":
            return random.choice([-14 * 86_400, 3600])
        case "command":
            return draw_command(random)
    return None
