"""Draw a scenario from a seed."""

import math
from dataclasses import replace
from random import Random

from tests.campaign.scenario import DOWNTIMES, NETWORK_FAULTS, Happening, Scenario, draw_command
from tests.campaign.slow_source import Source

# Each of these tables gives weights. Long strings are rare because they are slow to play.
STRINGS = {(1, 6): 14, (2, 6): 24, (3, 6): 12, (4, 6): 26, (10, 6): 7, (40, 6): 2}
STRINGS |= {(None, 6): 3, (6, 1): 4, (12, 1): 4, (24, 1): 4}
"""Jars in a string (None is any number to 40), and cells in a jar."""
FAULTS = {"jar": 6, "string": 4, "wire": 4, "current": 4, "probe": 2, "mains": 1, "bus": 1}
FAULTS |= {"spike": 1}
VOLTAGE_SHAPES = {"step": 3, "drift": 3, "frozen": 2, "stuck": 3, "gain": 1, "flicker": 1}
VOLTAGE_SHAPES |= {"noisy": 1}
WIRE_SHAPES = {"step": 3, "drift": 3, "flicker": 1}
CURRENT_SHAPES = {"reversed": 3, "stuck": 3, "gain": 1, "step": 1, "drift": 1, "frozen": 1}
PROBE_SHAPES = {"stuck": 3, "step": 1, "drift": 1, "frozen": 1}

SOURCES = {"monitor": 5, "UPS": 4, "sensors and UPS": 2}

WRONG_SETTINGS = (
    {"profile": {"cutoff": [[1.0, 1.95]]}},
    {"profile": {"cutoff": [[1.0, 1.60]]}},
    {"profile": {"capacity_ah": 2}},
    {"profile": {"capacity_ah": 500}},
    {"profile": {"cells": 8}},
    {"profile": {"float_v_per_cell": 2.30, "overcharge_v_per_cell": 2.45, "bulk_current_c": 0.25}},
    {"settings": {"shutdown_lead_s": 3600}},
    {"settings": {"strings": {"a": 5}}},
)


def draw(seed, faults=1):
    """With `faults` 1 there is at most one sensor fault; with 2, two overlap in one string."""
    return _Draw(seed).scenario(faults)


def draw_slow(seed):
    """The same troubles behind a slow source, which may hang, vanish or give one wrong scan."""
    drawing = _Draw(seed)
    scenario, source = drawing.scenario(0), drawing.source()
    if source.estimated:  # The UPS knows whether it has mains, and its load only roughly.
        scenario = replace(
            scenario, has_mains_input=True, current_gain=drawing.random.uniform(0.85, 1.15)
        )
    happenings = scenario.happenings + drawing.source_faults()
    return replace(scenario, source=source, happenings=happenings)


