"""The arguments and flags that several subcommands share."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from jarwatch_logs.options import LogOptions

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}

SiteFile = Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site file.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Also log debug messages.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
EndVoltage = Annotated[
    float | None,
    typer.Option(metavar="V", help="Use this fixed end voltage per cell, not the cutoff curve."),
]


@dataclass(frozen=True)
class BatteryFlags:
    capacity_ah: Annotated[
        float | None,
        typer.Option(metavar="AH", help="The capacity of one jar at the 20-hour rate."),
    ] = None
    cells: Annotated[
        int | None,
        typer.Option(metavar="N", help="Cells in a jar. Default: 6, or as in --battery."),
    ] = None
    battery: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A battery profile: built in, or from --site."),
    ] = None
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A site file to take the battery from.")
    ] = None


@dataclass(frozen=True)
class RecordingFlags:
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A table, or a UPS's own log.")]
    profile: BatteryFlags
    reading: LogOptions
    end_v_per_cell: EndVoltage = None


def explain_value(error: ValidationError) -> str:
    """Why a flag's value was refused, in place of pydantic's own text."""
    problem = error.errors()[0]
    context = problem.get("ctx", {})
    if cause := context.get("error"):
        return str(cause)
    bounds = [f"{words} {context[key]:g}" for key, words in _BOUNDS.items() if key in context]
    kind = "a whole number" if problem["type"].startswith("int") else "a number"
    return f"{problem['input']} is not allowed. It must be {bounds[0] if bounds else kind}."


def flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take dataclasses as arguments. typer offers each field as a flag."""

    @wraps(command)
    def run(**given: Any) -> None:
        _call(command, given)

    flags = [each.replace(kind=each.KEYWORD_ONLY) for each in _flags_of(command)]
    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in flags}
    return run


def _flags_of(taker: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for each in inspect.signature(taker).parameters.values():
        yield from _flags_of(each.annotation) if _is_group(each) else [each]


def _call(taker: Callable[..., Any], given: dict[str, Any]) -> Any:
    arguments = {
        name: _call(each.annotation, given) if _is_group(each) else given[name]
        for name, each in inspect.signature(taker).parameters.items()
    }
    return taker(**arguments)


def _is_group(parameter: inspect.Parameter) -> bool:
    return is_dataclass(parameter.annotation)
