"""`jarwatch calc`: calculators for sizing and commissioning."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jarwatch.errors import BadInputError
from jarwatch.flags import AsJson, BatteryFlags, EndVoltage, flag_groups
from jarwatch_schemas.messages import MAX_JARS, MAX_STRINGS

if TYPE_CHECKING:
    from jarwatch.battery_choice import Pack
    from jarwatch.calculators.result import Result

app = typer.Typer()
calc = typer.Typer(no_args_is_help=True)
app.add_typer(calc, name="calc", help="Calculate runtime, ripple effects or charger settings.")


def _amount(metavar: str, text: str, low: float = 1e-6, high: float = 1e9) -> Any:
    """A flag for a number with limits. Unlike typer's own limits, these also refuse NaN."""

    def check(given: Any) -> Any:
        for value in given if isinstance(given, tuple) else [given]:
            if value is not None and not low <= value <= high:
                raise typer.BadParameter(f"it must be from {low:g} to {high:g}")
        return given

    return typer.Option(metavar=metavar, help=text, callback=check)


Jars = Annotated[int, typer.Option(min=1, max=MAX_JARS, metavar="N", help="Jars in each string.")]
Strings = Annotated[
    int, typer.Option(min=1, max=MAX_STRINGS, metavar="N", help="Strings in parallel.")
]
Temperature = Annotated[float, _amount("°C", "The battery's temperature.", -40, 60)]


@calc.command()
@flag_groups
def runtime(
    battery: BatteryFlags,
    load_w: Annotated[float | None, _amount("W", "A constant power, as a UPS draws.")] = None,
    load_a: Annotated[float | None, _amount("A", "A constant current.")] = None,
    jars: Jars = 1,
    strings: Strings = 1,
    temperature_c: Temperature = 25.0,
    end_v_per_cell: EndVoltage = None,
    as_json: AsJson = False,
) -> None:
    """How long a full battery can supply a load."""
    from jarwatch.calculators.runtime import calculate

    pack = _pack(battery, jars, strings, end_v_per_cell)
    _show(calculate(pack, load_w, load_a, temperature_c), as_json)


@calc.command()
@flag_groups
def ripple(
    battery: BatteryFlags,
    ripple_v: Annotated[float | None, _amount("V", "The RMS voltage across the string.")] = None,
    ripple_a: Annotated[float | None, _amount("A", "The RMS current through the string.")] = None,
    jars: Jars = 1,
    resistance_mohm: Annotated[float | None, _amount("mΩ", "The resistance of one jar.")] = None,
    size_mm: Annotated[
        tuple[float, float, float] | None, _amount("L W H", "The size of one jar.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare ripple with the makers' limits; estimate heat and lost life."""
    from jarwatch.calculators.ripple import calculate

    pack = _pack(battery, jars)
    if size_mm:
        pack = pack._replace(profile=pack.profile.model_copy(update={"size_mm": size_mm}))
    _show(calculate(pack, ripple_v, ripple_a, resistance_mohm), as_json)


@calc.command()
@flag_groups
def charger(
    battery: BatteryFlags,
    jars: Jars = 1,
    strings: Strings = 1,
    temperature_c: Temperature = 25.0,
    as_json: AsJson = False,
) -> None:
    """Each charge stage's voltage and current limits."""
    from jarwatch.calculators.charger import calculate

    _show(calculate(_pack(battery, jars, strings), temperature_c), as_json)


@calc.command()
def uc3906(
    bulk_a: Annotated[float, _amount("A", "The bulk current.")],
    holding_a: Annotated[float, _amount("A", "The current that keeps a battery full.")] = 0.5,
    overcharge_v: Annotated[float, _amount("V", "The absorption voltage of one jar.")] = 14.0,
    float_v: Annotated[float, _amount("V", "The float voltage of one jar.")] = 13.8,
    input_v: Annotated[float, _amount("V", "The supply, for one jar.")] = 15.0,
    drop_v: Annotated[float, _amount("V", "The drop from the supply to a full battery.")] = 3.0,
    gains: Annotated[tuple[float, float], _amount("B1 B2", "The gains of the Darlington pair.")] = (
        36,
        210,
    ),
    r_c_ohm: Annotated[float, _amount("OHM", "The lower resistor of the divider.")] = 47_000,
    as_json: AsJson = False,
) -> None:
    """The resistors of a multi-state charger built on a UC3906."""
    from jarwatch.calculators.uc3906 import calculate
    from jarwatch_controller.battery.charging.uc3906 import size_resistors

    try:
        parts = size_resistors(
            bulk_a=bulk_a,
            holding_a=holding_a,
            overcharge_v=overcharge_v,
            float_v=float_v,
            input_v=input_v,
            drop_v=drop_v,
            gains=gains,
            r_c_ohm=r_c_ohm,
        )
    except ValueError as error:
        raise BadInputError(str(error)) from None
    _show(calculate(parts), as_json)


def _pack(flags: BatteryFlags, jars: int, strings: int = 1, end_v: float | None = None) -> "Pack":
    from jarwatch.battery_choice import Pack, choose_battery

    if flags.site and not flags.battery:
        raise BadInputError("name one of the site's profiles with --battery")
    return Pack(choose_battery(flags, end_v).profile, jars, strings)


def _show(result: "Result", as_json: bool) -> None:
    from jarwatch.terminal import console, grid, print_table

    if as_json:
        typer.echo(json.dumps(result.figures, indent=2))
        return
    out, table = console(), grid(*["left"] * max(map(len, result.rows)))
    for row in result.rows:
        table.add_row(*row)
    out.print(result.title, style="bold")
    print_table(out, table)
    if result.remark:
        out.print(result.remark, style="dim", soft_wrap=True)
