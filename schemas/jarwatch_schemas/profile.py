"""A battery profile: what one jar is, and how it may be discharged and charged."""

import re
import tomllib
from collections.abc import Mapping
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import Section, beside_site_file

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

LEAD_ACID_ONLY = (
    "jarwatch manages only lead-acid batteries. A lithium battery's voltage hardly falls as it "
    "empties, its own protection can open without warning, and lead-acid charging harms it. "
    "The runtime, the cutoff and the charge would all be wrong"
)
_LITHIUM = re.compile(r"lithium|lifepo|\b(li[- _]?(ion|po|fe)|lfp|lto|nmc)(?![a-z])", re.IGNORECASE)
_LITHIUM_V_PER_CELL = (3.0, 4.25)


def names_lithium(text: object) -> bool:
    return isinstance(text, str) and _LITHIUM.search(text) is not None


def _per_cell(low_v: float, high_v: float) -> AfterValidator:
    """Refuse a voltage that no lead-acid cell has, and notice one meant for a whole jar."""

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
Positive = Annotated[float, Field(gt=0)]
TableUnit = Literal["A", "W", "W/cell"]

_NOMINAL_V_PER_CELL = 2
_SIZE = ("cells", "capacity_ah")
_DEPENDS_ON_SIZE = ("description", "table", "resistance_mohm", "size_mm")


@cache
def catalogue() -> Mapping[str, Mapping[str, Any]]:
    """The entries of profiles.toml: built-in profiles, and kinds (entries without a capacity)."""
    return tomllib.loads(Path(__file__).with_name("profiles.toml").read_text(encoding="utf-8"))


