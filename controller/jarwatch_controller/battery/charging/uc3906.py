"""The resistors of a multi-state charger built on the UC3906 and a Darlington pair.

These are equations 1 to 10 of the multi-state charger paper. One divider senses the first jar,
and one R_B for each further jar in series drops that jar's voltage at the divider's own current.
"""

from typing import NamedTuple

REFERENCE_V = 2.3
SENSE_FRACTION = 0.95
"""The sense comparator turns at this part of the reference."""
_CURRENT_LIMIT_V = 0.25
_HOLDING_SENSE_V = 0.025
_BASE_EMITTER_V = 0.7


class Resistors(NamedTuple):
    r_sm_ohm: float
    r_dd_ohm: float
    r_sh_ohm: float
    r_e_ohm: float
    r_a_ohm: float
    r_c_ohm: float
    r_d_ohm: float
    r_b_ohm: float
    divider_current_a: float
    full_reference_v: float
    """The jar voltage at which the divider, with R_D switched in, gives the whole reference."""


def size_resistors(
    *,
    bulk_a: float,
    holding_a: float,
    overcharge_v: float,
    float_v: float,
    input_v: float,
    drop_v: float,
    gains: tuple[float, float],
    r_c_ohm: float,
) -> Resistors:
    """Voltages are for one jar. `r_c_ohm` is a free choice, which scales the whole divider."""
    for holds, fault in (
        (0 < holding_a < bulk_a, "the holding current must be above 0 and under the bulk current"),
        (float_v > REFERENCE_V, f"the float voltage must exceed the {REFERENCE_V} V reference"),
        (overcharge_v > float_v, "the absorption voltage must exceed the float voltage"),
        (input_v > overcharge_v, "the input voltage must exceed the absorption voltage"),
        (drop_v > _HOLDING_SENSE_V, f"the drop must exceed {_HOLDING_SENSE_V} V"),
        (min(*gains, r_c_ohm) > 0, "the gains and R_C must be above 0"),
    ):
        if not holds:
            raise ValueError(fault)
    r_a_ohm = r_c_ohm * (float_v / REFERENCE_V - 1)  # (7)
    sense_v = SENSE_FRACTION * REFERENCE_V
    r_d_ohm = r_a_ohm / (overcharge_v / sense_v - 1 - r_a_ohm / r_c_ohm)  # (5), (6) and (8)
    divider_a = float_v / (r_a_ohm + r_c_ohm)  # (9)
    return Resistors(
        r_sm_ohm=_CURRENT_LIMIT_V / bulk_a,  # (1)
        r_dd_ohm=(input_v - _BASE_EMITTER_V) / bulk_a * gains[0] * gains[1],  # (2)
        r_sh_ohm=_HOLDING_SENSE_V / holding_a,  # (3)
        r_e_ohm=(drop_v - _HOLDING_SENSE_V) / holding_a,  # (4)
        r_a_ohm=r_a_ohm,
        r_c_ohm=r_c_ohm,
        r_d_ohm=r_d_ohm,
        r_b_ohm=float_v / divider_a,  # (10)
        divider_current_a=divider_a,
        full_reference_v=overcharge_v / SENSE_FRACTION,
    )
