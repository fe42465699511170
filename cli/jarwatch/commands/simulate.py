"""`jarwatch simulate`."""

from typing import Annotated

import typer

from jarwatch.errors import BadInputError
from jarwatch.flags import SiteFile, Verbose

app = typer.Typer()


@app.command()
def simulate(
    site_file: SiteFile,
    cabinet: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Repeatable. Default: every cabinet that has no hardware section."
        ),
    ] = None,
    outage_every: Annotated[
        float,
        typer.Option(min=0, metavar="S", help="Seconds between a cabinet's outages; 0 for none."),
    ] = 3600.0,
    outage_for: Annotated[
        float, typer.Option(min=0, metavar="S", help="Seconds that one lasts.")
    ] = 300.0,
    verbose: Verbose = False,
) -> None:
    """Run a site's edges on simulated batteries, against its broker."""
    from jarwatch.service_runner import log_to_stderr, run_until_stopped
    from jarwatch.simulated_edges import Outages, simulate_site
    from jarwatch_schemas.site.loader import load_site

    if outage_every and not outage_for < outage_every < float("inf"):
        raise BadInputError("--outage-for must be shorter than --outage-every")
    site = load_site(site_file)
    log_to_stderr(verbose=verbose)
    outages = Outages(outage_every, outage_for)
    run_until_stopped(lambda: simulate_site(site, cabinet or (), outages))
