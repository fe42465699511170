"""`jarwatch backup`."""

from pathlib import Path
from typing import Annotated

import typer

from jarwatch.flags import SiteFile

app = typer.Typer()


@app.command()
def backup(
    site_file: SiteFile,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Copy all that the controller has stored. It can keep running."""
    from jarwatch.backup import back_up
    from jarwatch.terminal import count
    from jarwatch_schemas.site.loader import load_site

    files = back_up(load_site(site_file).data_dir, folder)
    size_mb = sum(file.stat().st_size for file in files) / 1e6
    typer.echo(f"Copied {count(len(files), 'file')} ({size_mb:.1f} MB) to {folder}.")
    typer.echo("To restore, start the controller with a copy of that folder as its data_dir.")
