"""`calc runtime`: how long a full battery can supply a load."""

from jarwatch.battery_choice import Pack
from jarwatch.calculators.result import Result
from jarwatch.errors import BadInputError
from jarwatch.terminal import duration
from jarwatch_controller.battery.rating import rated_runtime_s

_END_OF_LIFE = 0.8
_HEAVIEST_C = 20.0


def calculate(
    pack: Pack, load_w: float | None, load_a: float | None, temperature_c: float
) -> Result:
    profile = pack.profile
    if (load_w is None) == (load_a is None):
        raise BadInputError("give the load, with either --load-w or --load-a")
    jar_w = load_w and load_w / pack.jars / pack.strings
    jar_a = load_a and load_a / pack.strings
    if (jar_a or (jar_w or 0) / profile.nominal_v) > _HEAVIEST_C * profile.capacity_ah:
        raise BadInputError(f"that load is too large for {pack}; check --jars and --strings")

    def lasts_s(capacity: float) -> float:
        """A jar with this fraction of its capacity lasts like a new one at load / `capacity`."""
        return rated_runtime_s(
            profile,
            current_a=jar_a and jar_a / capacity,
            power_w=jar_w and jar_w / capacity,
            temperature_c=temperature_c,
        )

    new_s, worn_s = lasts_s(1.0), lasts_s(_END_OF_LIFE)
    source = "the maker's table" if profile.table else "the nameplate, by Peukert's law"
    load = f"{load_w:g} W" if load_w else f"{load_a:g} A"
    return Result(
        f"{pack}, at {load} and {temperature_c:g} °C",
        {"runtime_s": new_s, "end_of_life_runtime_s": worn_s, "from_table": bool(profile.table)},
        [("New and full", duration(new_s)), ("At 80% of its capacity", duration(worn_s))],
        f"From {source}. The load is the DC load on the battery, so include the inverter's loss.",
    )
