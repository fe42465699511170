"""`calc charger`: the voltage and current limit of each charge stage."""

from jarwatch.battery_choice import Pack
from jarwatch.calculators.result import Result
from jarwatch.terminal import duration
from jarwatch_protection.limits import charge_current_c, charge_v_per_cell
from jarwatch_schemas.messages import Stage


def calculate(pack: Pack, temperature_c: float) -> Result:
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
    return Result(
        f"Charger limits for {pack}, at {temperature_c:g} °C",
        {"stages": stages, "tail_current_a": tail_a},
        rows,
        f"Absorption (the overcharge stage) ends when the current has fallen to {tail_a:.3g} "
        f"A, or after {duration(profile.max_overcharge_s)}.",
    )
