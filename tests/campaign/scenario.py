"""Draw a cabinet, and all that will go wrong with it, from a seed."""

import math
from dataclasses import dataclass
from random import Random

from jarwatch_schemas.commands import COMMANDS
from jarwatch_schemas.site.model import CabinetSpec
from tests.support.frames import make_spec

SENSOR_FAULTS = ("jar", "string", "lead", "spike", "probe", "current", "offset", "mains", "bus")
NETWORK_FAULTS = ("cut", "lossy", "late", "repeated")
DOWNTIMES = ("edge_down", "controller_down")


@dataclass(frozen=True)
class Happening:
    kind: str
    from_s: float
    until_s: float
    string: str
    jar: int
    value: object = None


@dataclass(frozen=True)
class Scenario:
    seed: int
    spec: CabinetSpec
    soc: float
    ambient_c: float
    rate_c: float
    has_mains_input: bool
    weak_jar: tuple | None
    happenings: list
    length_s: float


def draw(seed):
    random = Random(seed)
    jars = random.choice([1, 2, 2, 3, 4, 4, 4, 10])
    strings = dict.fromkeys("ab" if jars < 5 and random.random() < 0.2 else "a", jars)
    spec = make_spec(
        profile={"capacity_ah": random.choice([7, 24, 100])},
        strings=strings,
        charge_mode=random.choice(["four_state"] * 4 + ["observe", "cc_cv", "pulse"]),
        shutdown_lead_s=random.choice([0, 60, 120, 120]),
    )
    length_s = random.uniform(300, 1200)

    def somewhere():
        return random.choice(list(strings)), random.randint(1, jars)

    def happening(kind, shortest_s, longest_s, from_s=None):
        from_s = random.uniform(20, length_s) if from_s is None else from_s
        lasts_s = shortest_s * (longest_s / shortest_s) ** random.random()
        until_s = min(from_s + lasts_s, length_s)
        return Happening(kind, from_s, until_s, *somewhere(), _value(kind, random))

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
        spec=spec,
        soc=random.choice([1.0, 1.0, random.uniform(0.35, 0.9)]),
        ambient_c=random.choice([25.0, random.uniform(5, 38)]),
        rate_c=random.choice([0.5, 1.0, 1.5, 2.0, 2.5]),
        has_mains_input=random.random() < 0.8,
        weak_jar=(*somewhere(), random.uniform(0.25, 0.8)) if random.random() < 0.6 else None,
        happenings=happenings,
        length_s=length_s,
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
        case "lead":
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
            name = random.choice(list(COMMANDS))
            arguments = {
                "shutdown": {"delay_s": random.choice([0, 30]), "stay_off": random.random() < 0.5},
                "limit_charge_current": {"current_a": 0.3, "duration_s": 300},
                "inhibit_charge": {"duration_s": 300},
                "set_mode": {"mode": "manual"},
                "replace_jar": {"string": "a", "jar": 1},
            }
            return name, arguments.get(name, {})
    return None
