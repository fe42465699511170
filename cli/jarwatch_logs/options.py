"""The log reader's options, which are also its command-line flags, and its error."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

import typer


class LogError(ValueError):
    """The log is invalid or ambiguous. The message gives the cause and what to do."""


class DateOrder(StrEnum):
    DAY_FIRST = "dmy"
    MONTH_FIRST = "mdy"
    YEAR_FIRST = "ymd"


class CurrentSign(StrEnum):
    CHARGE_POSITIVE = "charge-positive"
    DISCHARGE_POSITIVE = "discharge-positive"
    UNSIGNED = "unsigned"


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


def _flag(metavar: str, text: str, panel: str = "To correct what the reader assumes") -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _ups(metavar: str, text: str) -> Any:
    return _flag(metavar, text, "For a UPS's log with no battery current")


def _column(text: str) -> Any:
    return _flag("COLUMN", text, "Columns, by heading or by number")


@dataclass(frozen=True)
class LogOptions:
    """Each field is the flag of that name. With None, the reader decides from the file."""

    jars: Annotated[
        int | None,
        typer.Option(
            min=1, max=300, metavar="N", help="Jars in the string. Default: the jar columns, or 1."
        ),
    ] = None
    cabinet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The cabinet, in the log and in --site.")
    ] = None
    string: Annotated[
        str | None, typer.Option(metavar="NAME", help="One string, where the log has several.")
    ] = None

    time_column: Annotated[str | None, _column("The time.")] = None
    date_column: Annotated[str | None, _column("The date, if it has a column of its own.")] = None
    voltage_column: Annotated[str | None, _column("The string's voltage, or none.")] = None
    current_column: Annotated[str | None, _column("The battery's current, or none.")] = None
    temperature_column: Annotated[str | None, _column("The battery's temperature, or none.")] = None
    mains_column: Annotated[str | None, _column("Whether there is mains, or none.")] = None
    load_column: Annotated[str | None, _column("The UPS's load, in percent or watts.")] = None
    jar_columns: Annotated[str | None, _column("The jars: 'Block*', or 4-13, or none.")] = None

    current_sign: Annotated[
        CurrentSign | None, _flag("SIGN", "charge-positive, discharge-positive or unsigned.")
    ] = None
    interval_s: Annotated[float | None, _flag("S", "Between rows, if there is no clock.")] = None
    time_unit: Annotated[str | None, _flag("UNIT", "ns, us, ms, s, min, h or d.")] = None
    voltage_unit: Annotated[str | None, _flag("UNIT", "V or mV.")] = None
    current_unit: Annotated[str | None, _flag("UNIT", "A, mA or W.")] = None
    temperature_unit: Annotated[str | None, _flag("UNIT", "C, F or K.")] = None
    date_order: Annotated[DateOrder | None, _flag("ORDER", "dmy, mdy or ymd.")] = None
    year: Annotated[int | None, _flag("YEAR", "Of the first line of a system log.")] = None
    timezone: Annotated[str | None, _flag("ZONE", "Such as Europe/Berlin or UTC.")] = None
    decimal: Annotated[Decimal | None, _flag("MARK", "point or comma.")] = None
    separator: Annotated[str | None, _flag("CHAR", "Between cells; also tab or space.")] = None
    encoding: Annotated[str | None, _flag("NAME", "Such as utf-8 or cp1251.")] = None
    sheet: Annotated[str | None, _flag("NAME", "The sheet of a spreadsheet.")] = None
    upslog_format: Annotated[str | None, _flag("FORMAT", "What upslog was given with -f.")] = None

    rated_w: Annotated[float | None, _ups("W", "The UPS's output at a load of 100%.")] = None
    efficiency: Annotated[float | None, _ups("PART", "Of the inverter. Default: 0.85.")] = None
    idle_w: Annotated[float | None, _ups("W", "What the inverter draws with no load.")] = None
    load_unit: Annotated[str | None, _ups("UNIT", "%, fraction, W or kW.")] = None
    load_a: Annotated[float | None, _ups("A", "The battery's current, if it was steady.")] = None

    def __post_init__(self) -> None:
        for flag, value, lowest, highest, meaning in (
            ("--load-a", self.load_a, 1e-9, 1e6, "the load in amperes, above 0"),
            ("--rated-w", self.rated_w, 1, 1e7, "the UPS's rated output in watts, at least 1"),
            ("--efficiency", self.efficiency, 0.3, 1, "a part from 0.3 to 1, such as 0.85"),
            ("--idle-w", self.idle_w, 0, 1e6, "a power in watts, 0 or more"),
            ("--interval-s", self.interval_s, 1e-3, 1e6, "the seconds between rows, above 0"),
            ("--year", self.year, 1970, 2199, "a year with four digits"),
        ):
            if value is not None and not lowest <= value <= highest:
                raise typer.BadParameter(f"it is {meaning}", param_hint=flag)
        if self.interval_s and (self.time_column or self.date_column):
            message = "it replaces the clock, so leave out --time-column and --date-column"
            raise typer.BadParameter(message, param_hint="--interval-s")
        if self.load_column and (self.load_a or self.current_column not in (None, "none")):
            message = "it replaces the current, so leave out --current-column and --load-a"
            raise typer.BadParameter(message, param_hint="--load-column")
