"""The `jarwatch` command. Each subcommand imports what it needs only when it runs."""

import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from jarwatch.errors import CommandError


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jarwatch {version('jarwatch')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Per-jar battery management for lead-acid UPS cabinets."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    import pkgutil

    from jarwatch import commands

    for module in pkgutil.iter_modules(commands.__path__):
        app.add_typer(import_module(f"jarwatch.commands.{module.name}").app)
    return app


def main() -> None:
    from jarwatch_schemas.site.base import SiteError

    try:
        build_app()()
    except (CommandError, SiteError) as error:
        typer.echo(f"jarwatch: {error}", err=True)
        sys.exit(getattr(error, "exit_status", 2))
