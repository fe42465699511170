"""Draw one outage at a steady current, with at most one faulty voltage channel or sense wire."""

from dataclasses import dataclass
from random import Random

STRINGS = ((1, 6), (2, 6), (4, 6), (10, 6), (40, 6), (24, 1))
"""Jars in the string, and cells in a jar."""
FAULTS = ("none", "missing", "step", "drift", "frozen", "wire step", "wire creep")
MODELS = ("simulator", "formula")


@dataclass(frozen=True)
class Draw:
    seed: int
    model: str
    jars: int
    cells: int
    float_s: int
    """How long frames arrive on float before the outage."""
    weak_jar: int | None
    lasts_s: float
    """When the weak jar reaches its cutoff."""
    knee_width: float
    """For the formula: the knee grows e-fold in this share of the discharge."""
    fault: str
    place: str
    jar: int
    """The faulty channel's jar. A loose sense wire is between this jar and the next."""
    from_s: float
    size_v: float
    """Per cell, and for a drift or a creep per second."""
    string_gain: float

    @property
    def rate_c(self):
        return 2.0 if self.weak_jar else 1.0


def draw(seed, model=None):
    random = Random(f"sweep {seed}")

    def log_uniform(low, high):
        return low * (high / low) ** random.random()

    drawn_model = random.choice(MODELS)
    jars, cells = random.choice(STRINGS)
    weak_jar = random.randint(1, jars) if random.random() < 0.5 else None
    fault = random.choice([fault for fault in FAULTS if jars > 1 or "wire" not in fault])
    place = random.choice(
        ["any jar"] + ["weak jar"] * bool(weak_jar) + ["string"] * ("wire" not in fault)
    )
    jar = weak_jar if place == "weak jar" else random.randint(1, jars)
    if "wire" in fault:
        jar = min(max(jar - random.randint(0, 1), 1), jars - 1)
    slow = fault in ("drift", "wire creep")
    size_v = log_uniform(0.0002, 0.002) if slow else log_uniform(0.04, 0.7)
    return Draw(
        seed=seed,
        model=model or drawn_model,
        jars=jars,
        cells=cells,
        float_s=random.choice([0, random.randint(3, 30)]),
        weak_jar=weak_jar,
        lasts_s=random.uniform(380, 480),
        knee_width=log_uniform(0.02, 0.2),
        fault=fault,
        place="nowhere" if fault == "none" else place,
        jar=jar,
        from_s=random.uniform(5, 300),
        size_v=random.choice([-1, 1]) * size_v,
        string_gain=1 + random.uniform(-0.002, 0.002),
    )
