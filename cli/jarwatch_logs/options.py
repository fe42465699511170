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
    current_column: Annotated[str | None, _column("The battery's current.")] = None
    temperature_column: Annotated[str | None, _column("The battery's temperature, or none.")] = None
    mains_column: Annotated[str | None, _column("Whether there is mains, or none.")] = None
    jar_columns: Annotated[str | None, _column("The jars: 'Block*', or 4-13, or none.")] = None

    current_sign: Annotated[
        CurrentSign | None, _flag("SIGN", "charge-positive, discharge-positive or unsigned.")
    ] = None
    load_a: Annotated[float | None, _flag("A", "The steady load of a log with no current.")] = None
    time_unit: Annotated[str | None, _flag("UNIT", "ns, us, ms, s, min, h or d.")] = None
    voltage_unit: Annotated[str | None, _flag("UNIT", "V or mV.")] = None
    current_unit: Annotated[str | None, _flag("UNIT", "A or mA.")] = None
    temperature_unit: Annotated[str | None, _flag("UNIT", "C, F or K.")] = None
    date_order: Annotated[DateOrder | None, _flag("ORDER", "dmy, mdy or ymd.")] = None
    timezone: Annotated[str | None, _flag("ZONE", "Such as Europe/Berlin or UTC.")] = None
    decimal: Annotated[Decimal | None, _flag("MARK", "point or comma.")] = None
    separator: Annotated[str | None, _flag("CHAR", "Between cells; also tab or space.")] = None
    encoding: Annotated[str | None, _flag("NAME", "Such as utf-8 or cp1251.")] = None
    sheet: Annotated[str | None, _flag("NAME", "The sheet of a spreadsheet.")] = None

    def __post_init__(self) -> None:
        if self.load_a is not None and not 0 < self.load_a < 1e6:
            raise typer.BadParameter("it is the load in amperes, above 0", param_hint="--load-a")
