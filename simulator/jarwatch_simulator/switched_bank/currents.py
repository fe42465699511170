"""The current in each battery of a bank: on the rails behind its diode, or on a charger."""

from collections.abc import Mapping, Sequence

import numpy as np

from jarwatch_simulator.jar import Jar
from jarwatch_simulator.switched_bank.netlist import Contact

DIODE_V = 0.05
_PATH_OHM = 0.06
"""Two contacts, the diode, the shunt and the cables."""
_LEAK_S = 1e-7
"""Gives a voltage to a rail that nothing feeds."""
_SETTLED_A = 1e-4
_MOST_ROUNDS = 60


def on_rails(
    contacts: Sequence[Contact], jars: Mapping[int, Jar], load_v: int, load_ohm: float
) -> tuple[dict[int, float], float]:
    """Each battery's current and the load's voltage, by Newton's method on the rails' voltages."""
    spans = {c.battery: (c.rail_v, c.rail_v + c.rated_v) for c in contacts if c.rail_v is not None}
    rails = sorted({0, load_v, *(rail for span in spans.values() for rail in span)})
    index = {rail: place for place, rail in enumerate(rails)}
    given_a, conducting = dict.fromkeys(spans, 0.0), set(spans)
    rail_v = np.zeros(len(rails))
    for _ in range(_MOST_ROUNDS):
        siemens, injected_a = _LEAK_S * np.eye(len(rails)), np.zeros(len(rails))
        siemens[index[load_v], index[load_v]] += 1 / load_ohm
        sources = {}
        for battery, (low, high) in spans.items():
            voltage_v, ohm = jars[battery].curve(-given_a[battery])
            emf_v, g = voltage_v + ohm * given_a[battery] - DIODE_V, 1 / (ohm + _PATH_OHM)
            sources[battery] = emf_v, g
            if battery in conducting:
                across = np.zeros(len(rails))
                across[index[low]], across[index[high]] = -1.0, 1.0
                siemens += g * np.outer(across, across)
                injected_a += g * emf_v * across
        rail_v[1:] = np.linalg.solve(siemens[1:, 1:], injected_a[1:])
        pushed_a = {
            battery: float(g * (emf_v - rail_v[index[high]] + rail_v[index[low]]))
            for (battery, (low, high)), (emf_v, g) in zip(
                spans.items(), sources.values(), strict=True
            )
        }
        before_a, was = given_a, conducting
        conducting = {battery for battery in spans if pushed_a[battery] > 0}
        given_a = {b: pushed_a[b] if b in conducting & was else 0.0 for b in spans}
        if conducting == was and all(abs(given_a[b] - before_a[b]) < _SETTLED_A for b in spans):
            break
    return {battery: -a for battery, a in given_a.items()}, float(rail_v[index[load_v]])


def on_charger(jar: Jar, limit_v: float, limit_a: float) -> float:
    """A constant current up to a constant voltage."""
    low_a, high_a = 0.0, limit_a
    if jar.curve(high_a)[0] <= limit_v:
        return high_a
    while high_a - low_a > _SETTLED_A:
        middle_a = (low_a + high_a) / 2
        low_a, high_a = (
            (low_a, middle_a) if jar.curve(middle_a)[0] > limit_v else (middle_a, high_a)
        )
    return low_a
