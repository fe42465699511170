"""Complete the options of `jarwatch init`, from a person's answers and from the UPS itself."""

from collections.abc import Iterator

import typer

from jarwatch.battery_choice import choose_battery
from jarwatch.commission.site_template import InitOptions
from jarwatch.commission.ups_probe import FoundUps, find_ups
from jarwatch.errors import BadInputError
from jarwatch.flags import BatteryFlags
from jarwatch_edge.sources.monitor.map import shipped_maps
from jarwatch_schemas.messages import MAX_STRINGS

_EQUIPMENT = """\
What do you have?
  1  A UPS on a NUT server
  2  A per-jar battery monitor, with Modbus or SNMP
  3  A Victron SmartShunt or BMV
  4  A Raspberry Pi, on which I will wire the sensors
  5  Another device that publishes jarwatch's frames, or nothing yet"""


def ask(options: InitOptions) -> InitOptions:
    """Ask what the site has. The answers replace these options."""
    typer.echo(_EQUIPMENT)
    have = typer.prompt("One number, or several", default="1", value_proc=_numbers)
    options = options._replace(hardware="4" in have)
    cells = _cells(options)
    jars: int | None = options.jars
    if "1" in have:
        ups = find_ups(typer.prompt("The NUT server, as HOST or UPS@HOST", default="127.0.0.1"))
        options, jars = options._replace(ups=ups), ups.jars(cells)
        if not (options.rated_w or ups.reported_w):
            question = "The UPS's rated output in watts, not VA (0 if unknown)"
            rated_w = typer.prompt(question, default=ups.guessed_w, type=float)
            options = options._replace(rated_w=rated_w or None)
    if "2" in have:
        name = typer.prompt(f"The monitor's map: {', '.join(shipped_maps())}, or a file")
        place = typer.prompt("The monitor's HOST, HOST:PORT or serial port")
        options = options._replace(monitor=f"{name}@{place}")
    if "3" in have:
        device = typer.prompt("The shunt's serial port", default="/dev/ttyUSB0")
        options = options._replace(ve_direct=device)
    question = f"How many jars (blocks of {2 * cells} V) are in series"
    options = options._replace(
        jars=typer.prompt(question, default=jars, type=int),
        strings=typer.prompt("How many such strings are in parallel", default=options.strings),
    )
    if not 1 <= options.strings <= MAX_STRINGS:
        raise BadInputError(f"a cabinet has 1 to {MAX_STRINGS} parallel strings")
    if options.battery:
        return options
    capacity_ah = typer.prompt("The capacity on one jar's label, in Ah", type=float)
    return options._replace(capacity_ah=capacity_ah)


def with_ups(options: InitOptions, ups: FoundUps, *, jars_given: bool) -> InitOptions:
    """Take from the UPS what the flags have left open."""
    jars = options.jars if jars_given else ups.jars(_cells(options))
    if jars is None:
        raise BadInputError(
            "the UPS's voltages do not show how many jars it has; count those in series, "
            "and give --jars"
        )
    return options._replace(ups=ups, jars=jars, rated_w=options.rated_w or _guess_w(ups))


def with_voltage_checked(options: InitOptions) -> InitOptions:
    if options.ups is None or options.jars < 1:
        return options
    problem = options.ups.voltage_problem(options.jars * _cells(options))
    return options._replace(voltage_problem=problem)


def notes(options: InitOptions) -> Iterator[str]:
    """What was taken from the UPS, and what the user should check."""
    if (ups := options.ups) is None:
        return
    volts = 2 * _cells(options)
    yield f"Found {ups.model or ups.ups}, with a battery of {options.jars} × {volts} V."
    if options.voltage_problem:
        yield f"It {options.voltage_problem}. Check the jars; the file ignores this voltage."
    if not (options.rated_w or ups.reported_w):
        yield "It gives no rating. Set rated_w from its label, or there will be no runtime."
    elif options.rated_w and options.rated_w == _guess_w(ups):
        yield f"Its rating is guessed as {options.rated_w:g} W from its VA: check rated_w."


def _guess_w(ups: FoundUps) -> float | None:
    return None if ups.reported_w else ups.guessed_w


def _cells(options: InitOptions) -> int:
    if options.battery is None:
        return options.cells
    return choose_battery(BatteryFlags(battery=options.battery)).profile.cells


def _numbers(text: str) -> set[str]:
    numbers = set(text) - set(", ")
    if not numbers or not numbers <= set("12345"):
        raise typer.BadParameter("give numbers from 1 to 5, such as: 1 2")
    return numbers
