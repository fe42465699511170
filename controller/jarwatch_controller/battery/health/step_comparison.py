"""What a step of current shows about resistance, how accurately, and which steps can be compared.

Between two loads, or between a load and rest, ΔV/ΔI is a resistance. With a charger on one side it
is not. Most of that jump is surface charge, so a worn jar shows only a third of its rise. The start
of an outage (an *onset*) is therefore read a little later, against the voltage at which a jar would
rest. The end of an outage is not used.

A sensor fault that is too small to be found looks like wear in one jar. So a change against its
peers is doubted as far as the string's voltage does not confirm it, and as far as a neighbour
mirrors it, which is what a loose sense wire does.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from jarwatch_controller.battery.health.channel_noise import Noise
from jarwatch_controller.battery.health.step_finder import CurrentStep, Side
from jarwatch_protection.limits import clamp, deadband_a
from jarwatch_protection.reading import StringReading
from jarwatch_protection.scans import StringScan
from jarwatch_protection.thresholds import REFERENCE_C
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_LEAST_SOC_PCT = 40.0
"""Nearer to empty, resistance says how little charge a jar has left, not how worn it is."""
_DIP_ENDS_PCT = 2.0
_TOPPED_UP_S = 20 * HOUR_S
"""A battery needs most of a day on float before its next discharge shows the same dip."""
_SETTLE_S = 30.0
_QUICK_S = 20.0
_HEAVY_C = 0.25

# In volts per cell.
_NOISE = 0.0007
_UNEQUAL_AT_REST = 0.004
"""Full jars and their channels differ this much. A true step cancels that, but an onset does
not."""
_KNEE = 0.15


@dataclass(frozen=True, slots=True)
class StepConditions:
    onset: bool = False
    before_c: float = 0.0
    after_c: float = 0.0
    """The currents, as rates."""
    span_s: float = 0.0
    settled: bool = False
    """The voltage had settled before the step."""
    depth_pct: float = 0.0
    temperature_c: float = REFERENCE_C

    @property
    def in_dip(self) -> bool:
        return self.depth_pct < _DIP_ENDS_PCT

    @property
    def repeatable(self) -> bool:
        return self.settled and (self.onset or not self.in_dip)

    @property
    def gives_ohms(self) -> bool:
        """At a light load the drop from rest is mostly polarization: good only for comparing."""
        return not self.onset or -self.after_c >= _HEAVY_C

    @property
    def relative_error(self) -> float:
        """Of one jar against its peers, as a fraction. Unequal jars drift apart as they empty."""
        slow = 0.08 if self.span_s > _QUICK_S else 0.0
        return 0.02 + slow + 0.001 * self.depth_pct

    @property
    def level_error(self) -> float:
        """Of the whole string against a similar step, as a fraction."""
        return 1.5 * self.relative_error + 0.03 * (self.onset + self.in_dip)

    def is_similar(self, other: "StepConditions") -> bool:
        step_c = abs(self.after_c - self.before_c)

        def near(rate_c: float, other_c: float) -> bool:
            """Polarization is steepest near rest, so a light load is not like none."""
            return abs(rate_c - other_c) <= 0.1 * min(step_c, abs(rate_c) + 0.1 * step_c)

        return (
            (self.onset, self.in_dip) == (other.onset, other.in_dip)
            and self.repeatable
            and near(self.before_c, other.before_c)
            and near(self.after_c, other.after_c)
            and abs(self.span_s - other.span_s) <= 0.25 * self.span_s
            and abs(self.depth_pct - other.depth_pct)
            <= (0.4 * self.depth_pct if self.onset else 10)
            and abs(self.temperature_c - other.temperature_c) <= 12
        )


class StepSample(NamedTuple):
    conditions: StepConditions
    resistance_mohm: dict[int, float]
    """At 25 °C, by index, for the jars that were read and that moved with the current."""
    noise_mohm: float
    doubt_mohm: dict[int, float]
    """What else may be wrong with each jar's figure."""


