"""Each jar's resistance against its own baseline, from the voltage steps at changes of load.

What a step shows depends on its size, its direction, the charge and the temperature, often more
than on wear. So resistance is split in two. All jars of a string take the same step, so any step
shows them *relative* to each other. The *growth* that they share is taken only from a step that is
similar to an earlier one. A jar's resistance is the product, and each part has its own uncertainty.

Wear takes months, and a sensor can fail at any moment. Measurements that follow each other within
an hour make a *run*, and two rules apply to it. Where its measurements of a jar disagree, the one
that shows less change is trusted, unless the other is repeated. And if a jar's channel is found
faulty during the run, or in the hour before, what the run showed of that jar is dropped.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean, median
from typing import Literal, NamedTuple

from jarwatch_controller.battery.health.channel_noise import MAD_TO_SIGMA, Noise
from jarwatch_controller.battery.health.step_comparison import StepConditions, sample_of
from jarwatch_controller.battery.health.step_finder import CurrentStep
from jarwatch_protection.limits import clamp
from jarwatch_protection.reading import StringReading
from jarwatch_schemas.site.model import CabinetSpec

_DRIFT_PER_S = 0.01**2 / 86_400
"""The variance that an estimate gains with age."""
_BEST = 0.015
"""Steps share errors, so an estimate never becomes more accurate than this."""
_SURPRISE = 2.0
"""A measurement this many standard errors away is a change, such as a loosened terminal."""
_BASELINE_ERROR = 0.06
_USELESS_ERROR = 0.35
_MAX_REFERENCES = 24
_ENOUGH_PEERS = 6
_RUN_S = 3600.0


@dataclass(frozen=True, slots=True)
class RatioEstimate:
    """The logarithm of a ratio, with its variance: a Kalman filter of one state."""

    value: float = 0.0
    variance: float = 0.0
    time_s: float = 0.0

    def updated(
        self, value: float, error: float, step: CurrentStep, usual: float
    ) -> "RatioEstimate":
        """`usual` is the value before this run of measurements."""
        time_s, miss = step.after.time_s, value - self.value
        same_run = self.variance and self is not _UNKNOWN and abs(time_s - self.time_s) < _RUN_S
        sudden = same_run and abs(value - usual) > abs(self.value - usual)
        variance = self.variance + _DRIFT_PER_S * abs(time_s - self.time_s)
        if step.alone or sudden:
            # Either may be a wrong reading, so it takes several to move the estimate far.
            variance, miss = min(variance, error**2), clamp(miss, -2 * error, 2 * error)
        elif miss**2 > _SURPRISE**2 * (variance + error**2):
            variance = miss**2
        gain = variance / (variance + error**2)
        variance = error**2 if step.alone and self is _UNKNOWN else (1 - gain) * variance
        return RatioEstimate(self.value + gain * miss, max(variance, _BEST**2), time_s)


_UNKNOWN = RatioEstimate(variance=1.0)


@dataclass(frozen=True, slots=True)
class JarMemory:
    relative: RatioEstimate | None = None
    baseline: float | None = None
    """`relative` and the string's growth together, when the jar was first measured well."""
    borrowed: bool = False
    """The jar was high from the start, so its baseline is that of its peers."""
    chosen: bool = False
    """The baseline was set by a command."""


@dataclass(frozen=True, slots=True)
class Reference:
    """What a kind of step showed, scaled back to the string as it first was."""

    conditions: StepConditions = field(default_factory=StepConditions)
    resistance_mohm: float = 1.0


@dataclass(frozen=True, slots=True)
class ResistanceMemory:
    jars: tuple[JarMemory, ...] = ()
    growth: RatioEstimate = RatioEstimate()
    references: tuple[Reference, ...] = ()
    scale: Reference | None = None
    """The cleanest step so far, which turns ratios into milliohms."""
    before_run: "ResistanceMemory | None" = None
    """What was known before the present run of measurements; None between runs."""
    measured_s: float = 0.0


class JarResistance(NamedTuple):
    resistance_mohm: float | None = None
    rise_pct: float | None = None
    against: Literal["baseline", "peers"] | None = None
    certainty: float = 0.0
    """The rise, in standard errors."""
    baseline_mohm: float | None = None


