"""The stories that the demo tells. A steps only does things to the plant: it decides nothing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jarwatch_schemas.messages import Power, Stage, State, Supply
from jarwatch_schemas.profile import HOUR_S
from jarwatch_simulator.demo.cabinets import PLANS, DemoCabinet, DemoUps, ups_fleet

States = Mapping[str, State]


class Step(NamedTuple):
    caption: str
    speed: float
    """Battery seconds to a second of the wall clock."""
    longest_s: float
    """In battery time. It also moves a steps on that its audience has meddled with."""
    until: Callable[[States], bool] = lambda states: False


class ScenarioRun(NamedTuple):
    cabinets: Sequence[DemoCabinet]
    steps: Iterator[Step]
    """Resumed as each act ends, which is when it may touch the cabinets."""


class Scenario(NamedTuple):
    summary: str
    build: Callable[[int], ScenarioRun]
    """Takes the number of cabinets."""
    cabinets: int = len(PLANS)


def _on_ups_fleet(
    steps: Callable[[Sequence[DemoUps]], Iterator[Step]],
) -> Callable[[int], ScenarioRun]:
    def build(cabinets: int) -> ScenarioRun:
        fleet = ups_fleet(cabinets)
        return ScenarioRun(fleet, steps(fleet))

    return build


def _alarmed(cabinet: str, code: str) -> Callable[[States], bool]:
    return lambda states: any(alarm.code == code for alarm in states[cabinet].alarms)


def _supply_is(cabinet: str, *supplies: Supply) -> Callable[[States], bool]:
    """Mains coming back by another hand ends the wait too."""
    return lambda states: states[cabinet].supply in supplies or states[cabinet].power is Power.MAINS


def _all_float(states: States) -> bool:
    return all(state.stage is Stage.FLOAT for state in states.values())


def _set_mains(fleet: Sequence[DemoCabinet], mains: bool) -> None:
    for cabinet in fleet:
        cabinet.set_mains(mains)


def _on_float() -> Step:
    return Step("Every battery floats on mains.", 40, 90)


def _recharge(fleet: Sequence[DemoCabinet]) -> Iterator[Step]:
    _set_mains(fleet, True)
    yield Step("Mains is back. The recharge begins, at a constant current.", 30, 180)
    yield Step("Over-charge, until each current tapers; then float.", 240, 12 * HOUR_S, _all_float)


def _weak_jar(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    name, jar = fleet[0].name, 7
    fleet[0].weaken("a", jar)
    yield _on_float()._replace(caption="Every battery floats on mains. One jar is secretly weak.")
    _set_mains(fleet, False)
    yield Step("Mains has failed. The batteries carry their loads.", 20, 30)
    yield Step(
        f"On battery. Watch jar {jar} of {name} fall away from the others.",
        100,
        HOUR_S,
        _supply_is(name, Supply.SHUTTING_DOWN, Supply.DISCONNECTED),
    )
    yield Step(
        f"The hosts of {name} are told to stop, while there is still time.",
        35,
        600,
        _supply_is(name, Supply.DISCONNECTED),
    )
    others = " The others ride it out." if len(fleet) > 1 else ""
    yield Step(f"{name} is disconnected before its weak jar is harmed.{others}", 20, 60)
    yield from _recharge(fleet)


def _quiet(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    yield _on_float()


def _heat(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    name, jar = fleet[0].name, 4
    yield _on_float()
    fleet[0].overheat("a", jar)
    caption = f"Jar {jar} of {name} heats up, and the float voltage is lowered to suit."
    yield Step(caption, 12, 600, _alarmed(name, "jar_hot"))
    yield Step("It is too hot to charge. The charger rests, and the load stays on.", 12, 150)
    fleet[0].repair("a", jar)
    yield Step("The jar cools. A latched alarm stays until it is acknowledged.", 12, 180)


def _loose_sense_wire(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    name, jar = fleet[0].name, 4
    yield _on_float()
    _set_mains(fleet, False)
    yield Step("Mains has failed. The batteries carry their loads.", 20, 80)
    fleet[0].loosen_sense_wire("a", jar, 2.5)
    yield Step(f"A loose lead makes jar {jar} of {name} read flat. Nothing trips.", 20, 240)
    fleet[0].repair("a", jar)
    yield Step("The lead is tightened.", 20, 60)
    yield from _recharge(fleet)


SCENARIOS: Mapping[str, Scenario] = {
    "outage": Scenario("a weak jar ends one cabinet's discharge", _on_ups_fleet(_weak_jar)),
    "quiet": Scenario("all is well until you press a button", _on_ups_fleet(_quiet)),
    "heat": Scenario("a hot jar stops its cabinet's charge", _on_ups_fleet(_heat)),
    "loose-lead": Scenario("a false reading drops no load", _on_ups_fleet(_loose_sense_wire)),
}
