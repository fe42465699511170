"""`jarwatch demo`."""

import math
from contextlib import suppress
from typing import Annotated

import typer

app = typer.Typer()


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a number above 0")
    return value


@app.command()
def demo(
    scenario: Annotated[
        str,
        typer.Option(metavar="NAME", help="The story to tell; 'list' names them all."),
    ] = "outage",
    cabinets: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=500, help="How many to simulate.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            callback=_positive,
            help="Battery seconds to a real second. By default each act sets its own pace.",
        ),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", callback=_positive, help="Stop after this many real seconds."),
    ] = None,
    mqtt_port: Annotated[
        int, typer.Option(metavar="P", min=0, max=65535, help="The broker's; 0 takes a free one.")
    ] = 0,
    http_port: Annotated[
        int, typer.Option(metavar="P", min=0, max=65535, help="The console's; 0 takes a free one.")
    ] = 0,
) -> None:
    """Run the whole system on loopback, with simulated batteries."""
    with suppress(KeyboardInterrupt):  # Until the demo has set up its own handling of it.
        from jarwatch.demo.app import DemoOptions, run_demo

        run_demo(DemoOptions(scenario, cabinets, speed, duration, mqtt_port, http_port))
