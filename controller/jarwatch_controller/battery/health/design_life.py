"""Design life, used up faster in the heat."""

from dataclasses import dataclass

from jarwatch_controller.battery.ripple import ageing_factor
from jarwatch_protection.reading import StringReading
from jarwatch_protection.thresholds import REFERENCE_C
from jarwatch_schemas.site.model import CabinetSpec

YEAR_S = 365.25 * 86_400

_MOST_RIPPLE_RISE_C = 30.0
"""A larger rise is a wrong reading. Ageing is exponential, so it would soon use up the life."""


@dataclass(frozen=True, slots=True)
class LifeMemory:
    aged_s: tuple[float, ...] = ()
    """For each jar, the time at 25 °C that would have aged it as much."""
    replaced: tuple[int, ...] = ()
    """The indexes of the jars that were fitted new, which `age_years` does not apply to."""


class Life:
    """Owns how much of its design life each jar of one string has used."""

    def __init__(self, spec: CabinetSpec, jars: int, memory: LifeMemory) -> None:
        self._spec = spec
        self._aged_s = list(memory.aged_s) if len(memory.aged_s) == jars else [0.0] * jars
        self._replaced = set(memory.replaced)

    def age(self, string: StringReading, dt_s: float, ripple_rise_c: float) -> None:
        """Add `dt_s` of ageing. Under 25 °C a jar ages as at 25 °C: makers promise no more."""
        typical_c = REFERENCE_C if string.temperature_c is None else string.temperature_c
        if string.jar_c.count(None) == len(string.jar_c):
            # A jar's own probe already holds its ripple heating; the room's does not.
            typical_c += min(ripple_rise_c, _MOST_RIPPLE_RISE_C)
        halving_c = self._spec.profile.life_halving_c
        for index, jar_c in enumerate(string.jar_c):
            warmer_c = (typical_c if jar_c is None else jar_c) - REFERENCE_C
            self._aged_s[index] += (
                dt_s * ageing_factor(warmer_c, halving_c) if warmer_c > 0 else dt_s
            )

    def used_pct(self) -> list[float]:
        before_s = self._spec.settings.health.age_years * YEAR_S
        life_s = self._spec.profile.design_life_years * YEAR_S
        return [
            100 * (aged_s if index in self._replaced else aged_s + before_s) / life_s
            for index, aged_s in enumerate(self._aged_s)
        ]

    def replace_jar(self, index: int) -> None:
        self._aged_s[index] = 0.0
        self._replaced.add(index)

    def memory(self) -> LifeMemory:
        return LifeMemory(tuple(self._aged_s), tuple(sorted(self._replaced)))
