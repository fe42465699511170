"""Each jar's resistance against its own baseline, from the voltage steps at changes of load.

What a step shows depends on its size, its direction, the charge and the temperature, often by more
than wear does. So it is split in two. All jars of a string take the same step, so any step says how
they stand *relative* to each other. The *growth* that they have in common is taken only from steps
like one seen before. A jar's resistance is the product, and each part carries its uncertainty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Literal, NamedTuple

from jarwatch_controller.battery.health.likeness import Conditions, conditions_of
from jarwatch_controller.battery.health.steps import Step
from jarwatch_schemas.protection.limits import REFERENCE_C, clamp
from jarwatch_schemas.protection.reading import StringReading
from jarwatch_schemas.site.model import CabinetSpec

_NOISE_V_PER_CELL = 0.0007
"""The least error of a voltage step; a string's own scatter is used where it is more."""
_DRIFT_PER_S = 0.01**2 / 86_400
"""The variance that a belief gains with age."""
_BEST = 0.015
"""Steps share errors, so no number of them makes a belief surer than this."""
_SURPRISE = 3.0
"""A measurement this many standard errors away is a change, such as a loosened terminal."""
_BASELINE_ERROR = 0.06
_USELESS_ERROR = 0.35
_MAX_REFERENCES = 24
_ENOUGH_PEERS = 6
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True, slots=True)
class Belief:
    """The logarithm of a ratio, with its variance: a Kalman filter of one state."""

    value: float = 0.0
    variance: float = 0.0
    time_s: float = 0.0

    def told(self, value: float, error: float, time_s: float) -> "Belief":
        variance = self.variance + _DRIFT_PER_S * abs(time_s - self.time_s)
        miss = value - self.value
        if miss**2 > _SURPRISE**2 * (variance + error**2):
            variance = miss**2
        gain = variance / (variance + error**2)
        return Belief(self.value + gain * miss, max((1 - gain) * variance, _BEST**2), time_s)


@dataclass(frozen=True, slots=True)
class JarMemory:
    relative: Belief | None = None
    baseline: float | None = None
    """`relative` and the string's growth together, when the jar was first measured well."""
    borrowed: bool = False
    """The jar stood out from the start, so its baseline is that of its peers."""


@dataclass(frozen=True, slots=True)
class Reference:
    """What a kind of step showed, scaled back to the string as it first was."""

    conditions: Conditions
    resistance_mohm: float


@dataclass(frozen=True, slots=True)
class ResistanceMemory:
    jars: tuple[JarMemory, ...] = ()
    growth: Belief = Belief()
    references: tuple[Reference, ...] = ()
    scale: Reference | None = None
    """The cleanest step so far, which turns ratios into milliohms."""


class JarResistance(NamedTuple):
    resistance_mohm: float | None = None
    rise_pct: float | None = None
    against: Literal["baseline", "peers"] | None = None
    certainty: float = 0.0
    """The rise, in standard errors."""


