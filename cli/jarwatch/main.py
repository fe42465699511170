"""The `jarwatch` command. Each subcommand imports what it needs only when it runs."""

import pkgutil
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from jarwatch import commands
from jarwatch.errors import BadInputError, CommandError
from jarwatch_schemas import SiteError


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
    for module in pkgutil.iter_modules(commands.__path__):
        app.add_typer(import_module(f"{commands.__name__}.{module.name}").app)
    return app


def main() -> None:
    try:
        build_app()()
    except (CommandError, SiteError) as error:
        typer.echo(f"jarwatch: {error}", err=True)
        sys.exit(
            error.exit_status if isinstance(error, CommandError) else BadInputError.exit_status
        )
