"""`jarwatch password`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from jarwatch.errors import BadInputError

app = typer.Typer()


@app.command()
def password(
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the hash to this file, instead of printing it."),
    ] = None,
) -> None:
    """Make the password hash for a user of the console.

    On a terminal it asks for the password twice. Otherwise it reads one line of standard input.
    """
    from jarwatch.atomic_write import replacing
    from jarwatch_controller.console.users import (
        MAX_PASSWORD_LENGTH,
        MIN_PASSWORD_LENGTH,
        hash_password,
    )

    chosen = _ask()
    if not MIN_PASSWORD_LENGTH <= len(chosen) <= MAX_PASSWORD_LENGTH:
        raise BadInputError(
            f"a password must have {MIN_PASSWORD_LENGTH} to {MAX_PASSWORD_LENGTH} characters"
        )
    if out is None:
        typer.echo(hash_password(chosen))
        return
    with replacing(out, new_mode=0o600) as file:
        file.write(f"{hash_password(chosen)}\n")
    typer.echo(f"wrote {out}")


def _ask() -> str:
    if sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
    except UnicodeError:
        raise BadInputError("the password must be UTF-8 text") from None
