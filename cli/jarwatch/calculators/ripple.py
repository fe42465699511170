"""`calc ripple`: ripple against the makers' limits, and the heat and loss of life it causes."""

from jarwatch.battery_choice import Pack
from jarwatch.calculators.result import Result
from jarwatch.errors import BadInputError
from jarwatch_controller.battery import ripple


def calculate(
    pack: Pack, ripple_v: float | None, ripple_a: float | None, resistance_mohm: float | None
) -> Result:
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
    return Result(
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
        f"Typical values are used for {' and '.join(typical)}." if typical else "",
    )


def _against(value: float, limit: float, unit: str) -> str:
    comparison = "within" if value <= limit else f"{value / limit:.1f} times"
    return f"{comparison} the limit of {limit:.3g} {unit}"
