"""The bank of Arada and Magsino's power monitoring system, as it was in their switching test."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.switched_bank.plant import BankPlant

SIX, TWELVE = "bank-6v", "bank-12v"
PROFILES = {SIX: Profile(cells=3, capacity_ah=4), TWELVE: Profile(cells=6, capacity_ah=5)}
LOAD_A = 2.65
"""The paper does not give its current. This one takes three legs, as its load did."""

_RAILS_V = {number: [0, 6] if number <= 5 else [0] for number in range(1, 11)}
_SOC = {1: 0.5, 2: 0.8, 3: 0.45, 4: 0.58, 5: 0.62, 6: 0.52, 7: 0.5, 8: 0.47, 9: 0.5, 10: 0.6}
_HOT_C = {2: 48.0, 9: 51.0}
_SHORTED_CELLS = {7: 2, 9: 2}
_METER_ADDRESSES = (*range(0x40, 0x48), 0x4C, 0x4D)


def cabinet_table() -> dict[str, Any]:
    """Batteries 1 to 5 of 6 V and 6 to 10 of 12 V, for a 12 V load."""
    fitted = {
        number: {"battery": SIX if len(rails_v) > 1 else TWELVE, "rails_v": rails_v}
        for number, rails_v in _RAILS_V.items()
    }
    return {
        "battery": TWELVE,
        "bank": {"load_v": 12, "batteries": fitted},
        "hardware": wiring(_RAILS_V),
    }


def wiring(rails_v: Mapping[int, list[int]]) -> dict[str, Any]:
    """A `hardware` table for up to ten batteries of up to 12 V, each with these rails."""
    pins = (f"relays{n}.{port}{bit}" for n, port, bit in product((1, 2, 3), "AB", range(8)))
    inputs = (f"probes{n}.A{pin}" for n, pin in product((1, 2, 3), range(4)))
    table = {"mains": {"pin": next(pins), "active": "low"}, "relays_active": "high"}
    chips: dict[str, Any] = {}
    strings: dict[str, Any] = {}
    for (number, rails), address in zip(rails_v.items(), _METER_ADDRESSES, strict=False):
        meter = f"meter{number}"
        chips[meter] = {"type": "ina226", "address": address, "isolated": True}
        strings[str(number)] = {
            "taps": {"inputs": f"{meter}.bus", "top_kohm": 1, "bottom_kohm": 100},
            "current": {"input": f"{meter}.shunt", "shunt_mohm": 5, "max_a": 15},
            "probes": next(inputs),
            "relays": {name: next(pins) for name in (*(f"load{v}" for v in rails), "charge")},
        }
    used = {pin.partition(".")[0] for wired in strings.values() for pin in wired["relays"].values()}
    chips |= {
        name: {"type": "mcp23017", "address": 0x20 + n} for n, name in enumerate(sorted(used))
    }
    chips |= {f"probes{n + 1}": {"type": "ads1115", "address": 0x48 + n} for n in range(3)}
    ambient = {"ambient": next(inputs), "ntc": {"supply": next(inputs)}}
    return table | ambient | {"chips": chips, "strings": strings}


def set_up_switching_test(plant: BankPlant) -> None:
    """Battery 2 is hot, 7 is low and 9 is both. The rest rank 5, 4, 1, 3 and 10, 6, 8."""
    plant.load_a = LOAD_A
    plant.held_c |= _HOT_C
    for number, jar in plant.jars.items():
        jar.soc, jar.shorted_cells = _SOC[number], _SHORTED_CELLS.get(number, 0)
    plant.step(0.0)
