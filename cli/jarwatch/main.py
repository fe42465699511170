"""The `jarwatch` command. Each subcommand imports what it needs only when it runs."""

import pkgutil
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated, Any

import typer
from pydantic import ValidationError
from typer.core import TyperGroup

from jarwatch import subcommands
from jarwatch.errors import BadInputError, CommandError
from jarwatch.flags import explain_value
from jarwatch_schemas import SiteError

_PANELS = {
    "With no hardware": ("demo", "analyze", "replay", "calc"),
    "Set up a site": ("init", "scan", "check", "calibrate", "broker", "password"),
    "Run it": ("edge", "controller", "gateway", "simulate"),
    "Operate it": ("status", "send", "register", "baseline", "export", "backup"),
}


class _MainCommand(TyperGroup):
    """Owns the layout of `--help`, and the wording of a refused value.

    Commands are grouped as in `_PANELS`. One that is not named there gets a group of its own.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for panel, names in _PANELS.items():
            for name in names:
                command: Any = self.commands.pop(name)
                command.rich_help_panel = panel
                self.commands[name] = command
        _show_no_value_for_switches(self)

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            if isinstance(error.__cause__, ValidationError):
                error.message = f"{explain_value(error.__cause__).removesuffix('.')}."
            raise


def _show_no_value_for_switches(command: Any) -> None:
    """typer would print `<bool>` beside each switch, as if the switch took a value."""
    for parameter in command.get_params(typer.Context(command)):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for below in getattr(command, "commands", {}).values():
        _show_no_value_for_switches(below)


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
    app = typer.Typer(
        cls=_MainCommand,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for module in pkgutil.iter_modules(subcommands.__path__):
        app.add_typer(import_module(f"{subcommands.__name__}.{module.name}").app)
    return app


def main() -> None:
    try:
        build_app()()
    except (CommandError, SiteError) as error:
        typer.echo(f"jarwatch: {error}", err=True)
        sys.exit(
            error.exit_status if isinstance(error, CommandError) else BadInputError.exit_status
        )
