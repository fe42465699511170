"""A battery profile: what one jar is, and how it may be discharged and charged."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from jarwatch_schemas.site.base import FieldError, Section

HOUR_S = 3600.0

DEFAULT_CUTOFF = (
    (0.01, 1.90),
    (0.02, 1.86),
    (0.05, 1.83),
    (0.2, 1.80),
    (0.5, 1.76),
    (1.0, 1.73),
    (2.0, 1.70),
    (4.0, 1.65),
)


def _per_cell(low_v: float, high_v: float) -> AfterValidator:
    """Refuse a voltage that no lead-acid cell has, and spot one that was meant for a whole jar."""

    def check(voltage_v: float) -> float:
        if low_v <= voltage_v <= high_v:
            return voltage_v
        fix = f"must be {low_v:.2f} to {high_v:.2f} V per cell"
        for cells in (6, 3, 2, 4, 8, 12, 24):
            if low_v <= voltage_v / cells <= high_v:
                fix += (
                    f"; this looks like volts per jar, so divide by the cells: "
                    f"for {cells} cells write {voltage_v / cells:.2f}"
                )
                break
        raise ValueError(fix)

    return AfterValidator(check)


EndVoltage = Annotated[float, _per_cell(1.30, 2.05)]
ChargeVoltage = Annotated[float, _per_cell(2.10, 2.75)]
Rate = Annotated[float, Field(gt=0, le=20)]


class Profile(Section):
    """A rate ending in `_c` is amperes over `capacity_ah`. Voltages hold at 25 °C."""

    cells: int = Field(ge=1, le=24)
    capacity_ah: float = Field(gt=0, le=20_000)
    """At the 20-hour rate."""
    description: str = ""
    construction: Literal["agm", "gel", "flooded"] = "agm"

    cutoff: tuple[tuple[Rate, EndVoltage], ...] = Field(DEFAULT_CUTOFF, min_length=1)
    """Pairs of discharge rate and the voltage per cell at which that discharge must stop."""
    cutoff_mv_per_cell_per_c: float = Field(2.0, ge=0, le=5)
    fallback_rate_c: Rate = 1.0
    """The rate that the cutoff assumes while the current cannot be measured."""

    trickle_current_c: Rate = 0.01
    trickle_until_v_per_cell: EndVoltage = 1.80
    bulk_current_c: float = Field(0.1, gt=0, le=1)
    overcharge_v_per_cell: ChargeVoltage = 2.40
    float_v_per_cell: ChargeVoltage = 2.27
    equalize_v_per_cell: ChargeVoltage | None = None
    """The over-charge voltage if left out, which is what most sealed jars allow."""
    charge_mv_per_cell_per_c: float = Field(-3.0, ge=-6, le=0)
    min_charge_v_per_cell: ChargeVoltage = 2.21
    """Compensation for heat stops here, or at the float voltage if that is lower."""
    max_charge_v_per_cell: ChargeVoltage = 2.50
    """No setpoint exceeds this, however cold the battery."""
    jar_max_v_per_cell: ChargeVoltage = 2.55
    """The charger backs off before any single jar passes this."""
    tail_fraction: float = Field(0.2, gt=0, lt=1)
    """Over-charge ends when the current has tapered to this part of the bulk current."""
    voltage_tolerance_pct: float = Field(0.3, gt=0, le=3)
    """How far under its setpoint the battery may read and still count as being there."""
    recharge_after_pct: float = Field(2.0, gt=0, le=50)
    """A discharge of this much of the capacity starts a new charge."""
    max_trickle_s: float = Field(4 * HOUR_S, gt=0)
    max_bulk_s: float | None = Field(None, gt=0)
    """If left out, the time in which the bulk current gives one and a half capacities."""
    max_overcharge_s: float = Field(8 * HOUR_S, gt=0)
    equalize_s: float = Field(8 * HOUR_S, gt=0, le=72 * HOUR_S)

    resistance_mohm: float | None = Field(None, gt=0)
    """A new jar's internal resistance."""
    size_mm: tuple[float, float, float] | None = None
    design_life_years: float = Field(5.0, gt=0)
    life_halving_c: float = Field(10.0, gt=0)
    """Life halves for each rise of this many degrees above 25 °C."""

    @field_validator("cutoff")
    @classmethod
    def _falls_with_rate(
        cls, curve: tuple[tuple[float, float], ...]
    ) -> tuple[tuple[float, float], ...]:
        curve = tuple(sorted(curve))
        for (rate_c, light_v), (next_c, heavy_v) in pairwise(curve):
            if rate_c == next_c:
                raise ValueError(f"the rate {rate_c:g} C appears twice; give it once")
            if heavy_v > light_v:
                raise ValueError("the voltage must not rise with the rate; check the pairs")
        return curve

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for lower, higher in (
            ("float_v_per_cell", "overcharge_v_per_cell"),
            ("overcharge_v_per_cell", "max_charge_v_per_cell"),
            ("float_v_per_cell", "equalize_v_per_cell"),
            ("equalize_v_per_cell", "max_charge_v_per_cell"),
            ("max_charge_v_per_cell", "jar_max_v_per_cell"),
            ("trickle_current_c", "bulk_current_c"),
        ):
            low, high = getattr(self, lower), getattr(self, higher)
            if low is not None and high is not None and low > high:
                fix = f"must not exceed {higher}, which is {high:g}; change one of them"
                raise FieldError(lower, low, fix)
        return self

    @property
    def bulk_limit_s(self) -> float:
        return self.max_bulk_s or 1.5 * HOUR_S / self.bulk_current_c
