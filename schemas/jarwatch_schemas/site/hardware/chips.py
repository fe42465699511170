"""The chips that jarwatch can drive, with the datasheet limits that a site file is checked against.

A part named here has a driver in `jarwatch_edge.hardware.drivers` and an emulator in
`jarwatch_simulator.chips`, both in modules of the same name.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum


class ChipRole(Enum):
    CONVERTER = "a converter"
    THERMOMETER = "a thermometer"
    MUX = "a bus switch"
    EXPANDER = "a port expander"


@dataclass(frozen=True)
class Input:
    """One input of an analogue-to-digital converter: a pin, or a pair of pins."""

    ranges: Mapping[float, float]
    """Each full-scale voltage, and the typical input resistance there in kΩ."""
    steps: int
    """Codes from zero to full scale."""
    grounded: bool = True
    """Whether it can measure against the chip's ground."""
    signed: bool = False
    """Whether it can measure between two pins, either way round."""
    common_mode_v: float | None = None
    """How far above ground its pins may be, where that is more than the chip's supply."""


@dataclass(frozen=True)
class Part:
    """One type of chip."""

    role: ChipRole
    addresses: range
    inputs: Mapping[str, Input] = field(default_factory=dict)
    pins: tuple[str, ...] = ()
    """A bus switch's channels, or an expander's pins in the order of its register bits."""
    output_only: tuple[str, ...] = ()
    captures_ripple: bool = False


# TI SBAS444: the common-mode and the differential input resistance at each range, in kΩ.
_ADS_KOHM = {
    0.256: (100e3, 710.0),
    0.512: (100e3, 710.0),
    1.024: (3e3, 2.4e3),
    2.048: (6e3, 4.9e3),
    4.096: (6e3, 15e3),
    6.144: (10e3, 22e3),
}


def _ads1x15(steps: int) -> Part:
    single = Input({v: a * b / (a + b) for v, (a, b) in _ADS_KOHM.items()}, steps)
    pair = Input({v: b for v, (_, b) in _ADS_KOHM.items()}, steps, grounded=False, signed=True)
    inputs = {f"A{pin}": single for pin in range(4)}
    inputs |= dict.fromkeys(("A0-A1", "A0-A3", "A1-A3", "A2-A3"), pair)
    return Part(ChipRole.CONVERTER, range(0x48, 0x4C), inputs, captures_ripple=True)


def _ina(shunt_v: float, bus_v: float, limit_v: float, bus_kohm: float, steps: int) -> Part:
    shunt = Input({shunt_v: 92.0}, steps, grounded=False, signed=True, common_mode_v=limit_v)
    bus = Input({bus_v: bus_kohm}, steps, common_mode_v=limit_v)
    return Part(ChipRole.CONVERTER, range(0x40, 0x50), {"shunt": shunt, "bus": bus})


_MCP3424 = Input({2.048 / gain: 2250.0 / gain for gain in (8, 4, 2, 1)}, 2**15, signed=True)

PARTS: Mapping[str, Part] = {
    "ads1115": _ads1x15(2**15),
    "ads1015": _ads1x15(2**11),
    "mcp3424": Part(
        ChipRole.CONVERTER, range(0x68, 0x70), {f"CH{n}": _MCP3424 for n in (1, 2, 3, 4)}
    ),
    "ina226": _ina(0.08192, 40.96, 36.0, 830.0, 2**15),
    "ina228": _ina(0.16384, 102.4, 85.0, 1000.0, 2**19),
    "tmp117": Part(ChipRole.THERMOMETER, range(0x48, 0x4C)),
    "tca9548a": Part(ChipRole.MUX, range(0x70, 0x78), pins=tuple("01234567")),
    "mcp23017": Part(
        ChipRole.EXPANDER,
        range(0x20, 0x28),
        pins=tuple(f"{port}{bit}" for port in "AB" for bit in range(8)),
        output_only=("A7", "B7"),
    ),
}
