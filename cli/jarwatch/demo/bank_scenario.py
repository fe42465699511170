"""The demo's `bank` scenario: the published switching test, then a battery that runs down."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jarwatch_edge.agent import EdgeAgent
from jarwatch_schemas.messages import BankRole
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import Site
from jarwatch_simulator.demo.scenarios import Scenario, ScenarioRun, States, Step
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.switched_bank import published_bank
from jarwatch_simulator.switched_bank.plant import BankPlant

_FINE_S, _COARSE_S = 2.5, 60.0
_SETTLES_S = 10.0
_OVERHEATED_C = 52.0


class DemoBank:
    """Implements `DemoCabinet`. Each battery is a string of one jar."""

    plant: BankPlant

    def __init__(self, number: int) -> None:
        self.name = f"bank{number}"
        self.batteries = published_bank.PROFILES
        self.settings: dict[str, Any] = {
            "description": "Switched bank",
            **published_bank.cabinet_table(),
        }
        self._seed = number
        self._settled_s = _SETTLES_S

    def agent(self, site: Site) -> EdgeAgent:
        spec = site.cabinet(self.name)
        assert spec.bank is not None
        self.plant = BankPlant(spec.bank, seed=self._seed)
        published_bank.set_up_switching_test(self.plant)
        return EdgeAgent(
            site, self.name, EmulatedHardware(spec, self.plant.terminals, seed=self._seed).board()
        )

    def advance(self, dt_s: float) -> None:
        self.plant.step(dt_s)

    def max_frame_gap_s(self) -> float:
        return _FINE_S if self.plant.time_s < self._settled_s else _COARSE_S

    def set_mains(self, mains: bool) -> None:
        self.plant.mains = mains

    def weaken(self, string: str, jar: int) -> None:
        weak = self.plant.jars[int(string)]
        weak.capacity_factor, weak.resistance_factor = 0.3, 1.8

    def overheat(self, string: str, jar: int) -> None:
        self.plant.held_c[int(string)] = _OVERHEATED_C
        self._settled_s = self.plant.time_s + _SETTLES_S

    def repair(self, string: str, jar: int) -> None:
        repaired = self.plant.jars[int(string)]
        repaired.capacity_factor = repaired.resistance_factor = 1.0
        repaired.shorted_cells, repaired.temperature_c = 0, self.plant.ambient_c
        self.plant.held_c.pop(int(string), None)


def _has(role: BankRole, *batteries: int) -> Callable[[States], bool]:
    return lambda states: all((states["bank1"].bank or {}).get(b) == role for b in batteries)


def _steps(banks: Sequence[DemoBank]) -> Iterator[Step]:
    yield Step("The edge connects every healthy battery, and the load is measured.", 10, 10)
    yield Step("On load: 10, 6, and 5+4 in series. Charging: 1, 8. Isolated: 2, 7, 9.", 10, 40)
    caption = "The batteries on load discharge, until the charged ones are stronger."
    yield Step(caption, 480, 3 * HOUR_S, _has("load", 8))
    yield Step("A discharged battery is now charging. The load was not interrupted.", 10, 60)
    for bank in banks:
        bank.plant.load_a = published_bank.LOAD_A / 10
    yield Step("The load falls. After it has stayed low, fewer batteries supply it.", 100, 600)


def _build(cabinets: int) -> ScenarioRun:
    banks = [DemoBank(number) for number in range(1, cabinets + 1)]
    return ScenarioRun(banks, _steps(banks))


SCENARIO = Scenario("a switched bank replaces a discharged battery", _build, cabinets=1)
