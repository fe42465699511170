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
            help="The address to listen on. Default: all, or loopback if mqtt.host is loopback.",
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST",
            help="Another name or address for the certificate, besides mqtt.host. Can be repeated.",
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

    If the controller, a cabinet or the gateway has no login, one is added to the site file.
    Missing password files are created.
    """
    from jarwatch.atomic_write import rewrite_text
    from jarwatch.mosquitto.config import CONFIG, BrokerOptions, configure
    from jarwatch.mosquitto.site_logins import load_with_logins
    from jarwatch_schemas.site.console import is_loopback

    loaded = [load_with_logins(path) for path in site_files]
    sites = [each.site for each in loaded]
    changed = False
    for path in configure(sites, out, BrokerOptions(listen, name or (), cert, key)):
        typer.echo(f"wrote {path}")
        changed = True
    for path, (_, new_text) in zip(site_files, loaded, strict=True):
        if new_text:
            rewrite_text(path, new_text)
            typer.echo(
                f"Added broker logins to {path}. Give each of these programs this file "
                "and its own password file, and restart them."
            )
            changed = True
    for site in sites:
        if not (site.mqtt.tls or is_loopback(listen or site.mqtt.host)):
            warning = f"site {site.site} has no mqtt.tls, so its passwords are sent unencrypted"
            typer.echo(f"jarwatch: {warning}", err=True)
    if out.stat().st_uid == 0:
        warning = "Mosquitto reads these files as its own user, not as root. Run"
        typer.echo(f"jarwatch: {warning}: chown -R mosquitto {out.absolute()}", err=True)
    start = f"Start or restart the broker: mosquitto -c {out.absolute() / CONFIG}"
    typer.echo(start if changed else "Nothing has changed.")
