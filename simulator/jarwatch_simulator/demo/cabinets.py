"""The demo's cabinets. Each has a simulated battery, emulated chips, and faults to inject."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple, Protocol

from jarwatch_edge.agent import EdgeAgent
from jarwatch_protection.limits import clamp
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.model import Site
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.jar import Jar
from jarwatch_simulator.plant import Plant, SimulatedChargerPort
from jarwatch_simulator.reference_wiring import reference_wiring

TESTED_EVERY_DAYS, TEST_HOUR = 30, 3
_FINE_S, _DISCHARGING_S, _IDLE_S = 2.5, 15.0, 60.0
_SETTLES_S = 12.0
"""Resistance is measured on the frames that follow a change of load."""
_KNEE_V_PER_CELL = 1.80
_OVERHEATED_C = 52.0
_HEATING_C_PER_S = 0.25


class DemoCabinet(Protocol):
    """All that the demo needs of a simulated cabinet, of whatever kind."""

    @property
    def name(self) -> str: ...

    @property
    def batteries(self) -> Mapping[str, Profile]:
        """The profiles that its settings name."""

    @property
    def settings(self) -> Mapping[str, Any]:
        """Its table in the site file."""

    def agent(self, site: Site) -> EdgeAgent: ...

    def advance(self, dt_s: float) -> None: ...

    def max_frame_gap_s(self) -> float:
        """The longest battery time between frames that would now miss no event."""

    def set_mains(self, mains: bool) -> None: ...

    def weaken(self, string: str, jar: int) -> None: ...

    def overheat(self, string: str, jar: int) -> None: ...

    def repair(self, string: str, jar: int) -> None: ...


class CabinetPlan(NamedTuple):
    """The size and the load of a demo cabinet. `load_c` is a discharge rate in C."""

    description: str
    strings: Mapping[str, int]
    capacity_ah: float
    load_c: float
    ambient_c: float


PLANS = (
    CabinetPlan("Server room", {"a": 10}, 24, 1.25, 24.0),
    CabinetPlan("Data hall", {"a": 8, "b": 8}, 40, 0.7, 22.0),
    CabinetPlan("Core network", {"a": 4}, 100, 0.35, 23.0),
    CabinetPlan("Laboratory", {"a": 6}, 17, 0.8, 21.0),
    CabinetPlan("Storage array", {"a": 16}, 65, 0.6, 22.5),
    CabinetPlan("Security desk", {"a": 2}, 33, 0.45, 26.0),
)


class DemoUps:
    """Implements `DemoCabinet`. Owns one UPS cabinet's plant and the faults injected into it."""

    def __init__(self, number: int, plan: CabinetPlan) -> None:
        self.name = f"ups{number}"
        self.profile = profile = Profile(cells=6, capacity_ah=plan.capacity_ah)
        nominal_v = 2.0 * profile.cells * sum(plan.strings.values())
        load_w = plan.load_c * plan.capacity_ah * nominal_v
        self.new_plant = partial(
            Plant, profile, plan.strings, load_w=load_w, ambient_c=plan.ambient_c, seed=number
        )
        """Makes a copy of the plant as it was when new."""
        self.plant = self.new_plant()
        self.batteries = {f"{self.name}-jar": profile}
        self.settings = {
            "battery": f"{self.name}-jar",
            "description": plan.description,
            "strings": plan.strings,
            "charge_mode": "four_state",
            "shutdown_lead_s": 90,
            "load_w": load_w,
            "tests": {"every_days": TESTED_EVERY_DAYS, "hour": TEST_HOUR},
            "hardware": reference_wiring(plan.strings, profile, max_current_a=2 * plan.capacity_ah),
        }
        self._seed = number
        self._settled_s = 0.0
        self._target_c: dict[Jar, float] = {}
        self._wire_error_v: dict[tuple[str, int], float] = {}

    def agent(self, site: Site) -> EdgeAgent:
        board = EmulatedHardware(
            site.cabinet(self.name), self.plant.terminals, seed=self._seed
        ).board()
        return EdgeAgent(site, self.name, board, SimulatedChargerPort(self.plant.charger))

    def advance(self, dt_s: float) -> None:
        most_c = _HEATING_C_PER_S * dt_s
        for jar, target_c in list(self._target_c.items()):
            change_c = clamp(target_c - jar.temperature_c, -most_c, most_c)
            jar.temperature_c += change_c
            if abs(change_c) == most_c:
                self._settled_s = self.plant.time_s + dt_s + _FINE_S
            elif target_c != _OVERHEATED_C:
                del self._target_c[jar]
        self.plant.step(dt_s)
        for (string, below), error_v in self._wire_error_v.items():
            shown = self.plant.terminals.strings[string]
            shown.jar_v = list(shown.jar_v)
            shown.jar_v[below - 1] -= error_v
            shown.jar_v[below] += error_v

    def max_frame_gap_s(self) -> float:
        plant = self.plant
        if plant.time_s < self._settled_s or plant.hosts == "stopping":
            return _FINE_S
        if plant.charger.battery_a > -0.02 * self.profile.capacity_ah:
            return _IDLE_S
        lowest_v = min(min(string.jar_v) for string in plant.terminals.strings.values())
        return _FINE_S if lowest_v < _KNEE_V_PER_CELL * self.profile.cells else _DISCHARGING_S

    def set_mains(self, mains: bool) -> None:
        self.plant.mains = mains
        self._settled_s = self.plant.time_s + _SETTLES_S

    def weaken(self, string: str, jar: int) -> None:
        weak = self.plant.jar(string, jar)
        weak.capacity_factor, weak.resistance_factor = 0.55, 1.45

    def overheat(self, string: str, jar: int) -> None:
        self._target_c[self.plant.jar(string, jar)] = _OVERHEATED_C
        self._settled_s = self.plant.time_s + _FINE_S

    def repair(self, string: str, jar: int) -> None:
        repaired = self.plant.jar(string, jar)
        repaired.capacity_factor = repaired.resistance_factor = 1.0
        self._target_c[repaired] = self.plant.ambient_c
        self._wire_error_v.pop((string, jar), None)
        self._settled_s = self.plant.time_s + _FINE_S

    def loosen_sense_wire(self, string: str, below: int, error_v: float) -> None:
        """Make jar `below` read too low by `error_v`, and the next jar too high by as much."""
        self._wire_error_v[string, below] = error_v
        self._settled_s = self.plant.time_s + _SETTLES_S


def ups_fleet(cabinets: int) -> list[DemoUps]:
    """One cabinet for each plan. With more cabinets, the plans repeat with a number added."""
    fleet = []
    for index, plan in zip(range(cabinets), cycle(PLANS)):
        if lap := index // len(PLANS):
            plan = plan._replace(description=f"{plan.description} {lap + 1}")
        fleet.append(DemoUps(index + 1, plan))
    return fleet