UNMEASURED = JarResistance()


class Resistance:
    """Owns one string's resistance estimates, baselines and reference steps."""

    def __init__(self, spec: CabinetSpec, jars: int, memory: ResistanceMemory) -> None:
        if len(memory.jars) != jars:
            memory = ResistanceMemory((JarMemory(),) * jars)
        self._spec = spec
        self._jars, self._growth = list(memory.jars), memory.growth
        self._references, self._scale = list(memory.references), memory.scale
        self._before_run, self._measured_s = memory.before_run, memory.measured_s
        self._faulty_s: dict[int, float] = {}
        """When each jar's channel was last found faulty."""
        self.jars = self._judge()

    @property
    def scale_mohm(self) -> float | None:
        return self._scale.resistance_mohm if self._scale else None

    def measure(
        self, step: CurrentStep, string: StringReading, soc_pct: float | None, channels: Noise
    ) -> bool:
        """Update the estimates from a step. False if the step cannot be used."""
        ratios = {
            i: math.exp(jar.relative.value) for i, jar in enumerate(self._jars) if jar.relative
        }
        sample = sample_of(self._spec, step, string, soc_pct, channels, ratios)
        if sample is None:
            return False
        measured = sample.resistance_mohm
        known = {i: estimate.value for i in measured if (estimate := self._jars[i].relative)}
        # Jars already known set the level, so that new jars among them do not move it.
        levels = [measured[index] / math.exp(value) for index, value in known.items()]
        level_mohm = median(levels or measured.values())
        noise = sample.noise_mohm / level_mohm
        if noise > _USELESS_ERROR:
            return False

        if abs(step.after.time_s - self._measured_s) >= _RUN_S:
            self._before_run = None
        before = self._before_run = self._before_run or self.memory()
        self._measured_s = step.after.time_s
        seen = {index: math.log(mohm / level_mohm) for index, mohm in measured.items()}
        misses = [abs(value - known.get(index, 0.0)) for index, value in seen.items()]
        scatter = MAD_TO_SIGMA * median(misses) if len(misses) >= _ENOUGH_PEERS else 0.0
        error = max(math.hypot(noise, sample.conditions.relative_error), scatter)
        for index, value in seen.items():
            jar, own_error = (
                self._jars[index],
                math.hypot(error, sample.doubt_mohm[index] / level_mohm),
            )
            if own_error <= _USELESS_ERROR:
                usual = (before.jars[index].relative or _UNKNOWN).value
                relative = (jar.relative or _UNKNOWN).updated(value, own_error, step, usual)
                self._jars[index] = replace(jar, relative=relative)
        self._compare(Reference(sample.conditions, level_mohm), noise, step, before.growth.value)
        self._take_baselines()
        self.jars = self._judge()
        return True

    def review(self, found: Collection[int], time_s: float) -> bool:
        """End the run when it is over, or drop what it showed of jars with a faulty channel.

        `found` are the channels that are faulty now. True if something was dropped.
        """
        for index in found:
            self._faulty_s[index] = time_s
        if abs(time_s - self._measured_s) >= _RUN_S:
            self._before_run = None
        if (before := self._before_run) is None:
            return False
        faulty = [index for index, at_s in self._faulty_s.items() if time_s - at_s < _RUN_S]
        if all(self._jars[index] == before.jars[index] for index in faulty):
            return False
        if 2 * len(faulty) >= len(self._jars):
            # So many jars move the median, against which the others were measured.
            faulty = list(range(len(self._jars)))
            self._growth, self._scale = before.growth, before.scale
            self._references = list(before.references)
        for index in faulty:
            self._jars[index] = before.jars[index]
        self.jars = self._judge()
        return True

    def set_baseline(self, index: int, baseline_mohm: float) -> None:
        if self._scale is None or self._jars[index].relative is None:
            raise ValueError(f"the resistance of jar {index + 1} has not been measured yet")
        baseline = math.log(baseline_mohm / self._scale.resistance_mohm)
        self._jars[index] = JarMemory(self._jars[index].relative, baseline, chosen=True)
        self._before_run = None
        self.jars = self._judge()

    def replace_jar(self, index: int) -> None:
        self._jars[index], self._before_run = JarMemory(), None
        if not any(jar.relative for jar in self._jars):
            self._growth, self._references, self._scale = RatioEstimate(), [], None
        self.jars = self._judge()

    def memory(self) -> ResistanceMemory:
        jars, references = tuple(self._jars), tuple(self._references)
        return ResistanceMemory(
            jars, self._growth, references, self._scale, self._before_run, self._measured_s
        )

    def _compare(self, seen: Reference, noise: float, step: CurrentStep, usual: float) -> None:
        """Learn the string's growth from a step like an earlier one, or keep this one for later."""
        conditions = seen.conditions
        like = next((r for r in self._references if conditions.is_similar(r.conditions)), None)
        if like:
            self._references.remove(like)
            grown = math.log(seen.resistance_mohm / like.resistance_mohm)
            error = max(conditions.level_error, noise)
            self._growth = self._growth.updated(grown, error, step, usual)
        if step.alone and not like and len(self._jars) < _ENOUGH_PEERS:
            return  # With few jars, a spike cannot be detected and would become the reference.
        at_first = Reference(conditions, seen.resistance_mohm / math.exp(self._growth.value))
        if conditions.repeatable:
            self._references = [*self._references[1 - _MAX_REFERENCES :], like or at_first]
        if conditions.gives_ohms and (self._scale is None or _cleaner(at_first, self._scale)):
            self._scale = at_first

    def _take_baselines(self) -> None:
        tolerance = math.log1p(self._spec.settings.health.baseline_tolerance_pct / 100)
        for index, (jar, peers) in enumerate(zip(self._jars, self._peers(), strict=True)):
            relative = jar.relative
            if jar.baseline is None and relative and relative.variance <= _BASELINE_ERROR**2:
                borrowed = peers is not None and relative.value - peers > tolerance
                start = peers if peers is not None and borrowed else relative.value
                self._jars[index] = JarMemory(relative, start + self._growth.value, borrowed)

    def _peers(self) -> list[float | None]:
        """For each jar that is known, the median of the others."""
        known = sorted((jar.relative.value, i) for i, jar in enumerate(self._jars) if jar.relative)
        peers: list[float | None] = [None] * len(self._jars)
        others = len(known) - 1
        for rank, (_, index) in enumerate(known if others else ()):
            low, high = (n + (n >= rank) for n in ((others - 1) // 2, others // 2))
            peers[index] = (known[low][0] + known[high][0]) / 2
        return peers

    def _judge(self) -> Sequence[JarResistance]:
        # The peers' median is uncertain too, and more so if they are few.
        variances = [jar.relative.variance for jar in self._jars if jar.relative]
        of_peers = math.pi / 2 * fmean(variances) / (len(variances) - 1) if variances[1:] else 0.0
        pairs = zip(self._jars, self._peers(), strict=True)
        return [self._judge_jar(jar, peers, of_peers) for jar, peers in pairs]

    def _judge_jar(
        self, jar: JarMemory, peers: float | None, peers_variance: float
    ) -> JarResistance:
        if jar.relative is None:
            return UNMEASURED
        now = jar.relative.value + self._growth.value
        mohm = self._scale.resistance_mohm * math.exp(now) if self._scale else None
        if len(self._jars) == 1 and not (self._growth.variance or jar.chosen):
            return JarResistance(mohm)  # There is nothing to compare it with yet.
        if jar.baseline is not None:
            rise, variance = now - jar.baseline, jar.relative.variance + self._growth.variance
        elif peers is not None:
            rise, variance = now - peers, jar.relative.variance + peers_variance
        else:
            rise, variance = self._growth.value, self._growth.variance + _BEST**2
        own = not jar.borrowed and (jar.baseline is not None or len(self._jars) == 1)
        against: Literal["baseline", "peers"] = "baseline" if own else "peers"
        certainty, baseline_mohm = rise / math.sqrt(variance), mohm and mohm / math.exp(rise)
        return JarResistance(mohm, 100 * math.expm1(rise), against, certainty, baseline_mohm)


def _cleaner(one: Reference, other: Reference) -> bool:
    """Whether `one` is clearly more accurate. A new scale changes every jar's milliohms."""
    first, second = one.conditions, other.conditions
    if first.onset != second.onset:
        return second.onset
    return first.level_error < 0.8 * second.level_error
