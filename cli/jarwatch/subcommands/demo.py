"""`jarwatch demo`."""

import math
from contextlib import suppress
from typing import Annotated

import typer

from jarwatch.durations import duration_option

app = typer.Typer()


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("it must be a number above 0.")
    return value


@app.command()
def demo(
    scenario: Annotated[
        str,
        typer.Option(metavar="NAME", help="The scenario to run; 'list' prints their names."),
    ] = "outage",
    cabinets: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=500, help="How many cabinets to simulate.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            callback=_positive,
            help="Simulated seconds per real second. Default: the scenario chooses.",
        ),
    ] = None,
    duration: Annotated[
        float | None,
        duration_option(help="Stop after this much real time.", least_s=0.001),
    ] = None,
    mqtt_port: Annotated[
        int, typer.Option(metavar="P", min=0, max=65535, help="The broker's port; 0 for any.")
    ] = 0,
    http_port: Annotated[
        int, typer.Option(metavar="P", min=0, max=65535, help="The console's port; 0 for any.")
    ] = 0,
) -> None:
    """Run the whole system locally, with simulated batteries."""
    with suppress(KeyboardInterrupt):  # Ctrl-C before the demo's signal handlers exist.
        from jarwatch.demo.app import DemoOptions, run_demo

        run_demo(DemoOptions(scenario, cabinets, speed, duration, mqtt_port, http_port))
