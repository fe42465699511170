"""`jarwatch simulate`."""

from typing import Annotated

import typer

from jarwatch.durations import duration_option
from jarwatch.errors import BadInputError
from jarwatch.flags import SiteFile, Verbose

app = typer.Typer()


@app.command()
def simulate(
    site_file: SiteFile,
    cabinet: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Can be repeated. Default: every cabinet that no real edge reads.",
        ),
    ] = None,
    outage_every: Annotated[
        float,
        duration_option(help="The time between a cabinet's outages; 0 for no outages."),
    ] = 3600.0,
    outage_for: Annotated[float, duration_option(help="How long each outage lasts.")] = 300.0,
    verbose: Verbose = False,
) -> None:
    """Run a site's edge agents with simulated batteries."""
    from jarwatch.service_runner import log_to_stderr, run_until_stopped
    from jarwatch.simulated_edges import Outages, simulate_site
    from jarwatch_schemas.site.loader import load_site

    if outage_every and outage_for >= outage_every:
        raise BadInputError("--outage-for must be shorter than --outage-every")
    site = load_site(site_file)
    log_to_stderr(verbose=verbose)
    outages = Outages(outage_every, outage_for)
    run_until_stopped(lambda: simulate_site(site, cabinet or (), outages))
