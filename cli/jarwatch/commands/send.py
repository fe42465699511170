"""`jarwatch send`."""

from typing import Annotated

import typer

from jarwatch.flags import AsJson, SiteFile
from jarwatch.mqtt_client.flags import Timeout, Username

app = typer.Typer()

_EDGE = {True: "The edge has carried it out.", False: "The edge has not carried it out yet."}


@app.command()
def send(
    site_file: SiteFile,
    cabinet: Annotated[str, typer.Argument(metavar="CABINET", help="The cabinet's name.")],
    command: Annotated[
        str,
        typer.Argument(metavar="COMMAND", help="Such as acknowledge, battery_test or shutdown."),
    ],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="KEY=VALUE", help="Such as duration_s=600.")
    ] = None,
    as_json: AsJson = False,
    timeout_s: Timeout = 10.0,
    username: Username = None,
) -> None:
    """Send a command to a cabinet, and print the reply."""
    import asyncio

    from jarwatch.mqtt_client.send import check_accepted, parse_command, send_command
    from jarwatch.mqtt_client.status_table import print_states
    from jarwatch_schemas.site.loader import load_site

    site = load_site(site_file)
    name, message = site.cabinet(cabinet).name, parse_command(command, arguments or [])
    reply = asyncio.run(
        send_command(site, name, command, message, timeout_s=timeout_s, username=username)
    )
    if as_json:
        typer.echo(reply.model_dump_json(indent=2))
    elif reply.state:
        print_states({name: reply.state})
    elif reply.ok:
        edge = "" if reply.applied is None else f" {_EDGE[reply.applied]}"
        typer.echo(f"{reply.message}.{edge}")
    check_accepted(reply)
