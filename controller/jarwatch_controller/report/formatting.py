"""Figures as a report prints them. What is unknown is a dash, never a zero."""

import re
from datetime import date, datetime

from jarwatch_controller.battery.discharges import Discharge

UNKNOWN = "–"


def figure(value: float | None, unit: str = "", digits: int = 0, signed: bool = False) -> str:
    if value is None:
        return UNKNOWN
    rounded = round(value, digits) or 0.0
    text = f"{rounded:{'+' if signed and rounded else ''},.{digits}f}".replace("-", "−")
    return text + (unit if unit in ("", "%") else f"\N{NO-BREAK SPACE}{unit}")


def amount(value: float | None, unit: str) -> str:
    """To three significant figures, for values that scale with the battery's size."""
    if value is None:
        return UNKNOWN
    if unit in ("W", "Wh") and value >= 1000:
        value, unit = value / 1000, f"k{unit}"
    return figure(value, unit, 0 if abs(value) >= 99.95 else 1 if abs(value) >= 9.995 else 2)


def duration(duration_s: float) -> str:
    minutes, seconds = divmod(round(duration_s), 60)
    if minutes >= 60:
        hours, minutes = divmod(round(duration_s / 60), 60)
        text = f"{hours} h {minutes:02} min"
    else:
        text = f"{minutes} min {seconds:02} s" if minutes else f"{seconds} s"
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def day(when: date | None) -> str:
    return UNKNOWN if when is None else f"{when.day} {when:%b %Y}"


def moment(time: datetime) -> str:
    return f"{day(time)}, {time:%H:%M} {time.tzname() or ''}".strip()


def start(discharge: Discharge) -> str:
    if discharge.started_at:
        return moment(discharge.started_at)
    return f"{duration(discharge.start_s)} into the record"


def css_string(text: str) -> str:
    """For use between quotes in a style sheet. Nothing in it can end the string or the element."""
    return re.sub(r"[^\w ,.:-]", lambda found: f"\\{ord(found[0]):x} ", text)


def jar_digits(cells: int) -> int:
    """The decimals of a jar's voltage. Single cells differ by only a few millivolts."""
    return 3 if cells == 1 else 2


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
