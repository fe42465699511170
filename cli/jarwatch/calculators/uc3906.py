"""`calc uc3906`: the resistor values of a charger that is built on a UC3906."""

import math

from jarwatch.calculators.result import Result
from jarwatch_controller.battery.charging.uc3906 import Resistors


def calculate(parts: Resistors) -> Result:
    return Result(
        "A UC3906 charger",
        parts._asdict(),
        [
            ("R_SM", _ohms(parts.r_sm_ohm), "senses the bulk current"),
            ("R_DD", _ohms(parts.r_dd_ohm), "drives the Darlington pair"),
            ("R_SH", _ohms(parts.r_sh_ohm), "senses the holding current"),
            ("R_E", _ohms(parts.r_e_ohm), "passes the holding current"),
            ("R_A", _ohms(parts.r_a_ohm), "the upper resistor of the divider"),
            ("R_C", _ohms(parts.r_c_ohm), "the lower resistor of the divider"),
            ("R_D", _ohms(parts.r_d_ohm), "in parallel with R_C until float"),
            ("R_B", _ohms(parts.r_b_ohm), "one for each further jar in series"),
        ],
        "These equations put the absorption (overcharge) voltage at 95% of the chip's "
        f"reference. 100% is reached at {parts.full_reference_v:.2f} V a jar. Check that the "
        "battery allows that, and measure the charger before you connect a battery.",
    )


def _ohms(ohm: float) -> str:
    ohm = float(f"{ohm:.3g}")  # Round first. Otherwise 999.6 would be printed as 1e+03.
    thousands = min(max(int(math.log10(ohm) // 3), 0), 2)
    return f"{ohm / 1000**thousands:.3g} {('', 'k', 'M')[thousands]}Ω"
