"""Run a jarwatch command without starting another Python."""

from types import SimpleNamespace

from typer.testing import CliRunner

from jarwatch.errors import CommandError
from jarwatch.main import build_app
from jarwatch_schemas.site.errors import SiteError


def run(*arguments, typed=None):
    """In this process, with the exit status and the message that `main` would give."""
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), input=typed)
    error = result.exception
    if error is None or isinstance(error, SystemExit):
        return SimpleNamespace(status=result.exit_code, text=result.output)
    if not isinstance(error, CommandError | SiteError):
        raise error
    return SimpleNamespace(status=getattr(error, "exit_status", 2), text=f"{result.output}{error}")
