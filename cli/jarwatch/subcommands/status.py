"""`jarwatch status`."""

from typing import TYPE_CHECKING, Annotated

import typer

from jarwatch.errors import CommandError
from jarwatch.flags import AsJson, SiteFile
from jarwatch.mqtt_client.flags import Timeout, Username

if TYPE_CHECKING:
    from jarwatch_schemas.site.model import Site

app = typer.Typer()


@app.command()
def status(
    site_file: SiteFile,
    cabinet: Annotated[
        str | None, typer.Option(metavar="NAME", help="Print this cabinet's tests and jars.")
    ] = None,
    as_json: AsJson = False,
    timeout_s: Timeout = 10.0,
    username: Username = None,
) -> None:
    """Print every cabinet, the worst first, or one cabinet's jars."""
    from jarwatch_schemas.site.loader import load_site

    site = load_site(site_file)
    if cabinet is None:
        _show_fleet(site, as_json=as_json, timeout_s=timeout_s, username=username)
    else:
        name = site.cabinet(cabinet).name
        _show_cabinet(site, name, as_json=as_json, timeout_s=timeout_s, username=username)


def _show_cabinet(
    site: "Site", name: str, *, as_json: bool, timeout_s: float, username: str | None
) -> None:
    import asyncio
    from contextlib import suppress

    from jarwatch.life_file import open_life
    from jarwatch.mqtt_client.jar_table import print_jars, print_tests
    from jarwatch.mqtt_client.send import check_accepted, send_command
    from jarwatch.mqtt_client.status_table import print_states
    from jarwatch_schemas.commands import GetStatus

    command = GetStatus(jars=True)
    reply = asyncio.run(
        send_command(site, name, "status", command, timeout_s=timeout_s, username=username)
    )
    check_accepted(reply)
    if reply.state is None or reply.jars is None:
        raise CommandError("the controller sent no jars. Upgrade it to this version of jarwatch.")
    if as_json:
        typer.echo(reply.model_dump_json(indent=2, include={"state", "jars"}))
        return
    forecasts = {}
    # Forecasts are in the controller's files, which only its own machine can read.
    with suppress(CommandError), open_life(site) as file:
        lives = file.jars(site, name) if file.path.exists() else []
        forecasts = {(life.string, life.jar): life.forecast.describe() for life in lives}
    print_states({name: reply.state})
    print_tests(reply.state)
    typer.echo()
    print_jars(reply.jars, forecasts)


def _show_fleet(site: "Site", *, as_json: bool, timeout_s: float, username: str | None) -> None:
    import asyncio
    import json

    from jarwatch.mqtt_client.fleet_status import gather_fleet
    from jarwatch.mqtt_client.status_table import print_states

    fleet = asyncio.run(gather_fleet(site, timeout_s=timeout_s, username=username))
    if as_json:
        typer.echo(json.dumps(fleet.as_json(), indent=2))
    else:
        print_states(fleet.states if fleet.live else dict.fromkeys(fleet.states))
    if not fleet.live:
        times = [state.time for state in fleet.states.values() if state and state.time]
        last = f"; its last state is from {max(times):%Y-%m-%d %H:%M:%S %Z}" if times else ""
        raise CommandError(
            f"no controller answers for site {fleet.site}{last}. Check that the controller is "
            "running."
        )
    if missing := [name for name, state in fleet.states.items() if state is None]:
        names = ", ".join(missing[:10]) + (" and more" if len(missing) > 10 else "")
        raise CommandError(
            f"the controller sent no state for {names}. Check that it uses the same site file."
        )
