"""`jarwatch register` and `jarwatch baseline`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from jarwatch.errors import BadInputError
from jarwatch.flags import AsJson, SiteFile
from jarwatch.mqtt_client.flags import Timeout, Username

app = typer.Typer()


@app.command()
def register(
    site_file: SiteFile,
    cabinet: Annotated[str | None, typer.Option(metavar="NAME", help="Only this cabinet.")] = None,
    table: Annotated[
        Path | None,
        typer.Option(
            "--import",
            metavar="JARS.csv",
            help="First enter this CSV file or spreadsheet. Its columns are cabinet, string, jar, "
            "model, serial, fitted_on and note.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print or import each jar's model, serial number and dates."""
    import json

    from jarwatch.life_file import open_life, print_register
    from jarwatch.terminal import count
    from jarwatch_controller.life.register_table import read_register
    from jarwatch_schemas.site.loader import load_site

    site = load_site(site_file)
    names = [site.cabinet(cabinet).name] if cabinet else list(site.cabinets)
    with open_life(site, write=table is not None) as file:
        if table:
            file.enter(entries := read_register(table, site, cabinet, datetime.now(UTC).date()))
            typer.echo(f"Entered {count(len(entries), 'jar')} from {table}.", err=True)
        lives = [life for name in names for life in file.jars(site, name)]
    if as_json:
        typer.echo(json.dumps([life.model_dump(mode="json") for life in lives], indent=2))
    else:
        print_register(lives)


@app.command()
def baseline(
    site_file: SiteFile,
    cabinet: Annotated[str, typer.Argument(metavar="CABINET", help="The cabinet's name.")],
    day: Annotated[str, typer.Argument(metavar="DATE", help="Such as 2026-03-01.")],
    string: Annotated[str | None, typer.Option(metavar="NAME", help="Only this string.")] = None,
    jar: Annotated[int | None, typer.Option(metavar="N", help="Only this jar.")] = None,
    timeout_s: Timeout = 10.0,
    username: Username = None,
) -> None:
    """Compare each jar's resistance with what it was on a date."""
    import asyncio
    from datetime import date

    from jarwatch.life_file import open_life
    from jarwatch.mqtt_client.send import check_accepted, send_command
    from jarwatch_schemas.site.loader import load_site

    site = load_site(site_file)
    try:
        chosen = date.fromisoformat(day)
    except ValueError:
        raise BadInputError(f"{day[:40]!r} is not a date; write it like 2026-03-01") from None
    with open_life(site) as file:
        commands = file.baseline_commands(site, site.cabinet(cabinet).name, chosen, string, jar)
    for command in commands:
        reply = asyncio.run(
            send_command(
                site, cabinet, "set_baseline", command, timeout_s=timeout_s, username=username
            )
        )
        check_accepted(reply)
        typer.echo(f"{reply.message}.")
