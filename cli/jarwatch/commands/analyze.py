"""`jarwatch analyze`: what the controller makes of a log, offline."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from jarwatch.flags import AsJson, BatteryFlags, EndVoltage, LogFile, flag_groups
from jarwatch.logs.options import LogOptions

app = typer.Typer()


@app.command()
@flag_groups
def analyze(
    log: LogFile,
    battery: BatteryFlags,
    options: LogOptions,
    end_v_per_cell: EndVoltage = None,
    as_json: AsJson = False,
    trace: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write charge and runtime, row by row.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a report for a customer.")
    ] = None,
) -> None:
    """Find a log's discharges, its alarms and each jar's health."""
    from jarwatch.offline import analysis, findings, outputs, terminal
    from jarwatch.offline.recording import open_recording

    outputs.refuse_overwriting(log, trace, report)
    recording = open_recording(log, battery, options, end_v_per_cell)
    with ExitStack() as stack:
        trace_row = trace and outputs.start_trace(stack.enter_context(outputs.writing(trace)))
        advance = stack.enter_context(terminal.progress("Analysing"))
        result = analysis.analyze(recording, trace_row or None, advance)
    if report:
        outputs.write_report(report, result)
    if as_json:
        typer.echo(json.dumps(result.as_json(), indent=2))
    else:
        findings.print_analysis(terminal.console(), result)