class TableRow(Section):
    """One line of a maker's discharge table: the loads that one jar carries for these times."""

    end_v_per_cell: EndVoltage
    """The voltage at which these discharges end."""
    unit: Literal["A", "W"]
    """The unit of `loads`, for one jar."""
    minutes: tuple[Positive, ...] = Field(min_length=1)
    """The lengths of the discharges."""
    loads: tuple[Positive, ...]
    """One for each of `minutes`."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if len(self.loads) != len(self.minutes):
            raise ValueError(f"give one load for each of the {len(self.minutes)} times")
        for (short, heavy), (long, light) in pairwise(zip(self.minutes, self.loads, strict=True)):
            if long <= short or light >= heavy:
                raise ValueError(
                    f"to {self.end_v_per_cell:.2f} V per cell, {heavy:g} {self.unit} for "
                    f"{short:g} min is followed by {light:g} {self.unit} for {long:g} min; "
                    "times must rise and loads fall"
                )
        return self


class Profile(Section):
    """A rate ending in `_c` is amperes divided by `capacity_ah`. Voltages hold at 25 °C."""

    cells: int = Field(ge=1, le=24)
    """The cells in one jar."""
    capacity_ah: float = Field(gt=0, le=20_000)
    """At the 20-hour rate."""
    description: str = ""
    """What this battery is, for people."""
    construction: Literal["agm", "gel", "flooded"] = "agm"
    """How the acid is held."""
    based_on: str | None = Field(None, exclude=True)
    """A built-in profile or kind of battery, which supplies the settings left out here."""

    table: tuple[TableRow, ...] = ()
    """The maker's discharge table at 25 °C."""
    table_file: str | None = Field(None, exclude=True)
    """A CSV or spreadsheet to read `table` from; a relative path starts at the site file."""
    table_unit: TableUnit | None = Field(None, exclude=True)
    """What `table_file` holds, where the file does not say."""
    peukert_exponent: float = Field(1.15, ge=1, le=1.6)
    """How capacity falls with the rate, where there is no table."""
    rested_full_v_per_cell: Annotated[float, _per_cell(2.03, 2.22)] = 2.14
    """The voltage of a full jar at rest."""
    rested_empty_v_per_cell: Annotated[float, _per_cell(1.80, 2.00)] = 1.92
    """The voltage of an empty jar at rest."""

    cutoff: tuple[tuple[Rate, EndVoltage], ...] = Field(DEFAULT_CUTOFF, min_length=1)
    """Pairs of discharge rate and the voltage per cell at which that discharge must stop."""
    cutoff_mv_per_cell_per_c: float = Field(2.0, ge=0, le=5)
    """How much the cutoff rises for each °C of temperature rise."""
    fallback_rate_c: Rate = 1.0
    """The rate that the cutoff assumes while the current cannot be measured."""

    trickle_current_c: Rate = 0.01
    """The low current for a deeply discharged battery."""
    trickle_until_v_per_cell: EndVoltage = 1.80
    """The trickle lasts while any jar is under this."""
    bulk_current_c: float = Field(0.1, gt=0, le=1)
    """The current limit of a charge."""
    overcharge_v_per_cell: ChargeVoltage = 2.40
    """The voltage of absorption (`overcharge`), the stage that finishes a charge."""
    float_v_per_cell: ChargeVoltage = 2.27
    """The voltage that keeps a full battery full."""
    equalize_v_per_cell: ChargeVoltage | None = None
    """If left out, the absorption voltage. Most sealed jars allow no more."""
    charge_mv_per_cell_per_c: float = Field(-3.0, ge=-6, le=0)
    """How the charge voltages move for each °C of temperature rise."""
    min_charge_v_per_cell: ChargeVoltage = 2.21
    """Compensation for heat stops here, or at the float voltage if that is lower."""
    max_charge_v_per_cell: ChargeVoltage = 2.50
    """No setpoint exceeds this, however cold the battery."""
    jar_max_v_per_cell: ChargeVoltage = 2.55
    """The charge voltage is lowered before any single jar passes this."""
    tail_fraction: float = Field(0.2, gt=0, lt=1)
    """Absorption ends when the current has tapered to this part of the bulk current."""
    voltage_tolerance_pct: float = Field(0.3, gt=0, le=3)
    """How far under its setpoint the battery may read and still count as having reached it."""
    recharge_after_pct: float = Field(2.0, gt=0, le=50)
    """A discharge of this much of the capacity starts a new charge."""
    max_trickle_s: float = Field(4 * HOUR_S, gt=0)
    """The time limit of the trickle."""
    max_bulk_s: float | None = Field(None, gt=0)
    """If left out, the time in which the bulk current delivers 1.5 times the capacity."""
    max_overcharge_s: float = Field(8 * HOUR_S, gt=0)
    """The time limit of absorption."""
    equalize_s: float = Field(8 * HOUR_S, gt=0, le=72 * HOUR_S)
    """The default length of an equalizing charge, and also its limit."""

    resistance_mohm: float | None = Field(None, gt=0)
    """A new jar's internal resistance."""
    size_mm: tuple[float, float, float] | None = None
    """A jar's length, width and height, from which its cooling is estimated."""
    design_life_years: float = Field(5.0, gt=0)
    """The maker's life on float at 25 °C."""
    life_halving_c: float = Field(10.0, gt=0)
    """Life halves for each rise of this many degrees above 25 °C."""

    @model_validator(mode="before")
    @classmethod
    def _add_base_and_table(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            return given
        _refuse_lithium(given)
        return _with_table_file(_with_base(given), info)

    @field_validator("cutoff")
    @classmethod
    def _check_cutoff(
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
    def _check_limits(self) -> Self:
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

    @model_validator(mode="after")
    def _check_table_against_capacity(self) -> Self:
        """A table in the wrong unit, or of another battery, is wrong by a large factor."""
        for row in self.table:
            volts = self.nominal_v if row.unit == "W" else 1.0
            hours = row.minutes[-1] / 60
            given_ah = row.loads[-1] / volts * hours
            typical_ah = self.capacity_ah * min(hours / 20, 1.0) ** 0.15
            if not 0.35 <= given_ah / typical_ah <= 1.7:
                raise FieldError(
                    "capacity_ah",
                    self.capacity_ah,
                    f"does not fit the table, where {row.loads[-1]:g} {row.unit} for "
                    f"{row.minutes[-1]:g} min is {given_ah:.3g} Ah; check the capacity, "
                    "and whether the table is in A, W or W/cell",
                )
        return self

    @property
    def nominal_v(self) -> int:
        """The voltage on a jar's label."""
        return _NOMINAL_V_PER_CELL * self.cells

    @property
    def bulk_limit_s(self) -> float:
        return self.max_bulk_s or 1.5 * HOUR_S / self.bulk_current_c


@cache
def shipped_profiles() -> Mapping[str, Profile]:
    """The profiles that a site file may name without defining them."""
    return {
        name: Profile.model_validate(entry)
        for name, entry in catalogue().items()
        if "capacity_ah" in entry
    }


def shipped_kinds() -> list[str]:
    """Entries such as `agm`, which need `based_on` and a capacity to become a profile."""
    return [name for name in catalogue() if name not in shipped_profiles()]


def _refuse_lithium(given: dict[str, Any]) -> None:
    for key in ("construction", "chemistry", "type", "based_on"):
        if names_lithium(given.get(key)):
            raise FieldError(key, given[key], LEAD_ACID_ONLY)
    low_v, high_v = _LITHIUM_V_PER_CELL
    for key in ("float_v_per_cell", "overcharge_v_per_cell", "rested_full_v_per_cell"):
        if isinstance(voltage_v := given.get(key), int | float) and low_v <= voltage_v <= high_v:
            raise FieldError(key, voltage_v, f"this is a lithium cell's voltage; {LEAD_ACID_ONLY}")


def _with_base(given: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(name := given.get("based_on"), str):
        return given
    if (base := catalogue().get(name)) is None:
        raise FieldError("based_on", name, f"no such profile; {suggest(name, catalogue())}")
    if any(key in base and given.get(key, base[key]) != base[key] for key in _SIZE):
        base = {key: value for key, value in base.items() if key not in _DEPENDS_ON_SIZE}
    return {**base, **given}


def _with_table_file(given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    name, cells = given.get("table_file"), given.get("cells")
    if not (isinstance(name, str) and isinstance(cells, int) and cells > 0):
        return given
    # The file readers are slow to import, and most sites never need them.
    from jarwatch_schemas.discharge_table import read_table

    try:
        table = read_table(beside_site_file(Path(name), info), cells, given.get("table_unit"))
    except ValueError as error:
        raise FieldError("table_file", name, str(error)) from None
    return {**given, "table": table}
