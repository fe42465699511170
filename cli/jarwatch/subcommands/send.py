"""`jarwatch send`."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jarwatch.flags import AsJson, SiteFile
from jarwatch.mqtt_client.flags import Timeout, Username

app = typer.Typer()

_EDGE = {True: "The edge has carried it out.", False: "The edge has not carried it out yet."}


class _SendCommand(TyperCommand):
    """Adds the cabinet's commands and their arguments to the end of `send --help`."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        from jarwatch.mqtt_client.command_arguments import help_rows
        from jarwatch.terminal import console, grid, print_table

        super().format_help(ctx, formatter)
        out, table = console(), grid("left", "left")
        for row in help_rows():
            table.add_row(*row)
        out.print("\n Commands and their arguments\n", style="bold")
        print_table(out, table)
        out.print("\n Write a duration as 90s, 5m, 2h, or as plain seconds.")


@app.command(cls=_SendCommand)
def send(
    site_file: SiteFile,
    cabinet: Annotated[str, typer.Argument(metavar="CABINET", help="The cabinet's name.")],
    command: Annotated[
        str,
        typer.Argument(metavar="COMMAND", help="One of the commands that are listed below."),
    ],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="KEY=VALUE", help="Its arguments, such as duration_s=10m."),
    ] = None,
    as_json: AsJson = False,
    timeout_s: Timeout = 10.0,
    username: Username = None,
) -> None:
    """Send a command to a cabinet, and print the reply."""
    import asyncio

    from jarwatch.mqtt_client.command_arguments import parse_command
    from jarwatch.mqtt_client.send import check_accepted, send_command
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
        typer.echo(f"{reply.message.removesuffix('.')}.{edge}")
    check_accepted(reply)
