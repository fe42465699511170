"""What the user may tell the log reader, and what it raises when it would have to guess."""

from dataclasses import dataclass
from enum import StrEnum


class LogError(ValueError):
    """The log cannot be read with confidence. The text names the cause and what settles it."""


class DateOrder(StrEnum):
    DAY_FIRST = "dmy"
    MONTH_FIRST = "mdy"
    YEAR_FIRST = "ymd"


class CurrentSign(StrEnum):
    CHARGE_POSITIVE = "charge-positive"
    DISCHARGE_POSITIVE = "discharge-positive"
    UNSIGNED = "unsigned"


@dataclass(frozen=True)
class LogOptions:
    """Each field is the flag of that name. None leaves it to the reader."""

    capacity_ah: float
    cells: int = 6
    jars: int | None = None
    cabinet: str | None = None
    string: str | None = None

    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    decimal: str | None = None

    time_column: str | None = None
    date_column: str | None = None
    voltage_column: str | None = None
    current_column: str | None = None
    temperature_column: str | None = None
    mains_column: str | None = None
    jar_columns: str | None = None

    time_unit: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    temperature_unit: str | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    current_sign: CurrentSign | None = None
    load_a: float | None = None
