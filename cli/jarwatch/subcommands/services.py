"""`jarwatch controller` and `jarwatch edge`."""

from typing import Annotated

import typer

from jarwatch.errors import CommandError
from jarwatch.flags import SiteFile, Verbose

app = typer.Typer()


@app.command()
def controller(site_file: SiteFile, verbose: Verbose = False) -> None:
    """Run the controller of a site.

    SIGHUP makes it read the site file again.
    """
    import asyncio
    import signal

    from jarwatch.service_runner import log_to_stderr, run_until_stopped, shorten_gc_pauses
    from jarwatch_schemas.site.loader import load_site

    reload = asyncio.Event()
    signal.signal(signal.SIGHUP, lambda *_: reload.set())  # Until the event loop takes it over.
    site = load_site(site_file)
    log_to_stderr(verbose=verbose)

    from jarwatch_controller.app import build_controller
    from jarwatch_controller.service.reloader import Reload

    async def serve() -> None:
        controller = build_controller(site, reload=Reload(site_file, reload))
        shorten_gc_pauses()
        await controller.run()

    run_until_stopped(serve, on_hangup=reload.set)


@app.command()
def edge(
    site_file: SiteFile,
    cabinet: Annotated[
        str, typer.Option(metavar="NAME", help="The cabinet that this agent reads.")
    ],
    emulate: Annotated[
        bool, typer.Option("--emulate", help="Use a simulated battery and emulated chips.")
    ] = False,
    safe_outputs: Annotated[
        bool,
        typer.Option(
            "--safe-outputs", help="Set the charger to float, switch the test load off, and exit."
        ),
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Run the edge agent of one cabinet."""
    from jarwatch.service_runner import log_to_stderr, run_until_stopped
    from jarwatch_edge.app import serve_edge, set_safe_outputs
    from jarwatch_schemas.site.loader import load_site

    site = load_site(site_file)
    log_to_stderr(verbose=verbose)
    if safe_outputs:
        if problems := run_until_stopped(lambda: set_safe_outputs(site, cabinet)):
            raise CommandError("; ".join(problems))
    elif emulate:
        from jarwatch.simulated_edges import emulated_devices

        devices = emulated_devices(site.cabinet(cabinet))
        run_until_stopped(lambda: serve_edge(site, cabinet, devices))
    else:
        run_until_stopped(lambda: serve_edge(site, cabinet))
