"""The options that `send` and `status` share."""

from typing import Annotated

import typer

PASSWORD_VARIABLE = "JARWATCH_PASSWORD"

Username = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help=f"A broker account other than the site's. Its password is in {PASSWORD_VARIABLE}.",
    ),
]
Timeout = Annotated[
    float,
    typer.Option(
        "--timeout", min=0.1, max=3600, metavar="S", help="Seconds to wait for the controller."
    ),
]
