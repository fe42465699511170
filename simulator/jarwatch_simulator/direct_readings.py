"""Readings taken straight from the terminals, for simulations that need no chips."""

from random import Random

from jarwatch_edge.ports import Scan
from jarwatch_schemas.messages import StringFrame
from jarwatch_schemas.profile import Profile
from jarwatch_simulator.terminals import Terminals

# One standard deviation, about what a 16-bit converter and a shunt sized for 2 C give.
_NOISE_V_PER_CELL = 0.0003
_NOISE_RATE_C = 0.0001
_NOISE_C = 0.03


def read_terminals(terminals: Terminals, profile: Profile, noise: Random | None) -> Scan:
    """One scan; exact without `noise`."""

    def read(value: float, deviation: float) -> float:
        return noise.gauss(value, deviation) if noise else value

    noise_v = _NOISE_V_PER_CELL * profile.cells
    strings = [
        StringFrame(
            id=name,
            current_a=read(string.current_a, _NOISE_RATE_C * profile.capacity_ah),
            voltage_v=read(string.across_v, noise_v * len(string.jar_v) ** 0.5),
            jar_v=[read(jar_v, noise_v) for jar_v in string.jar_v],
            jar_c=[None if jar_c is None else read(jar_c, _NOISE_C) for jar_c in string.jar_c],
        )
        for name, string in terminals.strings.items()
    ]
    return Scan(strings, read(terminals.ambient_c, _NOISE_C), terminals.mains, {})
