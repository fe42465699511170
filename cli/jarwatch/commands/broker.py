"""`jarwatch broker`."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def broker(
    site_files: Annotated[
        list[Path], typer.Argument(metavar="SITE.toml", help="Every site that uses the broker.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="The address to listen on. Default: all, unless mqtt.host is loopback.",
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST",
            help="A name or address for the certificate, beside mqtt.host. Repeatable.",
        ),
    ] = None,
    cert: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your own certificate chain, instead of a private one."),
    ] = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The private key of --cert.")
    ] = None,
) -> None:
    """Write Mosquitto's configuration, accounts, ACL and certificate.

    Any password that is missing is made too.
    """
    from jarwatch.mosquitto.config import CONFIG, BrokerOptions, configure
    from jarwatch_schemas.site.console import is_loopback
    from jarwatch_schemas.site.loader import load_site

    sites = [load_site(path) for path in site_files]
    changed = False
    for path in configure(sites, out, BrokerOptions(listen, name or (), cert, key)):
        typer.echo(f"wrote {path}")
        changed = True
    for site in sites:
        if not (site.mqtt.tls or is_loopback(listen or site.mqtt.host)):
            warning = f"site {site.site} has no mqtt.tls, so its passwords travel in the clear"
            typer.echo(f"jarwatch: {warning}", err=True)
    if out.stat().st_uid == 0:
        warning = "Mosquitto gives up root before it reads its files, so give them to its user"
        typer.echo(f"jarwatch: {warning}: chown -R mosquitto {out.absolute()}", err=True)
    start = f"Start or restart the broker: mosquitto -c {out.absolute() / CONFIG}"
    typer.echo(start if changed else "Nothing has changed.")
