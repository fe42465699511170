"""The flags that `send` and `status` share."""

from typing import Annotated

import typer

from jarwatch.durations import duration_option

PASSWORD_VARIABLE = "JARWATCH_PASSWORD"

Username = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help=f"Log in with this broker account. Put its password in ${PASSWORD_VARIABLE}.",
    ),
]


Timeout = Annotated[
    float,
    duration_option(
        "--timeout", help="How long to wait for the controller.", least_s=0.1, most_s=3600
    ),
]
