"""The subcommands. Each module offers a Typer `app`, and imports lazily inside its commands."""
