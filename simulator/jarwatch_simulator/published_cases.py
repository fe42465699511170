"""Plants set up as the batteries of published work."""

from dataclasses import replace

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.jar import AGM, Design
from jarwatch_simulator.plant import Plant

TEN_JAR_PROFILE = Profile(cells=6, capacity_ah=24, cutoff=((0.05, 1.85), (2.0, 1.75)))
"""Its limit at 48 A is 10.5 V a jar."""
TEN_JAR_WEAK = 7
"""The number of the weak jar."""

SULZER_PROFILE = Profile(cells=6, capacity_ah=17)
SULZER = Design(
    reserve=1.324,
    full_v=2.181,
    acid_v=0.202,
    starved_h=(0.0207, 0.12, 0.307),
    starved_v=0.425,
    ohmic_v=0.0353,
    kinetic_v=0.00947,
    knee_v=0.188,
    knee_width=0.242,
    collapse_v=0.107,
    collapse_width=0.027,
)
"""Fitted to discharges of PyBaMM's full lead-acid model with its Sulzer2019 parameters."""


def ten_jar_case(*, seed: int = 0) -> Plant:
    """Ten 24 Ah jars in string `a` under 48 A, one of them weak. Mains is still on.

    Twelve minutes into an outage the weak jar is at 10.5 V and the others near 11 V, so the
    string is well above 105 V. A minute later the weak jar has fallen to about 6 V; to between
    5 and 9 V with other seeds.
    """
    design = replace(AGM, ohmic_v=0.052, collapse_v=0.1, collapse_width=0.0107)
    plant = Plant(TEN_JAR_PROFILE, {"a": 10}, load_w=0.0, seed=seed, design=design)
    plant.load_a = 48.0
    plant.jar("a", TEN_JAR_WEAK).capacity_factor = 0.66
    plant.step(0.0)
    return plant


def sulzer_17ah(rate_c: float) -> Plant:
    """PyBaMM's 12 V, 17 Ah battery as string `a`, under a constant current. Mains is still on."""
    plant = Plant(SULZER_PROFILE, {"a": 1}, load_w=0.0, design=SULZER)
    plant.load_a = rate_c * SULZER_PROFILE.capacity_ah
    return plant
