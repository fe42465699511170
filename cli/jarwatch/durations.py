"""Read a duration that a user typed: `90s`, `5m`, `1h30m`, or a plain number of seconds."""

import math
import re
from typing import Any

import typer

EXAMPLES = "such as 90s, 5m or 2h"
_UNIT_S = {"s": 1, "min": 60, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_PART = re.compile(rf"(\d{{1,9}}(?:\.\d+)?) ?({'|'.join(_UNIT_S)}) ?")


def parse_with_units(text: str) -> float | None:
    """The seconds in `5m` or `1h30m`. None unless every number has a unit."""
    if not re.fullmatch(f"(?:{_PART.pattern})+", text):
        return None
    return sum(float(number) * _UNIT_S[unit] for number, unit in _PART.findall(text))


def parse_duration(text: str) -> float | None:
    """The seconds in `text`, where a plain number is seconds. None if it is not a duration."""
    try:
        seconds = float(text)
    except ValueError:
        return parse_with_units(text.strip())
    return seconds if math.isfinite(seconds) else None


def format_duration(seconds: float) -> str:
    """As a user would type it, in the largest unit that gives a whole number."""
    for unit in "dhm":
        if seconds and seconds % _UNIT_S[unit] == 0:
            return f"{seconds / _UNIT_S[unit]:g}{unit}"
    return f"{seconds:g}s"


def duration_option(*names: str, help: str, least_s: float = 0.0, most_s: float = math.inf) -> Any:
    """A flag that takes a duration, and gives the command its seconds."""
    allowed = f"at least {format_duration(least_s)}"
    if most_s < math.inf:
        allowed = f"from {format_duration(least_s)} to {format_duration(most_s)}"

    def parse(given: str | float) -> float:  # typer passes the default through here too.
        if (seconds := parse_duration(str(given))) is None:
            raise typer.BadParameter(f"{given} is not a duration. Give one {EXAMPLES}.")
        if not least_s <= seconds <= most_s:
            raise typer.BadParameter(f"{given} is out of range. It must be {allowed}.")
        return seconds

    text = f"{help} Write 90s, 5m, 2h, or plain seconds."
    return typer.Option(*names, metavar="DURATION", parser=parse, help=text)
