"""How a jar's resistance may grow over its years on float.

No public record follows jars from new to worn out. So these are three plausible shapes, and are not
fitted to measurements.
"""

import math
from random import Random
from typing import Literal, NamedTuple

Shape = Literal["power", "exponential", "knee"]

WORN_OUT = 1.5
"""The resistance at the end of life, over that of the new jar."""

_BEFORE_KNEE = 0.08
"""The steady rise of a jar with a knee, over its whole life."""


class Ageing(NamedTuple):
    shape: Shape
    life_days: float
    lateness: float
    """From 0 to 1: how late in its life most of the rise comes."""

    @classmethod
    def drawn(cls, shape: Shape, random: Random) -> "Ageing":
        """A jar that lasts from three to seven years."""
        return cls(shape, random.uniform(3, 7) * 365, random.random())

    def resistance_factor(self, age_days: float) -> float:
        used, rise = max(age_days, 0.0) / self.life_days, WORN_OUT - 1
        match self.shape:
            case "power":
                return 1 + rise * math.pow(used, 1 + 4 * self.lateness)
            case "exponential":
                folds = 1 + 7 * self.lateness
                return 1 + rise * math.expm1(folds * used) / math.expm1(folds)
            case "knee":
                knee = 0.5 + 0.35 * self.lateness
                past_knee = max(used - knee, 0.0) / (1 - knee)
                return 1 + _BEFORE_KNEE * used + (rise - _BEFORE_KNEE) * math.pow(past_knee, 1.5)
