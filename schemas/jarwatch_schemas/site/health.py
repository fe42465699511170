"""The table `[cabinets.<name>.health]`. Alarm thresholds have a table of their own."""

from pydantic import Field

from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.field_types import Section


class HealthSettings(Section):
    age_years: float = Field(0.0, ge=0, le=40)
    """How old the jars were when jarwatch began to monitor them."""

    min_step_c: float = Field(0.05, gt=0, le=5)
    """The smallest change of current, in C, from which resistance is measured."""
    resistance_pct_per_c: float = Field(1.0, ge=0, le=3)
    """How much a jar's resistance falls for each °C of temperature rise."""
    baseline_tolerance_pct: float = Field(20.0, gt=0)
    """A jar whose first resistance is this far above the other jars' takes theirs as baseline."""

    recovery_s: float = Field(48 * HOUR_S, ge=0)
    """How long float checks wait after a deep discharge or a long charge above float voltage."""
    max_boost_s: float = Field(24 * HOUR_S, ge=0)
    """How long a charger that jarwatch only observes may stay above float voltage."""
    rest_days: float = Field(0.0, ge=0, le=90)
    """How long the UPS may leave the battery off charge as part of its normal cycle."""
    float_ma_per_ah: float = Field(1.0, gt=0, le=20)
    """The lowest value that is used as the normal float current, at 25 °C."""

    equalize_every_days: float | None = Field(None, ge=1)
    """Equalize this often; never if left out."""
    equalize_spread_v_per_cell: float = Field(0.10, ge=0.01, le=0.5)
    """Equalizing is advised once the highest and lowest jar float this far apart."""
    equalize_when_advised: bool = False
    """Start equalizing once it is advised."""
    equalize_min_days: float = Field(30.0, ge=1)
    """The shortest time between equalizing charges that start because they are advised."""

    runaway_c: float = Field(50.0, ge=30, le=70)
    """A jar at this temperature is in thermal runaway."""
    runaway_over_ambient_c: float = Field(10.0, ge=3, le=30)
    """A jar this much warmer than the room temperature explains is in thermal runaway."""
    runaway_times_norm: float = Field(20.0, ge=4)
    """A rising float current of this many times normal is thermal runaway, at any temperature."""
    cooling_s: float = Field(12 * HOUR_S, ge=600)
    """The time constant with which the slowest healthy jar follows the room temperature."""