def sample_of(
    spec: CabinetSpec,
    step: CurrentStep,
    string: StringReading,
    soc_pct: float | None,
    noise: Noise,
    known: Mapping[int, float],
) -> StepSample | None:
    """None for a step that says nothing of wear. `known` is each jar's ratio to its peers."""
    profile, before, after = spec.profile, step.before, step.after
    cells, jars = profile.cells, len(after.jar_v)
    typical_c = REFERENCE_C if string.temperature_c is None else string.temperature_c
    if step.onset_depth_pct is None:
        depth_pct = _depth_pct(spec, step, string, soc_pct)
        if depth_pct is None:
            return None
        noise_v, doubts_v = _NOISE * cells, [0.0] * jars
    else:
        depth_pct = step.onset_depth_pct
        noise_v, doubts_v = _UNEQUAL_AT_REST * cells, _undercharge_v(before.jar_v)
        full_v, empty_v = profile.rested_full_v_per_cell, profile.rested_empty_v_per_cell
        rested_v = cells * (full_v - (full_v - empty_v) * depth_pct / 100)
        before = Side(after.time_s, 0.0, [rested_v] * jars)

    step_a = after.current_a - before.current_a
    per_c = spec.settings.health.resistance_pct_per_c / 100
    resistance_mohm, moves_v = {}, {}
    for index, (before_v, after_v, jar_c) in enumerate(
        zip(before.jar_v, after.jar_v, string.held_c, strict=True)
    ):
        if before_v is not None and after_v is not None and (after_v - before_v) * step_a > 0:
            moves_v[index] = after_v - before_v
            warmer_c = clamp(typical_c if jar_c is None else jar_c, -20, 60) - REFERENCE_C
            resistance_mohm[index] = 1000 * moves_v[index] / step_a * math.exp(per_c * warmer_c)
    if 2 * len(resistance_mohm) <= jars:
        return None
    conditions = StepConditions(
        onset=step.onset_depth_pct is not None,
        before_c=before.current_a / profile.capacity_ah,
        after_c=after.current_a / profile.capacity_ah,
        span_s=after.time_s - before.time_s,
        settled=step.steady_s >= (_SETTLE_S if step.onset_depth_pct is None else _TOPPED_UP_S),
        depth_pct=depth_pct,
        temperature_c=typical_c,
    )
    mismatch_v = _mismatch_v(spec, string, after) - _mismatch_v(spec, string, before)
    unconfirmed_v = _unconfirmed_v(moves_v, known, mismatch_v)
    # A true step has the noise of two sides. An onset's other side is calculated.
    sides = math.sqrt(1 if conditions.onset else 2)
    typical_v = median(noise.jar_v)
    mohm_per_v = 1000 / abs(step_a)
    doubts_mohm = {
        index: mohm_per_v
        * math.hypot(doubts_v[index], doubt_v, sides * max(noise.jar_v[index] - typical_v, 0.0))
        for index, doubt_v in unconfirmed_v.items()
    }
    noise_v = max(noise_v, sides * typical_v)
    return StepSample(conditions, resistance_mohm, noise_v * mohm_per_v, doubts_mohm)


def _mismatch_v(spec: CabinetSpec, string: StringReading, side: Side) -> float:
    """The string's voltage less the sum of its jars; 0 where there is none."""
    if side.string_v is None:
        return 0.0
    cells, rate_c = spec.profile.cells, -side.current_a / spec.profile.capacity_ah
    scan = StringScan([v and v / cells for v in side.jar_v], side.string_v / cells, rate_c)
    return cells * string.checks.channels.calibration.mismatch_v(scan)


def _unconfirmed_v(
    moves_v: Mapping[int, float], known: Mapping[int, float], mismatch_v: float
) -> dict[int, float]:
    """How much of each jar's unexpected move a sensor fault would explain."""
    usual_v = median(move_v / known.get(index, 1.0) for index, move_v in moves_v.items())
    apart_v = {i: move_v - usual_v * known.get(i, 1.0) for i, move_v in moves_v.items()}
    unconfirmed_v = {}
    for index, own_v in apart_v.items():
        against_v = [mismatch_v]
        if len(apart_v) > 2:  # Two jars always mirror each other about their median.
            neighbours_v = apart_v.get(index - 1, 0.0), apart_v.get(index + 1, 0.0)
            against_v += [v for v in neighbours_v if abs(own_v) / 2 <= abs(v) <= 2 * abs(own_v)]
        opposite_v = max((abs(v) for v in against_v if v * own_v < 0), default=0.0)
        unconfirmed_v[index] = min(abs(own_v), opposite_v)
    return unconfirmed_v


def _depth_pct(
    spec: CabinetSpec, step: CurrentStep, string: StringReading, soc_pct: float | None
) -> float | None:
    """How deep the discharge is; None with a charger on one side, or near to empty."""
    heavy, light = sorted((step.before, step.after), key=lambda side: side.current_a)
    cells = spec.profile.cells
    heavy_v = [v / cells for v in heavy.jar_v if v is not None]
    light_v = [v / cells for v in light.jar_v if v is not None]
    if not (heavy_v and light_v) or light.current_a > deadband_a(spec):
        return None
    if median(light_v) > spec.profile.rested_full_v_per_cell + _UNEQUAL_AT_REST:
        return None
    if soc_pct is None:
        near_knee = min(heavy_v) < string.cutoff_v_per_cell + _KNEE
        return None if near_knee else 100 - _LEAST_SOC_PCT
    return 100 - soc_pct if soc_pct >= _LEAST_SOC_PCT else None


def _undercharge_v(float_v: Sequence[float | None]) -> list[float]:
    """A jar that floats low may not be full, and would then sag under load as a worn one does."""
    middle_v = median([v for v in float_v if v is not None] or [0.0])
    return [0.0 if v is None else max(middle_v - v, 0.0) / 3 for v in float_v]
