"""`jarwatch init`, `scan`, `check` and `calibrate`: the steps that commission a cabinet."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jarwatch.atomic_write import replacing
from jarwatch.errors import BadInputError
from jarwatch.flags import BatteryFlags, SiteFile
from jarwatch_schemas.messages import MAX_STRINGS

app = typer.Typer()

_GUESSED_AH = 100.0
_LARGEST_A = 100_000.0

Cabinet = Annotated[
    str | None,
    Option(metavar="NAME", help="Which cabinet. Needed if several have sensors."),
]
Emulate = Annotated[
    bool, Option("--emulate", help="Use emulated chips and a simulated battery, not this Pi's bus.")
]


@app.command()
def init(
    context: typer.Context,
    path: Annotated[Path, Argument(metavar="SITE.toml", help="The file to write.")] = Path(
        "site.toml"
    ),
    *,
    site: Annotated[str, Option(metavar="NAME", help="The site's name.")] = "home",
    cabinet: Annotated[str, Option(metavar="NAME", help="The cabinet's name.")] = "ups1",
    jars: Annotated[int, Option(min=1, metavar="N", help="Jars in a string.")] = 4,
    strings: Annotated[
        int, Option(min=1, max=MAX_STRINGS, metavar="N", help="Parallel strings.")
    ] = 1,
    cells: Annotated[int | None, Option(metavar="N", help="Cells in a jar; 6 if left out.")] = None,
    capacity_ah: Annotated[
        float | None, Option(metavar="AH", help="A jar's capacity at the 20-hour rate.")
    ] = None,
    battery: Annotated[
        str | None,
        Option(metavar="NAME", help="A built-in battery profile. It sets cells and capacity."),
    ] = None,
    max_current_a: Annotated[
        float | None, Option(metavar="A", help="The largest string current. Default: 3 C.")
    ] = None,
    broker: Annotated[str, Option(metavar="HOST", help="The MQTT broker.")] = "127.0.0.1",
    data_dir: Annotated[str, Option(metavar="DIR", help="Where state is kept.")] = "data",
    upsd: Annotated[
        str | None,
        Option(metavar="[UPS@]HOST[:PORT]", help="Read this UPS, and take its battery from it."),
    ] = None,
    rated_w: Annotated[
        float | None, Option(metavar="W", help="That UPS's rated output, if it reports none.")
    ] = None,
    monitor: Annotated[
        str | None,
        Option(metavar="MAP@HOST[:PORT]", help="Read a per-jar monitor; or MAP@/dev/ttyUSB0."),
    ] = None,
    ve_direct: Annotated[
        str | None, Option(metavar="DEVICE", help="Read a Victron shunt on this serial port.")
    ] = None,
    hardware: Annotated[
        bool, Option(help="Include suggested wiring. With other equipment, only if you say so.")
    ] = True,
    relays: Annotated[
        bool, Option("--relays", help="Use the mains input and the shutdown and disconnect relays.")
    ] = False,
    ask: Annotated[
        bool, Option("--ask", help="Ask what the site has, as on a terminal with no options.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented site file for one cabinet."""
    from jarwatch.battery_choice import choose_battery
    from jarwatch.commission import site_options
    from jarwatch.commission.site_template import InitOptions, site_text
    from jarwatch.commission.ups_probe import find_ups

    if path.exists() and not force:
        raise BadInputError(
            f"init refused: {path} exists. Choose another name, or replace it with --force."
        )
    if battery and (capacity_ah is not None or cells is not None):
        raise BadInputError(
            "--battery cannot be combined with --cells or --capacity-ah; give one or the other"
        )
    if max_current_a is not None and not 0 < max_current_a <= _LARGEST_A:
        raise BadInputError(f"--max-current-a must be above 0 and at most {_LARGEST_A:g}")
    if rated_w is not None and not (upsd and rated_w > 0):
        raise BadInputError("--rated-w must be above 0, and needs --upsd")
    jar_ah = _GUESSED_AH if capacity_ah is None else capacity_ah
    if not battery:
        # Check these now, so that an error names the flag and not a line of the file.
        choose_battery(BatteryFlags(capacity_ah=jar_ah, cells=cells))
    given = _given_options(context)
    ask = ask or (given <= {"path", "force"} and sys.stdin.isatty() and sys.stdout.isatty())
    guessed = battery is None and capacity_ah is None and not ask
    if upsd and guessed:
        raise BadInputError("a UPS does not report its jars' capacity; give --capacity-ah")
    bought = bool(upsd or monitor or ve_direct)
    options = InitOptions(
        site=site,
        cabinet=cabinet,
        jars=jars,
        strings=strings,
        battery=battery,
        cells=6 if cells is None else cells,
        capacity_ah=jar_ah,
        max_current_a=max_current_a,
        broker=broker,
        data_dir=data_dir,
        hardware=hardware and ("hardware" in given or not bought),
        relays=relays,
        rated_w=rated_w,
        monitor=monitor,
        ve_direct=ve_direct,
    )
    if upsd:
        options = site_options.with_ups(options, find_ups(upsd), jars_given="jars" in given)
    options = site_options.with_voltage_checked(site_options.ask(options) if ask else options)
    text = site_text(options)
    if bought and not (upsd or ask or "jars" in given):
        # A monitor would be read without any fault, while its other jars went unprotected.
        raise BadInputError("count the jars in series, and give --jars")
    with replacing(path, new_mode=0o644) as file:  # The services read it as another user.
        file.write(text)
    for note in site_options.notes(options):
        typer.echo(note)
    typer.echo(f"Wrote {path}.")
    if guessed:
        typer.echo(f"It assumes jars of {_GUESSED_AH:g} Ah: set capacity_ah from their label.")
    how = " --emulate" if options.hardware else " --live" * options.has_equipment
    typer.echo(f"Next: jarwatch check {path}{how}")


def _given_options(context: typer.Context) -> set[str]:
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name != "DEFAULT"}


@app.command()
def scan(
    path: Annotated[
        Path | None, Argument(metavar="SITE.toml", help="A site file to compare with.")
    ] = None,
    cabinet: Cabinet = None,
    bus: Annotated[
        int | None,
        Option(min=0, metavar="N", help="Scan /dev/i2c-N. Default: the site file's bus, or 1."),
    ] = None,
    emulate: Emulate = False,
) -> None:
    """List the chips on the bus, behind its switches and on 1-Wire."""
    from jarwatch.commission.bus_scan import run_scan

    run_scan(path, cabinet, bus, emulated=emulate)


@app.command()
def check(
    path: SiteFile,
    cabinet: Cabinet = None,
    live: Annotated[
        bool, Option("--live", help="Also read every sensor and device, and try the servers.")
    ] = False,
    emulate: Emulate = False,
) -> None:
    """Check a site file and its wiring. No relay is moved."""
    from jarwatch.commission.check import run_check

    run_check(path, cabinet, live=live, emulated=emulate)


@app.command()
def calibrate(
    path: SiteFile,
    readings: Annotated[
        list[str],
        Argument(
            metavar="CHANNEL=VALUE",
            help="What a multimeter reads now, such as a.jar1=13.62 a.voltage=54.51 a.current=0.",
            show_default=False,
        ),
    ],
    cabinet: Cabinet = None,
    emulate: Emulate = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the result; do not change the site file.")
    ] = False,
) -> None:
    """Calibrate channels from multimeter readings."""
    from jarwatch.commission.calibration import run_calibrate

    run_calibrate(path, readings, cabinet, emulated=emulate, dry_run=dry_run)
