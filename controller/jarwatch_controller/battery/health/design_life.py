"""Design life, used up faster in the heat."""

from collections.abc import Sequence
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
    watched_s: tuple[float, ...] = ()
    """For each jar, the real time in which `aged_s` was counted."""
    unwatched_s: tuple[float | None, ...] = ()
    """For each jar, the rest of the time since it was fitted. None if that date is not known."""


class DesignLife:
    """Owns how much of its design life each jar of one string has used."""

    def __init__(self, spec: CabinetSpec, jars: int, memory: LifeMemory) -> None:
        self._spec = spec
        self._aged_s = list(memory.aged_s) if len(memory.aged_s) == jars else [0.0] * jars
        self._replaced = set(memory.replaced)
        # Release 1 saved no `watched_s`. It cannot have been more than `aged_s`.
        self._watched_s = list(memory.watched_s if len(memory.watched_s) == jars else self._aged_s)
        self._unwatched_s = list(
            memory.unwatched_s if len(memory.unwatched_s) == jars else [None] * jars
        )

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
            self._watched_s[index] += dt_s

    def set_ages(self, ages_s: Sequence[float | None]) -> None:
        """Take each jar's time since it was fitted. What was not watched counts as at 25 °C."""
        self._unwatched_s = [
            None if age_s is None else max(age_s - watched_s, 0.0)
            for age_s, watched_s in zip(ages_s, self._watched_s, strict=True)
        ]

    def used_pct(self) -> list[float]:
        life_s = self._spec.profile.design_life_years * YEAR_S
        return [
            100 * (aged_s + self._before_s(index)) / life_s
            for index, aged_s in enumerate(self._aged_s)
        ]

    def replace_jar(self, index: int) -> None:
        self._aged_s[index] = self._watched_s[index] = 0.0
        self._unwatched_s[index] = None
        self._replaced.add(index)

    def memory(self) -> LifeMemory:
        return LifeMemory(
            tuple(self._aged_s),
            tuple(sorted(self._replaced)),
            tuple(self._watched_s),
            tuple(self._unwatched_s),
        )

    def _before_s(self, index: int) -> float:
        """The age that is not in `aged_s`. A date fitted comes before the setting `age_years`."""
        if (unwatched_s := self._unwatched_s[index]) is not None:
            return unwatched_s
        return 0.0 if index in self._replaced else self._spec.settings.health.age_years * YEAR_S
