"""`jarwatch export`: readings, events, daily trends or the register, as CSV."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jarwatch.flags import SiteFile

app = typer.Typer()


class Table(StrEnum):
    READINGS = "readings"
    EVENTS = "events"
    TRENDS = "trends"
    REGISTER = "register"


class Interval(StrEnum):
    SECOND = "second"
    MINUTE = "minute"


@app.command()
def export(
    site_file: SiteFile,
    what: Annotated[
        Table,
        typer.Option(
            metavar="TABLE",
            help="readings, events, trends (a row for each jar and day), or register.",
        ),
    ] = Table.READINGS,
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
        Interval, typer.Option(metavar="second|minute", help="Readings are means over this time.")
    ] = Interval.SECOND,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Write to this file.")
    ] = None,
    local: Annotated[bool, typer.Option("--local", help="Do not read from InfluxDB.")] = False,
) -> None:
    """Write readings, events, daily trends or the register as CSV."""
    from jarwatch.export.options import destination, read_range
    from jarwatch.export.readings import ReadingsExport
    from jarwatch.export.records import write_events, write_register, write_trends
    from jarwatch_controller.history.database import history_path
    from jarwatch_controller.life.database import life_path
    from jarwatch_schemas.site.loader import load_site

    site = load_site(site_file)
    span_ms = read_range(start, end)
    names = [site.cabinet(name).name for name in dict.fromkeys(cabinet or site.cabinets)]
    inputs = [site_file, history_path(site), life_path(site)]
    if what is Table.READINGS:
        exporter = ReadingsExport(site, names, *span_ms, 60_000 if by is Interval.MINUTE else 1000)
        with destination(output, inputs) as file:
            exporter.write(file, remote=start is not None and not local)
        exporter.report_gaps()
        return
    with destination(output, inputs) as file:
        if output:
            file.write("\N{BYTE ORDER MARK}")  # Without it, Excel does not read UTF-8.
        if what is Table.EVENTS:
            # Without --cabinet, also those of cabinets that have left the site file.
            rows = write_events(file, site, names if cabinet else [], span_ms)
        elif what is Table.TRENDS:
            rows = write_trends(file, site, names, span_ms)
        else:
            rows = write_register(file, site, names)
    if not rows:
        typer.echo(f"jarwatch: {site.data_dir} has no {what} in that range", err=True)
