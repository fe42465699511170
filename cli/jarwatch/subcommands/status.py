"""`jarwatch status`."""

import typer

from jarwatch.errors import CommandError
from jarwatch.flags import AsJson, SiteFile
from jarwatch.mqtt_client.flags import Timeout, Username

app = typer.Typer()


@app.command()
def status(
    site_file: SiteFile,
    as_json: AsJson = False,
    timeout_s: Timeout = 10.0,
    username: Username = None,
) -> None:
    """Print every cabinet of a site, the worst first."""
    import asyncio
    import json

    from jarwatch.mqtt_client.fleet_status import gather_fleet
    from jarwatch.mqtt_client.status_table import print_states
    from jarwatch_schemas.site.loader import load_site

    fleet = asyncio.run(gather_fleet(load_site(site_file), timeout_s=timeout_s, username=username))
    if as_json:
        typer.echo(json.dumps(fleet.as_json(), indent=2))
    else:
        print_states(fleet.states if fleet.live else dict.fromkeys(fleet.states))
    if not fleet.live:
        times = [state.time for state in fleet.states.values() if state and state.time]
        last = f"; its last state is from {max(times):%Y-%m-%d %H:%M:%S %Z}" if times else ""
        raise CommandError(
            f"no controller answers for site {fleet.site}{last}. Check that the controller is "
            "running."
        )
    if missing := [name for name, state in fleet.states.items() if state is None]:
        names = ", ".join(missing[:10]) + (" and more" if len(missing) > 10 else "")
        raise CommandError(
            f"the controller sent no state for {names}. Check that it uses the same site file."
        )
