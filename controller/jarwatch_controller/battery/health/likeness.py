"""How far a step of current can be trusted, and which steps may be compared with each other."""

from dataclasses import dataclass

from jarwatch_controller.battery.health.steps import Step
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.protection.limits import REFERENCE_C
from jarwatch_schemas.protection.reading import StringReading

_DISCHARGING_C = -0.02
_SURFACE_V_PER_CELL = 2.16
"""Above this a cell holds surface charge, which a load strips off along with the ohmic drop."""
_LEAST_SOC_PCT = 40.0
"""Nearer to empty, resistance says how little charge a jar has left, not how worn it is."""
_KNEE_V_PER_CELL = 0.08
_SETTLE_S = 30.0
_QUICK_S = 20.0


@dataclass(frozen=True, slots=True)
class Conditions:
    before_c: float
    after_c: float
    """The currents, as rates."""
    span_s: float
    settled: bool
    """The transient of the step before, such as the dip as a discharge begins, had passed."""
    charged_v_per_cell: float
    """The voltage on the step's lighter side."""
    depth_pct: float
    temperature_c: float

    @property
    def surface_charged(self) -> bool:
        return self.charged_v_per_cell > _SURFACE_V_PER_CELL

    @property
    def is_ohmic(self) -> bool:
        """Whether ΔV/ΔI is a resistance in its own right, not only a figure to compare."""
        return not self.surface_charged

    @property
    def relative_error(self) -> float:
        """Of one jar against its peers, as a fraction. Unequal jars part as they empty."""
        slow = 0.08 if self.span_s > _QUICK_S else 0.0
        return 0.02 + slow + 0.001 * self.depth_pct

    @property
    def level_error(self) -> float:
        """Of the whole string against a like step, as a fraction."""
        confounded = self.surface_charged or not self.settled
        return 2 * self.relative_error + (0.03 if confounded else 0.0)

    def is_like(self, other: "Conditions") -> bool:
        near_c = 0.1 * abs(self.after_c - self.before_c)
        surface = self.surface_charged or other.surface_charged
        return (
            self.settled == other.settled
            and abs(self.before_c - other.before_c) <= near_c
            and abs(self.after_c - other.after_c) <= near_c
            and abs(self.span_s - other.span_s) <= 0.25 * self.span_s
            and abs(self.depth_pct - other.depth_pct) <= 10
            and abs(self.temperature_c - other.temperature_c) <= 12
            and not (surface and abs(self.charged_v_per_cell - other.charged_v_per_cell) > 0.025)
        )


def conditions_of(
    step: Step, string: StringReading, soc_pct: float | None, profile: Profile
) -> Conditions | None:
    """None for a step that says nothing of wear: one on charge alone, or near to empty."""
    heavy, light = sorted((step.before, step.after), key=lambda side: side.current_a)
    heavy_v = [v / profile.cells for v in heavy.jar_v if v is not None]
    light_v = [v / profile.cells for v in light.jar_v if v is not None]
    if not (heavy_v and light_v) or heavy.current_a > _DISCHARGING_C * profile.capacity_ah:
        return None
    charged_v = sum(light_v) / len(light_v)
    from_float = light is step.before and charged_v > _SURFACE_V_PER_CELL
    if soc_pct is None:
        if not from_float and min(heavy_v) < string.cutoff_v_per_cell + _KNEE_V_PER_CELL:
            return None
        soc_pct = 100.0 if from_float else _LEAST_SOC_PCT
    if soc_pct < _LEAST_SOC_PCT:
        return None
    return Conditions(
        before_c=step.before.current_a / profile.capacity_ah,
        after_c=step.after.current_a / profile.capacity_ah,
        span_s=step.after.time_s - step.before.time_s,
        settled=step.steady_s >= _SETTLE_S,
        charged_v_per_cell=charged_v,
        depth_pct=100 - soc_pct,
        temperature_c=REFERENCE_C if string.temperature_c is None else string.temperature_c,
    )