class Resistance:
    """One string's."""

    def __init__(self, spec: CabinetSpec, jars: int, memory: ResistanceMemory) -> None:
        if len(memory.jars) != jars:
            memory = ResistanceMemory((JarMemory(),) * jars)
        self._spec = spec
        self._jars, self._growth = list(memory.jars), memory.growth
        self._references, self._scale = list(memory.references), memory.scale
        self.jars = self._judge()

    def measure(self, step: Step, string: StringReading, soc_pct: float | None) -> None:
        conditions = conditions_of(step, string, soc_pct, self._spec.profile)
        if conditions is None:
            return
        measured = self._apparent_mohm(step, string)
        beliefs = {i: belief for i in measured if (belief := self._jars[i].relative)}
        if 2 * len(measured) <= len(self._jars):
            return
        # Jars already known set the scale, so that new jars among them do not move it.
        levels = [measured[i] / math.exp(belief.value) for i, belief in beliefs.items()]
        level_mohm = median(levels or measured.values())
        step_v = level_mohm * abs(step.after.current_a - step.before.current_a) / 1000
        noise = _NOISE_V_PER_CELL * self._spec.profile.cells / step_v
        if noise > _USELESS_ERROR:
            return

        seen = {i: math.log(mohm / level_mohm) for i, mohm in measured.items()}
        misses = [abs(v - (beliefs[i].value if i in beliefs else 0)) for i, v in seen.items()]
        scatter = _MAD_TO_SIGMA * median(misses) if len(misses) >= _ENOUGH_PEERS else 0.0
        error = max(math.hypot(noise, conditions.relative_error), scatter)
        surface_v = _surface_doubt_v(step, conditions)
        for index, value in seen.items():
            self._tell(index, value, math.hypot(error, surface_v[index] / step_v), step)
        self._compare(Reference(conditions, level_mohm), noise, step)
        self._take_baselines()
        self.jars = self._judge()

    def replace_jar(self, index: int) -> None:
        self._jars[index] = JarMemory()
        if not any(jar.relative for jar in self._jars):
            self._growth, self._references, self._scale = Belief(), [], None
        self.jars = self._judge()

    def memory(self) -> ResistanceMemory:
        jars, references = tuple(self._jars), tuple(self._references)
        return ResistanceMemory(jars, self._growth, references, self._scale)

    def _apparent_mohm(self, step: Step, string: StringReading) -> dict[int, float]:
        """ΔV/ΔI at 25 °C, for the jars that were read on both sides and moved with the current."""
        step_a = step.after.current_a - step.before.current_a
        per_c = self._spec.settings.health.resistance_pct_per_c / 100
        typical_c = REFERENCE_C if string.temperature_c is None else string.temperature_c
        measured = {}
        for index, (before_v, after_v, jar_c) in enumerate(
            zip(step.before.jar_v, step.after.jar_v, string.jar_c, strict=True)
        ):
            if before_v is not None and after_v is not None and (after_v - before_v) * step_a > 0:
                warmer_c = clamp(typical_c if jar_c is None else jar_c, -20, 60) - REFERENCE_C
                measured[index] = 1000 * (after_v - before_v) / step_a * math.exp(per_c * warmer_c)
        return measured

    def _tell(self, index: int, value: float, error: float, step: Step) -> None:
        jar, time_s = self._jars[index], step.after.time_s
        if error > _USELESS_ERROR:
            return
        if jar.relative is None:
            relative = Belief(value, error**2, time_s)
        else:
            relative = jar.relative.told(value, error, time_s)
        self._jars[index] = JarMemory(relative, jar.baseline, jar.borrowed)

    def _compare(self, seen: Reference, noise: float, step: Step) -> None:
        """Learn the string's growth from a step like an earlier one, or keep this one for later."""
        conditions = seen.conditions
        like = next((r for r in self._references if r.conditions.is_like(conditions)), None)
        if like:
            self._references.remove(like)
            grown = math.log(seen.resistance_mohm / like.resistance_mohm)
            error = math.hypot(noise, conditions.level_error)
            self._growth = self._growth.told(grown, error, step.after.time_s)
        at_first = Reference(conditions, seen.resistance_mohm / math.exp(self._growth.value))
        self._references = [*self._references[1 - _MAX_REFERENCES :], like or at_first]
        if conditions.is_ohmic and (
            self._scale is None or conditions.level_error < self._scale.conditions.level_error
        ):
            self._scale = at_first

    def _take_baselines(self) -> None:
        tolerance = math.log1p(self._spec.settings.health.baseline_tolerance_pct / 100)
        for index, jar in enumerate(self._jars):
            relative = jar.relative
            if jar.baseline is None and relative and relative.variance <= _BASELINE_ERROR**2:
                peers = self._peers(index)
                borrowed = peers is not None and relative.value - peers > tolerance
                start = peers if peers is not None and borrowed else relative.value
                self._jars[index] = JarMemory(relative, start + self._growth.value, borrowed)

    def _peers(self, index: int) -> float | None:
        others = [j.relative.value for i, j in enumerate(self._jars) if j.relative and i != index]
        return median(others) if others else None

    def _judge(self) -> Sequence[JarResistance]:
        return [self._judge_jar(index, jar) for index, jar in enumerate(self._jars)]

    def _judge_jar(self, index: int, jar: JarMemory) -> JarResistance:
        if jar.relative is None:
            return JarResistance()
        now = jar.relative.value + self._growth.value
        mohm = self._scale.resistance_mohm * math.exp(now) if self._scale else None
        if jar.baseline is not None:
            rise, variance = now - jar.baseline, jar.relative.variance + self._growth.variance
        elif (peers := self._peers(index)) is not None:
            rise, variance = jar.relative.value - peers + self._growth.value, jar.relative.variance
        else:
            rise, variance = self._growth.value, self._growth.variance + _BEST**2
        own = not jar.borrowed and (jar.baseline is not None or len(self._jars) == 1)
        against: Literal["baseline", "peers"] = "baseline" if own else "peers"
        return JarResistance(mohm, 100 * math.expm1(rise), against, rise / math.sqrt(variance))


def _surface_doubt_v(step: Step, conditions: Conditions) -> list[float]:
    """A jar that floats apart from its peers loses an unknown part of that offset in the step."""
    jar_v = (step.before if step.before.current_a > step.after.current_a else step.after).jar_v
    if not conditions.surface_charged:
        return [0.0] * len(jar_v)
    middle_v = median(v for v in jar_v if v is not None)
    return [0.0 if v is None else abs(v - middle_v) / 2 for v in jar_v]
