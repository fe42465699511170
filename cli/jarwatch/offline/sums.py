"""The sums behind `jarwatch calc`. Each gives its figures, and the lines that show them."""

import math
from typing import Any, NamedTuple

from jarwatch.errors import BadInputError
from jarwatch.offline.battery import Pack
from jarwatch.terminal import duration
from jarwatch_controller.battery import ripple
from jarwatch_controller.battery.rating import rated_runtime_s
from jarwatch_controller.battery.uc3906 import Resistors
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.protection.limits import charge_current_c, charge_v_per_cell

_END_OF_LIFE = 0.8
_HEAVIEST_C = 20.0


class Answer(NamedTuple):
    title: str
    figures: dict[str, Any]
    rows: list[tuple[str, ...]]
    remark: str = ""


def runtime(pack: Pack, load_w: float | None, load_a: float | None, temperature_c: float) -> Answer:
    profile = pack.profile
    if (load_w is None) == (load_a is None):
        raise BadInputError("give the load, with either --load-w or --load-a")
    jar_w = load_w and load_w / pack.jars / pack.strings
    jar_a = load_a and load_a / pack.strings
    if (jar_a or (jar_w or 0) / (2 * profile.cells)) > _HEAVIEST_C * profile.capacity_ah:
        raise BadInputError(f"that load is beyond {pack}; check --jars and --strings")

    def lasts_s(capacity: float) -> float:
        """A worn jar lasts as a new one would under a load that much greater."""
        return rated_runtime_s(
            profile,
            current_a=jar_a and jar_a / capacity,
            power_w=jar_w and jar_w / capacity,
            temperature_c=temperature_c,
        )

    new_s, worn_s = lasts_s(1.0), lasts_s(_END_OF_LIFE)
    source = "the maker's table" if profile.table else "the nameplate, by Peukert's law"
    load = f"{load_w:g} W" if load_w else f"{load_a:g} A"
    return Answer(
        f"{pack}, at {load} and {temperature_c:g} °C",
        {"runtime_s": new_s, "end_of_life_runtime_s": worn_s, "from_table": bool(profile.table)},
        [("New and full", duration(new_s)), ("At 80% of its capacity", duration(worn_s))],
        f"From {source}. The load is the battery's own, so add the inverter's loss to it.",
    )


def ripple_cost(
    pack: Pack, ripple_v: float | None, ripple_a: float | None, resistance_mohm: float | None
) -> Answer:
    profile = pack.profile
    if ripple_v is None and ripple_a is None:
        raise BadInputError("give the RMS ripple, with --ripple-v, --ripple-a or both")
    jar_mohm = resistance_mohm or ripple.jar_resistance_mohm(profile)
    a_per_v = ripple.ripple_current_a(1.0, jar_mohm, pack.jars)
    current_a = ripple_a or (ripple_v or 0.0) * a_per_v
    voltage_v = ripple_v or current_a / a_per_v
    limit_v = ripple.voltage_limit_v(profile.float_v_per_cell * profile.cells * pack.jars)
    limit_a = ripple.current_limit_a(profile.capacity_ah)
    heat_w = ripple.heating_w(current_a, jar_mohm)
    rise_c = ripple.temperature_rise_c(heat_w, ripple.jar_area_m2(profile))
    lost_pct = ripple.life_lost_pct(rise_c, profile.life_halving_c)
    typical = [
        flag
        for flag, known in (
            ("--resistance-mohm", resistance_mohm or profile.resistance_mohm),
            ("--size-mm", profile.size_mm),
        )
        if not known
    ]
    return Answer(
        f"Ripple on {pack}, each of {jar_mohm:.3g} mΩ",
        {
            "voltage_rms_v": voltage_v,
            "voltage_limit_v": limit_v,
            "current_rms_a": current_a,
            "current_limit_a": limit_a,
            "resistance_mohm": jar_mohm,
            "heating_w": heat_w,
            "temperature_rise_c": rise_c,
            "life_lost_pct": lost_pct,
        },
        [
            ("Voltage", f"{voltage_v:.3g} V", _against(voltage_v, limit_v, "V (0.5% of float)")),
            ("Current", f"{current_a:.3g} A", _against(current_a, limit_a, "A (C/20)")),
            ("Heat in each jar", f"{heat_w:.3g} W"),
            ("Temperature rise", f"{rise_c:.2f} °C"),
            ("Life lost", f"{lost_pct:.1f}%"),
        ],
        f"Typical figures stand in for {' and '.join(typical)}." if typical else "",
    )


def _against(value: float, limit: float, unit: str) -> str:
    standing = "within" if value <= limit else f"{value / limit:.1f} times"
    return f"{standing} the limit of {limit:.3g} {unit}"


def charger(pack: Pack, temperature_c: float) -> Answer:
    profile, stages = pack.profile, {}
    rows: list[tuple[str, ...]] = [("Stage", "V per cell", "V per jar", "Voltage", "Current")]
    for stage in (Stage.TRICKLE, Stage.BULK, Stage.OVERCHARGE, Stage.FLOAT, Stage.EQUALIZE):
        cell_v = charge_v_per_cell(profile, stage, temperature_c)
        jar_v = cell_v * profile.cells
        voltage_v = jar_v * pack.jars
        current_a = charge_current_c(profile, stage) * profile.capacity_ah * pack.strings
        stages[stage] = {"v_per_cell": cell_v, "voltage_v": voltage_v, "current_a": current_a}
        rows.append(
            (stage, f"{cell_v:.3f}", f"{jar_v:.2f}", f"{voltage_v:.2f} V", f"{current_a:.3g} A")
        )
    tail_a = profile.tail_fraction * stages[Stage.BULK]["current_a"]
    return Answer(
        f"Charger limits for {pack}, at {temperature_c:g} °C",
        {"stages": stages, "tail_current_a": tail_a},
        rows,
        f"Over-charge ends when the current has tapered to {tail_a:.3g} A, "
        f"or after {duration(profile.max_overcharge_s)}.",
    )


def uc3906(parts: Resistors) -> Answer:
    return Answer(
        "A UC3906 charger",
        parts._asdict(),
        [
            ("R_SM", _ohms(parts.r_sm_ohm), "senses the bulk current"),
            ("R_DD", _ohms(parts.r_dd_ohm), "drives the Darlington pair"),
            ("R_SH", _ohms(parts.r_sh_ohm), "senses the holding current"),
            ("R_E", _ohms(parts.r_e_ohm), "passes the holding current"),
            ("R_A", _ohms(parts.r_a_ohm), "the top of the divider"),
            ("R_C", _ohms(parts.r_c_ohm), "the foot of the divider"),
            ("R_D", _ohms(parts.r_d_ohm), "beside R_C until float"),
            ("R_B", _ohms(parts.r_b_ohm), "one for each further jar in series"),
        ],
        "These equations put the over-charge voltage at 95% of the chip's reference. The whole "
        f"reference is reached at {parts.full_reference_v:.2f} V a jar: check that the battery "
        "allows that, and measure the charger before connecting one.",
    )


def _ohms(ohm: float) -> str:
    ohm = float(f"{ohm:.3g}")  # First, or 999.6 would be written 1e+03.
    thousands = min(max(int(math.log10(ohm) // 3), 0), 2)
    return f"{ohm / 1000**thousands:.3g} {('', 'k', 'M')[thousands]}Ω"