class _Draw:
    def __init__(self, seed):
        self.seed, self.random = seed, Random(f"campaign {seed}")
        random = self.random
        jars, self.cells = self.weighted(STRINGS)
        self.jars = jars or random.randint(5, 40)
        parallel = random.random() < (0.25 if self.jars <= 6 else 0.1)
        self.strings = random.choice(["ab", "ab", "ab", "abc"]) if parallel else "a"
        self.capacity_ah = random.choice([7, 24, 100])
        self.length_s = random.uniform(300, 900)
        self.rate_c = random.triangular(0.3, 2.6, 2.0)
        # Most weak jars are sized to run out within the scenario, or few would test the cutoff.
        healthy_s = 3000 / self.rate_c**1.2
        running_out = min(max(random.uniform(0.3, 0.8) * self.length_s / healthy_s, 0.1), 0.8)
        left = random.choice([running_out, running_out, random.uniform(0.25, 0.8)])
        self.weak_jar = (*self.somewhere(), left) if random.random() < 0.6 else None

    def scenario(self, faults):
        random = self.random
        return Scenario(
            seed=self.seed,
            profile={"cells": self.cells, "capacity_ah": self.capacity_ah},
            settings={
                "strings": dict.fromkeys(self.strings, self.jars),
                "charge_mode": self.weighted(
                    {"four_state": 3, "observe": 2, "cc_cv": 1, "pulse": 1}
                ),
                "shutdown_lead_s": random.choice([0, 60, 120, 120]),
            },
            soc=random.choice([1.0, 1.0, random.uniform(0.35, 0.9)]),
            ambient_c=random.choice([25.0, random.uniform(5, 38)]),
            rate_c=self.rate_c,
            has_mains_input=random.random() < 0.8,
            weak_jar=self.weak_jar,
            length_s=self.length_s,
            noise_v=random.uniform(0.0002, 0.001),
            string_gain=1 + random.uniform(-0.002, 0.002),
            current_gain=1 + random.uniform(-0.01, 0.01),
            link_v=random.choice([0.0, random.uniform(0, 0.003)]),
            skew_s=random.choice([0.0, 0.7, random.uniform(0, 0.7)]),
            # Last, so that all else in a seed is the same for one fault and for two.
            happenings=self.troubles() + self.sensor_faults(faults),
        )

    def troubles(self):
        random = self.random
        tested = random.random() < 0.15
        outage_s = random.uniform(10, 90) + 70 * tested
        happenings = [self.happening("outage", 400, 1500, outage_s)]
        if tested:
            happenings.append(self.happening("self_test", 10, 60, random.uniform(8, outage_s - 65)))
        for kinds, most, shortest_s, longest_s in (
            (["outage", "mains_back"], 2, 1, 300),
            (["load"], 2, 2, 600),
            (["heat"], 1, 30, 600),
            (NETWORK_FAULTS, 2, 2, 900),
            (DOWNTIMES, 2, 1, 200),
            (["clock"], 1, 10, 900),
            (["command"], 2, 1, 1.5),
        ):
            for _ in range(random.randint(0, most)):
                happenings.append(self.happening(random.choice(kinds), shortest_s, longest_s))
        for kind, chance, shortest_s, longest_s in (
            ("pulsing", 0.15, 30, 600),
            ("flapping", 0.1, 10, 200),
            ("wrong_settings", 0.08, 60, 3000),
        ):
            if random.random() < chance:
                happenings.append(self.happening(kind, shortest_s, longest_s))
        if len(self.strings) > 1 and random.random() < 0.6:
            kind = random.choice(["open_cell", "open_breaker"])
            from_s = random.choice([0.0, random.uniform(5, outage_s), None, None])
            shortest_s = 1000 if kind == "open_cell" else 100
            happenings.append(self.happening(kind, shortest_s, 3000, from_s))
        return happenings

    def happening(self, kind, shortest_s, longest_s, from_s=None):
        from_s = self.random.uniform(20, self.length_s) if from_s is None else from_s
        until_s = min(from_s + self.log_uniform(shortest_s, longest_s), self.length_s)
        return Happening(kind, from_s, until_s, *self.somewhere(), self.value(kind))

    def value(self, kind):
        random = self.random
        match kind:
            case "load":
                return random.choice([self.log_uniform(0.05, 1), random.uniform(0.7, 1.4)])
            case "pulsing":  # The period, the share of it at full load, and the load in between.
                return random.uniform(2, 12), random.uniform(0.3, 0.85), random.uniform(0.05, 0.7)
            case "flapping":  # The period, and the share of it with mains.
                return self.log_uniform(2, 30), random.uniform(0.2, 0.8)
            case "heat":
                return random.uniform(38, 60)
            case "edge_down" | "controller_down":
                return random.random() < 0.15  # Whether it loses its files.
            case "wrong_settings":
                return random.choice(WRONG_SETTINGS)
            case "clock":
                return random.choice([-14 * 86_400, 3600])
            case "command":
                return draw_command(random)
        return None

    def sensor_faults(self, count):
        random = self.random
        if not count:
            return []
        absent = random.random() < 0.15
        string = self.somewhere()[0]
        if self.weak_jar and random.random() < 0.7:
            string = self.weak_jar[0]
        first = self.sensor_fault(string, random.uniform(5, 0.8 * self.length_s))
        if count == 1:
            return [] if absent else [first]
        return [
            first,
            self.sensor_fault(
                string, random.uniform(first.from_s, min(first.until_s, self.length_s))
            ),
        ]

    def sensor_fault(self, string, from_s):
        random = self.random
        kind = self.weighted({k: w for k, w in FAULTS.items() if k != "wire" or self.jars > 1})
        jar = random.randint(1, self.jars)
        if self.weak_jar and random.random() < 0.4:
            jar = max(self.weak_jar[1] - (kind == "wire" and random.random() < 0.5), 1)
        lasts_s = self.log_uniform(1, 900) if kind == "bus" or random.random() < 0.3 else math.inf
        shape, value = self.misreading(kind)
        if shape == "reversed":  # Fitted the wrong way round, so from first to last.
            return Happening(kind, 0.0, math.inf, string, jar, value, "gain")
        until_s = min(from_s + (1 if kind == "spike" else lasts_s), self.length_s)
        return Happening(kind, from_s, until_s, string, jar, value, shape)

    def misreading(self, kind):
        """A fault's shape, and its value in the channel's own unit."""
        random, nan = self.random, math.nan
        sign = random.choice([-1, 1])
        match kind:
            case "jar" | "string" | "wire":
                shape = self.weighted(WIRE_SHAPES if kind == "wire" else VOLTAGE_SHAPES)
                span = self.cells * (self.jars if kind == "string" else 1)
                cells = random.choice([self.cells, span])
                values = {
                    "step": sign * cells * self.log_uniform(0.02, 1.0),
                    "drift": sign * cells * self.log_uniform(0.0001, 0.004),
                    "gain": 1 + sign * self.log_uniform(0.01, 0.5),
                    "flicker": sign * cells * self.log_uniform(0.02, 1.0),
                    "noisy": cells * self.log_uniform(0.005, 0.3),
                    "stuck": random.choice(
                        [None, None, nan, 0.0, 67.0 * span, *[random.uniform(0, 3) * span] * 3]
                    ),
                }
            case "current":
                shape = self.weighted(CURRENT_SHAPES)
                values = {
                    "reversed": -1.0,
                    "stuck": random.choice([None, nan, 0.0, 1e6]),
                    "gain": self.log_uniform(1 / 3, 3),
                    "step": sign * self.capacity_ah * self.log_uniform(0.001, 0.3),
                    "drift": sign * self.capacity_ah * self.log_uniform(1e-5, 1e-3),
                }
            case "probe":
                shape = self.weighted(PROBE_SHAPES)
                values = {
                    "stuck": random.choice([None, -39.0, -127.0, -256.0, 85.0, nan]),
                    "step": sign * self.log_uniform(2, 40),
                    "drift": sign * self.log_uniform(0.005, 0.1),
                }
            case "spike":
                return None, random.choice([0.0, random.uniform(0.3, 1.5)])
            case "mains":
                return None, random.choice([None, True, False])
            case _:
                return None, None
        return shape, values.get(shape)

    def source(self):
        random, cells = self.random, self.cells
        period_s, phase = self.log_uniform(2, 60), random.random()
        kind = "monitor" if len(self.strings) > 1 else self.weighted(SOURCES)
        phases = random.choice([(phase,) * 3, (phase, random.random(), random.random())])
        current_step_a = self.capacity_ah * self.log_uniform(0.0005, 0.02)
        if kind == "monitor":
            other_s = random.choice([period_s, self.log_uniform(2, period_s)])
            step_v = cells * self.log_uniform(0.0002, 0.017)
            return Source(
                kind,
                jar_period_s=period_s,
                string_period_s=random.choice([None, other_s]),
                current_period_s=other_s,
                jar_step_v=step_v,
                string_step_v=step_v * random.choice([1, 10]),
                current_step_a=current_step_a,
                jars_in_turn=random.random() < 0.5,
                phases=phases,
            )
        period_s = self.log_uniform(2, 30)
        load = {"current_step_a": current_step_a, "estimated": True, "phases": phases}
        if kind == "sensors and UPS":
            return Source(kind, 0.0, 0.0, period_s, **load)
        step_v = self.jars * cells * self.log_uniform(0.002, 0.042)
        return Source(kind, None, period_s, period_s, string_step_v=step_v, **load)

    def source_faults(self):
        kind = self.random.choice([None, "hang", "hang", "bus", "spike"])
        if kind is None:
            return []
        from_s = self.random.uniform(5, 0.8 * self.length_s)
        until_s = min(from_s + (1 if kind == "spike" else self.log_uniform(2, 600)), self.length_s)
        return [Happening(kind, from_s, until_s, *self.somewhere(), self.misreading(kind)[1])]

    def somewhere(self):
        return self.random.choice(self.strings), self.random.randint(1, self.jars)

    def weighted(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def log_uniform(self, low, high):
        return low * (high / low) ** self.random.random()
