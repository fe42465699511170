"""A valid wiring for any cabinet, for the demo, for replay and for tests."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.hardware.channels import FULL_SCALE_V_PER_CELL
from jarwatch_schemas.site.hardware.chips import PARTS

Table = dict[str, Any]

_INPUTS = 4
_CELLS_A_GROUP = 24
"""Keeps a step of the top tap near 2 mV."""
_BOTTOM_KOHM = 10.0
_E24 = (10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30,
        33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91)  # fmt: skip
_TAP_V = 2.0
"""What an input sees at full scale: just inside the ±2.048 V range."""
_MONITOR_V = 80.0
_DIVIDED_V = 10.0
"""A string too high for the monitor is divided this far, which keeps the divider cool."""
_SHUNT_MV = 75.0
"""At the largest current. The monitor reads to twice that."""


def reference_wiring(
    strings: Mapping[str, int],
    profile: Profile,
    *,
    max_current_a: float,
    mains: bool = True,
    probes: bool = True,
    ambient: bool = True,
    ripple: bool = False,
    test_load: bool = False,
) -> Table:
    """A `hardware` table, as plain data. `max_current_a` is for one string.

    Its chips are named `taps1`…, `meter1`…, `probes1`…, `ripple1`…, `mux1`… and `relays`.
    """
    chips = _Chips(isolated=max(strings.values()) * profile.cells > _CELLS_A_GROUP)
    table: Table = {"chips": chips.table, "strings": {}}
    for name, jars in strings.items():
        wired = {"taps": _taps(chips, jars, profile.cells)}
        table["strings"][name] = wired | _meter(chips, jars * profile.cells, max_current_a)
        if probes:
            table["strings"][name]["probes"] = [chips.probe_input() for _ in range(jars)]
        if ripple:
            table["strings"][name] |= _ripple(chips, jars * profile.cells, profile.capacity_ah)
    if ambient:
        table["ambient"] = chips.probe_input()
    if ambient or probes:
        table["ntc"] = {"supply": chips.probe_input()}
    chips.assign_addresses()

    chips.table["relays"] = {"type": "mcp23017", "address": 0x20}
    table["shutdown"] = {"pin": "relays.A0", "active": "high"}
    table["disconnect"] = {"pin": "relays.A1", "active": "high"}
    if test_load:
        table["test_load"] = {"pin": "relays.A2", "active": "high"}
    if mains:
        table["mains"] = {"pin": "relays.B0", "active": "low"}
    return table


class _Chips:
    def __init__(self, *, isolated: bool) -> None:
        self.isolated = isolated
        """Whether the battery is above 48 V, so that nothing on it may share the Pi's ground."""
        self.table: dict[str, Table] = {}
        self._counts: dict[str, int] = {}
        self._probe_inputs: list[str] = []

    def add(self, stem: str, part: str, *, isolated: bool = False) -> str:
        self._counts[stem] = self._counts.get(stem, 0) + 1
        name = f"{stem}{self._counts[stem]}"
        self.table[name] = {"type": part, "address": 0} | ({"isolated": True} if isolated else {})
        return name

    def probe_input(self) -> str:
        if not self._probe_inputs:
            chip = self.add("probes", "ads1115")
            self._probe_inputs = [f"{chip}.A{pin}" for pin in range(_INPUTS)]
        return self._probe_inputs.pop(0)

    def assign_addresses(self) -> None:
        """Chips of a kind go on the main bus while their addresses last, else behind switches."""
        for part, addresses in (("ads1115", range(0x48, 0x4C)), ("ina228", range(0x40, 0x48))):
            chips = [chip for chip in self.table.values() if chip["type"] == part]
            places = list(product(range(len(PARTS["tca9548a"].addresses)), range(8), addresses))
            if len(chips) > len(places):
                raise ValueError(f"one bus holds {len(places)} of the {part}, not {len(chips)}")
            for chip, (mux, channel, address) in zip(chips, places, strict=False):
                chip["address"] = address
                if len(chips) > len(addresses):
                    self.table[f"mux{mux + 1}"] = {"type": "tca9548a", "address": 0x70 + mux}
                    chip["behind"] = f"mux{mux + 1}.{channel}"


def _top_kohm(cells: int, input_v: float) -> float:
    """The smallest resistor that can be bought, and keeps the input under `input_v`."""
    least_kohm = _BOTTOM_KOHM * (cells * FULL_SCALE_V_PER_CELL / input_v - 1)
    stocked_kohm = (step * 10.0**decade for decade in range(5) for step in _E24)
    return next(kohm for kohm in stocked_kohm if kohm >= least_kohm)


def _taps(chips: _Chips, jars: int, cells: int) -> list[Table]:
    size = max(1, min(_INPUTS, _CELLS_A_GROUP // cells))
    groups = []
    for below in range(0, jars, size):
        chip = chips.add("taps", "ads1115", isolated=chips.isolated or below > 0)
        taps = range(min(size, jars - below))
        groups.append(
            {
                "first_jar": below + 1,
                "inputs": [f"{chip}.A{tap}" for tap in taps],
                "top_kohm": [_top_kohm((tap + 1) * cells, _TAP_V) for tap in taps],
                "bottom_kohm": _BOTTOM_KOHM,
            }
        )
    return groups


def _meter(chips: _Chips, cells: int, max_a: float) -> Table:
    chip = chips.add("meter", "ina228", isolated=chips.isolated)
    voltage: Table = {"input": f"{chip}.bus"}
    if cells * FULL_SCALE_V_PER_CELL > _MONITOR_V:
        voltage |= {"top_kohm": _top_kohm(cells, _DIVIDED_V), "bottom_kohm": _BOTTOM_KOHM}
    shunt_mohm = min(float(f"{_SHUNT_MV / max_a:.3g}"), 1000.0)
    current = {"input": f"{chip}.shunt", "shunt_mohm": shunt_mohm, "max_a": max_a}
    return {"voltage": voltage, "current": current}


def _ripple(chips: _Chips, cells: int, capacity_ah: float) -> Table:
    """1 V at an input is 0.1 V a cell or 1 C: about ten and twenty times the usual limits."""
    chip = chips.add("ripple", "ads1115", isolated=chips.isolated)
    return {
        "ripple_voltage": {"input": f"{chip}.A0-A3", "mv_per_v": round(1e4 / cells, 3)},
        "ripple_current": {"input": f"{chip}.A1-A3", "mv_per_a": round(1e3 / capacity_ah, 3)},
    }
