"""The table `[cabinets.<name>.tests]`: when a battery test runs, and how far it goes."""

from typing import Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator

from jarwatch_schemas.site.errors import FieldError
from jarwatch_schemas.site.field_types import Section

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]

_CENTURY_DAYS = 36_500.0


class BatteryTests(Section):
    every_days: float | None = Field(None, ge=1)
    """Run a battery test this often. If left out: weekly with a `weekday`, and otherwise never."""
    weekday: Weekday | None = None
    """Start a scheduled test only on this day."""
    hour: int | None = Field(None, ge=0, le=23)
    """Start a scheduled test only in this hour of the day."""
    time_zone: str = "UTC"
    """The zone of `weekday` and `hour`, such as `Europe/Berlin`."""
    duration_s: float = Field(120.0, ge=5, le=86_400)
    """How long a test lasts."""
    max_depth_pct: float = Field(30.0, gt=0, le=80)
    """A test ends once it has taken this much of the rated capacity."""
    margin_v_per_cell: float = Field(0.08, ge=0.03, le=0.3)
    """A test stops once any jar is this close to its cutoff."""
    resistance_every_days: float | None = Field(None, gt=0)
    """Switch the test load on briefly this often, to measure each jar's resistance."""

    @property
    def interval_days(self) -> float | None:
        """The time between scheduled tests, short enough to have a date. None for no schedule."""
        if self.every_days is None:
            return 7.0 if self.weekday else None
        return min(self.every_days, _CENTURY_DAYS)

    @field_validator("weekday", mode="before")
    @classmethod
    def _in_any_case(cls, given: object) -> object:
        return given.lower() if isinstance(given, str) else given

    @field_validator("time_zone")
    @classmethod
    def _zone_exists(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError('no such time zone; write a name such as "Europe/Berlin"') from None
        return name

    @model_validator(mode="after")
    def _hour_has_days(self) -> Self:
        if self.hour is not None and self.interval_days is None:
            raise FieldError("hour", self.hour, "needs every_days or weekday")
        return self
