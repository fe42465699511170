"""Groups of flags that several subcommands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

LogFile = Annotated[
    Path, typer.Argument(metavar="LOG", help="A CSV, TSV or xlsx file.", show_default=False)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead.")]
EndVoltage = Annotated[
    float | None,
    typer.Option(metavar="V", help="One fixed end voltage in place of the cutoff curve."),
]


@dataclass(frozen=True)
class BatteryFlags:
    capacity_ah: Annotated[
        float | None, typer.Option(metavar="AH", help="A jar's capacity at the 20-hour rate.")
    ] = None
    cells: Annotated[
        int | None, typer.Option(metavar="N", help="Cells in a jar: 6, unless --battery says.")
    ] = None
    battery: Annotated[
        str | None, typer.Option(metavar="NAME", help="A shipped profile, or one in --site.")
    ] = None
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A site file to take the battery from.")
    ] = None


def flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass, whose fields typer then offers as flags."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(field) for field in group.__dataclass_fields__})
        command(**given)

    flat = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in parameters])
    run.__signature__ = flat  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
