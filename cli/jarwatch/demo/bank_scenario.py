"""The demo's `bank` scenario: the published switching test, then a battery that runs down."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jarwatch_edge.agent import EdgeAgent
from jarwatch_schemas.messages import BankRole
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import Site
from jarwatch_simulator.bank import paper
from jarwatch_simulator.bank.plant import BankPlant
from jarwatch_simulator.rig import Rig
from jarwatch_simulator.scenarios import Act, Production, Scenario, States

_FINE_S, _COARSE_S = 2.5, 60.0
_SETTLES_S = 10.0
_OVERHEATED_C = 52.0


class BankExhibit:
    """Implements `Exhibit`. Each battery is a string of one jar."""

    plant: BankPlant

    def __init__(self, number: int) -> None:
        self.name = f"bank{number}"
        self.batteries = paper.PROFILES
        self.settings: dict[str, Any] = {"description": "Switched bank", **paper.cabinet_table()}
        self._seed = number
        self._settled_s = _SETTLES_S

    def agent(self, site: Site) -> EdgeAgent:
        spec = site.cabinet(self.name)
        assert spec.bank is not None
        self.plant = BankPlant(spec.bank, seed=self._seed)
        paper.set_up_switching_test(self.plant)
        return EdgeAgent(site, self.name, Rig(spec, self.plant.terminals, seed=self._seed).board())

    def advance(self, dt_s: float) -> None:
        self.plant.step(dt_s)

    def longest_stride_s(self) -> float:
        return _FINE_S if self.plant.time_s < self._settled_s else _COARSE_S

    def set_mains(self, mains: bool) -> None:
        self.plant.mains = mains

    def weaken(self, string: str, jar: int) -> None:
        weak = self.plant.jars[int(string)]
        weak.capacity_factor, weak.resistance_factor = 0.3, 1.8

    def overheat(self, string: str, jar: int) -> None:
        self.plant.held_c[int(string)] = _OVERHEATED_C
        self._settled_s = self.plant.time_s + _SETTLES_S

    def mend(self, string: str, jar: int) -> None:
        mended = self.plant.jars[int(string)]
        mended.capacity_factor = mended.resistance_factor = 1.0
        mended.shorted_cells, mended.temperature_c = 0, self.plant.ambient_c
        self.plant.held_c.pop(int(string), None)


def _has(role: BankRole, *batteries: int) -> Callable[[States], bool]:
    return lambda states: all((states["bank1"].bank or {}).get(b) == role for b in batteries)


def _steps(banks: Sequence[BankExhibit]) -> Iterator[Act]:
    yield Act("The edge connects every healthy battery, and the load is measured.", 10, 10)
    yield Act("On load: 10, 6, and 5+4 in series. Charging: 1, 8. Isolated: 2, 7, 9.", 10, 40)
    caption = "The batteries on load discharge, until the charged ones are stronger."
    yield Act(caption, 480, 3 * HOUR_S, _has("load", 8))
    yield Act("A discharged battery is now charging. The load was not interrupted.", 10, 60)
    for bank in banks:
        bank.plant.load_a = paper.LOAD_A / 10
    yield Act("The load falls. After it has stayed low, fewer batteries supply it.", 100, 600)


def _produce(cabinets: int) -> Production:
    banks = [BankExhibit(number) for number in range(1, cabinets + 1)]
    return Production(banks, _steps(banks))


SCENARIO = Scenario("a switched bank replaces a discharged battery", _produce, cabinets=1)
