"""The two years before the demo starts: how each jar aged, and what each day was like.

The days come from formulas and noise. Playing two years through the plant would take minutes.
"""

from collections.abc import Mapping, Sequence
from random import Random

import numpy as np
from numpy.typing import NDArray

from jarwatch_simulator.ageing import Ageing
from jarwatch_simulator.demo.cabinets import TESTED_EVERY_DAYS, DemoUps
from jarwatch_simulator.jar import Jar

DAYS = 730
"""Day 0 is when the jars were fitted, and this day is today."""

_AGEING_EARLY = {
    ("ups1", "a", 3): Ageing("exponential", 1020, 0.35),
    ("ups2", "b", 5): Ageing("exponential", 490, 0.4),
    ("ups5", "a", 11): Ageing("knee", 1000, 0.1),
    ("ups5", "a", 12): Ageing("power", 1300, 0.3),
    ("ups6", "a", 1): Ageing("power", 1250, 0.2),
}
"""Each was replaced when it was worn out, or is still under the alarm's 30% today."""
_CAPACITY_EVERY_DAYS = 180
_WARM_WEEK = slice(540, 547)
"""The room's cooling had failed."""

Days = NDArray[np.float64]


class StringPast:
    """One string's past. Arrays are by day, from 0 to yesterday, and then by jar."""

    def __init__(self, ups: DemoUps, string: str) -> None:
        random = Random(f"{ups.name} {string}")
        self._ups = ups
        self._noise = np.random.default_rng(random.getrandbits(32)).normal
        self._jars = len(ups.plant.jars[string])
        self._ageing = [
            Ageing("exponential", random.uniform(6, 8) * 365, random.uniform(0.2, 0.5))
            for _ in range(self._jars)
        ]
        numbers = range(1, self._jars + 1)
        self._first = [
            _AGEING_EARLY.get((ups.name, string, jar), self._ageing[jar - 1]) for jar in numbers
        ]
        self.replaced: Mapping[int, int] = {
            jar: round(first.life_days)
            for jar, first in zip(numbers, self._first, strict=True)
            if first.life_days < DAYS
        }
        """For each jar that was replaced, the day."""

    def age(self, jars: list[Jar], day: int) -> None:
        """Give simulated jars the resistance that they had on `day`."""
        for jar, factor in zip(jars, self._factors(day), strict=True):
            jar.resistance_factor = factor

    def tested_factors(self, today: Sequence[float]) -> Days:
        """Each jar's resistance over that when new, as the latest monthly test showed it.

        `today` is what a test shows now. Its error is spread over the past, to leave no step.
        """
        tests = sorted({0, *range(DAYS, 0, -TESTED_EVERY_DAYS), *self.replaced.values()})
        shared = self._noise(1, 0.004, (len(tests), 1))
        found = shared * self._noise(1, 0.005, (len(tests), self._jars))
        found *= [self._factors(day) for day in tests]
        found *= np.divide(today, self._factors(DAYS)) ** (np.array(tests)[:, None] / DAYS)
        return np.asarray(found[np.searchsorted(tests, np.arange(DAYS), side="right") - 1])

    def capacities_pct(self, factors: Days) -> Days:
        """As the latest half-yearly capacity test showed them. A new jar has had none."""
        tested = np.arange(DAYS) // _CAPACITY_EVERY_DAYS * _CAPACITY_EVERY_DAYS
        found: Days = (self._noise(101, 0.7, factors.shape) - 35 * (factors - 1))[tested]
        for jar, day in self.replaced.items():
            found[(np.arange(DAYS) >= day) & (tested < day), jar - 1] = np.nan
        return found

    def readings(self, factors: Days) -> tuple[dict[str, Days], dict[str, Days]]:
        """The string's daily values, and the jars'."""
        plant, noise, shape = self._ups.plant, self._noise, (DAYS, self._jars)
        profile, years = plant.profile, (np.arange(DAYS) - DAYS) / 365
        room_c = plant.ambient_c + 2 * np.sin(2 * np.pi * years) + noise(0, 0.3, DAYS)
        room_c[_WARM_WEEK] += 6
        jar_c = room_c[:, None] + noise(0.3, 0.15, self._jars) + noise(0, 0.05, shape)
        warm_v = profile.charge_mv_per_cell_per_c / 1000 * (room_c - 25)
        mean_v = profile.cells * (profile.float_v_per_cell + warm_v)
        apart_v = noise(0, 0.02, self._jars) - 0.25 * (factors - 1) + noise(0, 0.002, shape)
        ripple_v = 0.001 * self._jars * mean_v * noise(1 + 0.1 * years, 0.02)
        of_string = {
            "ambient_c": room_c,
            "ambient_min_c": room_c - abs(noise(0.8, 0.2, DAYS)),
            "ambient_max_c": room_c + abs(noise(1.0, 0.3, DAYS)),
            "float_voltage_v": self._jars * mean_v,
            "float_current_a": 0.0005 * profile.capacity_ah * 2 ** ((room_c - 25) / 10),
            "ripple_voltage_rms_v": ripple_v,
            "ripple_current_rms_a": 0.02 * profile.capacity_ah * ripple_v / ripple_v[-1],
        }
        of_jars = {
            "float_voltage_v": mean_v[:, None] + apart_v - apart_v.mean(axis=1, keepdims=True),
            "temperature_c": jar_c,
            "temperature_max_c": jar_c + 0.5,
        }
        return of_string, of_jars

    def _factors(self, day: int) -> list[float]:
        return [
            second.resistance_factor(day - fitted)
            if day >= (fitted := self.replaced.get(jar, DAYS + 1))
            else first.resistance_factor(day)
            for jar, (first, second) in enumerate(zip(self._first, self._ageing, strict=True), 1)
        ]
