"""`jarwatch analyze`: run the controller's battery logic over a recorded log."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from jarwatch.atomic_write import replacing
from jarwatch.flags import AsJson, RecordingFlags, flag_groups

app = typer.Typer()


@app.command()
@flag_groups
def analyze(
    given: RecordingFlags,
    as_json: AsJson = False,
    trace: Annotated[
        Path | None,
        typer.Option(metavar="OUT.csv", help="Write the charge and runtime at each reading."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a report for a customer.")
    ] = None,
) -> None:
    """Find a log's discharges, its alarms and each jar's health."""
    from jarwatch import terminal
    from jarwatch.analysis import analyze_files
    from jarwatch.analysis.analyze import analyze_recording
    from jarwatch.analysis.analyze_text import print_analysis
    from jarwatch.analysis.recording import open_recording

    analyze_files.refuse_overwriting(given.log, given.profile.site, trace, report)
    recording = open_recording(given)
    with ExitStack() as stack:
        trace_row = trace and analyze_files.start_trace(stack.enter_context(replacing(trace)))
        advance = stack.enter_context(terminal.progress("Analysing"))
        result = analyze_recording(recording, trace_row or None, advance)
    if report:
        analyze_files.write_report(report, result)
    if as_json:
        typer.echo(json.dumps(result.as_json(), indent=2))
    else:
        print_analysis(terminal.console(), result)
    for written in filter(None, (trace, report)):
        typer.echo(f"Wrote {written}.", err=True)  # Standard output may be JSON.
