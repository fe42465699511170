"""`jarwatch replay`: a recorded log through the edge, a broker and the controller."""

import json
from contextlib import nullcontext
from typing import Annotated

import typer

from jarwatch.flags import AsJson, RecordingFlags, flag_groups

app = typer.Typer()


@app.command()
@flag_groups
def replay(
    given: RecordingFlags,
    as_json: AsJson = False,
    mqtt_host: Annotated[
        str | None, typer.Option(metavar="HOST", help="Use this broker. Default: a built-in one.")
    ] = None,
    mqtt_port: Annotated[
        int | None, typer.Option(min=1, max=65535, metavar="PORT", help="The port of that broker.")
    ] = None,
) -> None:
    """Play a log through the whole system, and print each decision."""
    import asyncio
    import logging

    from jarwatch import terminal
    from jarwatch.analysis.recording import open_recording
    from jarwatch.analysis.replay import replay_recording
    from jarwatch.analysis.replay_text import print_decision, print_outcome
    from jarwatch.loopback import HOST, embedded_broker
    from jarwatch_schemas.site.broker import Mqtt

    recording = open_recording(given)
    # Otherwise the controller logs each printed event again.
    logging.basicConfig(level=logging.ERROR)
    out = terminal.console()
    out.quiet = as_json
    out.print(recording.title(), style="bold", end="\n\n")
    broker = nullcontext(mqtt_port or 1883) if mqtt_host or mqtt_port else embedded_broker()
    with broker as port, terminal.progress("Replaying", out) as advance:
        mqtt = Mqtt(host=mqtt_host or HOST, port=port)
        result = asyncio.run(
            replay_recording(
                recording, mqtt, lambda each: print_decision(out, recording.log, each), advance
            )
        )
    print_outcome(out, result)
    if as_json:
        typer.echo(json.dumps(result.as_json(), indent=2))
