"""`jarwatch export`: history as CSV."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jarwatch.flags import SiteFile

app = typer.Typer()


class Interval(StrEnum):
    SECOND = "second"
    MINUTE = "minute"


@app.command()
def export(
    site_file: SiteFile,
    cabinet: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Export only this cabinet. Can be repeated."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="TIME",
            help="Such as 2026-03-01T10:00, which is UTC unless it has an offset, or 2h for two "
            "hours ago. Without it, all of the controller's own history.",
        ),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="Up to this time, not including it.")
    ] = None,
    by: Annotated[
        Interval, typer.Option(metavar="second|minute", help="Each row is the mean over this time.")
    ] = Interval.SECOND,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Write to this file.")
    ] = None,
    local: Annotated[bool, typer.Option("--local", help="Do not read from InfluxDB.")] = False,
) -> None:
    """Write a range of history as CSV, which `analyze` reads back."""
    from jarwatch.history_export import Export, destination, read_range
    from jarwatch_schemas.site.loader import load_site

    site = load_site(site_file)
    start_ms, end_ms = read_range(start, end)
    step_ms = 60_000 if by is Interval.MINUTE else 1000
    exporter = Export(site, cabinet or list(site.cabinets), start_ms, end_ms, step_ms)
    with destination(output, inputs=[site_file, exporter.source]) as file:
        exporter.write(file, remote=start is not None and not local)
    exporter.report_gaps()
