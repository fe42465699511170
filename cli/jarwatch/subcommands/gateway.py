"""`jarwatch gateway`."""

import sys
from typing import Annotated

import typer

from jarwatch.errors import BadInputError
from jarwatch.flags import SiteFile, Verbose

app = typer.Typer()


@app.command()
def gateway(
    site_file: SiteFile,
    points: Annotated[
        bool, typer.Option("--points", help="Print every point and its addresses as CSV, and exit.")
    ] = False,
    mib: Annotated[
        bool, typer.Option("--mib", help="Print the MIB of the site's own SNMP tables, and exit.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Serve the cabinets over Modbus, SNMP and BACnet, read-only."""
    from jarwatch.service_runner import log_to_stderr, run_until_stopped
    from jarwatch_controller.gateway.app import run_gateway
    from jarwatch_controller.gateway.point_list import write_point_list
    from jarwatch_controller.gateway.snmp.mib_file import mib_text
    from jarwatch_controller.gateway.snmp.site_mib import root_of
    from jarwatch_schemas.site.loader import load_site

    if points and mib:
        raise BadInputError("give --points or --mib, not both")
    site = load_site(site_file)
    if points:
        write_point_list(site, sys.stdout)
    elif mib:
        if not (root := site.gateway and site.gateway.snmp and root_of(site.gateway.snmp)):
            raise BadInputError(
                "the MIB needs your enterprise number; set enterprise in [gateway.snmp]. Without "
                "it, the gateway serves only the standard UPS-MIB of RFC 1628"
            )
        typer.echo(mib_text(root), nl=False)
    else:
        log_to_stderr(verbose=verbose)
        run_until_stopped(lambda: run_gateway(site))
