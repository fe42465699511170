"""A string's measured ripple, compared with the makers' limits."""

from collections.abc import Iterator

from jarwatch_controller.battery import ripple
from jarwatch_controller.battery.health.report import RippleHealth
from jarwatch_protection.reading import Finding
from jarwatch_schemas.messages import Ripple
from jarwatch_schemas.site.model import CabinetSpec


def judge_ripple(spec: CabinetSpec, measured: Ripple) -> RippleHealth | None:
    """The maker's resistance is used, since it is measured with AC; a load step shows more."""
    profile, voltage_v, current_a = spec.profile, measured.voltage_rms_v, measured.current_rms_a
    resistance_mohm = ripple.jar_resistance_mohm(profile)
    if current_a is None:
        if voltage_v is None:
            return None
        jars = spec.series_cells // profile.cells
        current_a = ripple.ripple_current_a(voltage_v, resistance_mohm, jars)
    float_v = profile.float_v_per_cell * spec.series_cells
    voltage_pct = None if voltage_v is None else 100 * voltage_v / float_v
    limit_a = ripple.current_limit_a(profile.capacity_ah)
    heat_w = ripple.heating_w(current_a, resistance_mohm)
    rise_c = ripple.temperature_rise_c(heat_w, ripple.jar_area_m2(profile))

    def reaches(code: str, value: float) -> bool:
        return value >= (spec.alarms[code].raise_at or 0.0)

    times = current_a / limit_a
    high = reaches("ripple_current_high", times) or reaches("ripple_voltage", voltage_pct or 0.0)
    return RippleHealth(
        verdict="high" if high else "advise" if reaches("ripple_current", times) else "good",
        voltage_rms_v=voltage_v,
        voltage_pct=voltage_pct,
        voltage_limit_v=ripple.voltage_limit_v(float_v),
        current_rms_a=current_a,
        current_inferred=measured.current_rms_a is None,
        current_limit_a=limit_a,
        frequency_hz=measured.frequency_hz,
        heating_w=heat_w,
        temperature_rise_c=rise_c,
        life_lost_pct=ripple.life_lost_pct(rise_c, profile.life_halving_c),
    )


def ripple_findings(name: str, judged: RippleHealth) -> Iterator[Finding]:
    if judged.voltage_pct is not None:
        message = (
            f"String {name} has {judged.voltage_rms_v:.3g} V of ripple, "
            f"{judged.voltage_pct:.2f}% of its float voltage"
        )
        yield Finding("ripple_voltage", message, name, value=judged.voltage_pct)
    times = judged.current_rms_a / judged.current_limit_a
    message = (
        f"String {name} carries {'about ' * judged.current_inferred}{judged.current_rms_a:.3g} A "
        f"of ripple, {times:.1f} times C/20, which warms each jar by "
        f"{judged.temperature_rise_c:.2f} °C and costs {judged.life_lost_pct:.1f}% of its life"
    )
    yield Finding("ripple_current", message, name, value=times)
    yield Finding("ripple_current_high", message, name, value=times)
