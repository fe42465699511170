"""The demo's scenarios. They change only the simulated cabinets; jarwatch makes every decision."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jarwatch_schemas.messages import Power, Stage, State, Supply
from jarwatch_schemas.profile import HOUR_S
from jarwatch_simulator.demo.cabinets import PLANS, DemoCabinet, DemoUps, ups_fleet

States = Mapping[str, State]


class Step(NamedTuple):
    """One part of a scenario. It ends when `until` is true, or after `longest_s`."""

    caption: str
    speed: float
    """Battery seconds to a second of the wall clock."""
    longest_s: float
    """In battery time. It ends the step even if a user's action keeps `until` from coming true."""
    until: Callable[[States], bool] = lambda states: False


class ScenarioRun(NamedTuple):
    """The cabinets of one run of a scenario, and its remaining steps."""

    cabinets: Sequence[DemoCabinet]
    steps: Iterator[Step]
    """A generator that resumes when a step ends. Only then does it change the cabinets."""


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
    """The wait also ends if a user restores mains."""
    return lambda states: states[cabinet].supply in supplies or states[cabinet].power is Power.MAINS


def _all_float(states: States) -> bool:
    return all(state.stage is Stage.FLOAT for state in states.values())


def _set_mains(fleet: Sequence[DemoCabinet], mains: bool) -> None:
    for cabinet in fleet:
        cabinet.set_mains(mains)


def _on_float() -> Step:
    return Step("Mains is present, and every battery is on float.", 48, 90)


def _recharge(fleet: Sequence[DemoCabinet]) -> Iterator[Step]:
    _set_mains(fleet, True)
    yield Step("Mains is back. The recharge begins, at a constant current.", 30, 180)
    yield Step(
        "Absorption: the voltage is held until the current is low. Then float.",
        240,
        12 * HOUR_S,
        _all_float,
    )


def _weak_jar(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    name, jar = fleet[0].name, 7
    fleet[0].weaken("a", jar)
    yield _on_float()._replace(
        caption="Every battery is on float. One jar is weak, but that does not show yet."
    )
    _set_mains(fleet, False)
    yield Step("Mains has failed. The batteries supply their loads.", 20, 30)
    yield Step(
        f"On battery. The voltage of jar {jar} of {name} falls faster than the others.",
        100,
        HOUR_S,
        _supply_is(name, Supply.SHUTTING_DOWN, Supply.DISCONNECTED),
    )
    yield Step(
        f"The servers of {name} are signalled to shut down, before the battery is empty.",
        35,
        600,
        _supply_is(name, Supply.DISCONNECTED),
    )
    others = " The other cabinets keep running." if len(fleet) > 1 else ""
    yield Step(f"{name} is disconnected before its weak jar is damaged.{others}", 20, 60)
    yield from _recharge(fleet)


def _quiet(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    yield _on_float()


def _heat(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    name, jar = fleet[0].name, 4
    yield _on_float()
    fleet[0].overheat("a", jar)
    caption = f"Jar {jar} of {name} heats up, and the float voltage is lowered for it."
    yield Step(caption, 12, 600, _alarmed(name, "jar_hot"))
    yield Step("The jar is too hot, so charging stops. The load stays on.", 12, 150)
    fleet[0].repair("a", jar)
    yield Step("The jar cools. A latched alarm stays until it is acknowledged.", 12, 180)


def _loose_sense_wire(fleet: Sequence[DemoUps]) -> Iterator[Step]:
    name, jar = fleet[0].name, 4
    yield _on_float()
    _set_mains(fleet, False)
    yield Step("Mains has failed. The batteries supply their loads.", 20, 80)
    fleet[0].loosen_sense_wire("a", jar, 2.5)
    yield Step(
        f"A loose sense wire makes jar {jar} of {name} read as empty. The load stays on.", 20, 240
    )
    fleet[0].repair("a", jar)
    yield Step("The sense wire is tightened.", 20, 60)
    yield from _recharge(fleet)


SCENARIOS: Mapping[str, Scenario] = {
    "outage": Scenario("a weak jar ends one cabinet's discharge", _on_ups_fleet(_weak_jar)),
    "quiet": Scenario("nothing fails until you press a button", _on_ups_fleet(_quiet)),
    "heat": Scenario("a hot jar stops its cabinet's charge", _on_ups_fleet(_heat)),
    "loose-lead": Scenario(
        "a loose sense wire does not disconnect the load", _on_ups_fleet(_loose_sense_wire)
    ),
}
