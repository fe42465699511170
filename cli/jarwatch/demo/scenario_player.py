"""Play a demo scenario: advance simulated time, and make each cabinet take its frames."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from jarwatch.loopback import Lockstep
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.console.demo import DemoAction, Narration
from jarwatch_controller.service.controller import Controller
from jarwatch_edge.agent import EdgeAgent
from jarwatch_protection.thresholds import CHARGER_RETURNS_S
from jarwatch_schemas.messages import Power, Stage, State, Supply
from jarwatch_simulator.demo.cabinets import DemoCabinet
from jarwatch_simulator.demo.scenarios import ScenarioRun, States, Step

_TICK_S = 0.125
_REFRESH_S = (0.25, 3.0)
"""The shortest and longest real time between the frames of an idle cabinet."""
_REFRESHES_PER_S = 50.0
_AT_ONCE = 6
"""How many agents may scan at once. They share one interpreter, so more would miss their timeouts.
"""
_TESTING_GAP_S = CHARGER_RETURNS_S / 2
"""The longest gap between frames in a battery test. With more, the controller would mistake the
test for an outage.
"""
_DISCHARGING_SPEED, _CHARGING_SPEED, _IDLE_SPEED = 60.0, 240.0, 10.0
_INTERACTIVE = Step(
    "The scenario has ended. Send a command, or use the console's buttons.", _IDLE_SPEED, math.inf
)
_CHARGING = (Stage.TRICKLE, Stage.BULK, Stage.OVERCHARGE, Stage.EQUALIZE)


@dataclass
class _SimulatedCabinet:
    """One cabinet's simulated battery, its state in the controller, and its last frame's time."""

    simulation: DemoCabinet
    cabinet: Cabinet
    frame: Callable[[float, datetime], Awaitable[object]]
    last_frame_s: float = 0.0
    last_frame_wall_s: float = -math.inf

    async def catch_up(self, clock_s: float) -> None:
        while self.cabinet.state.testing and clock_s - self.last_frame_s > _TESTING_GAP_S:
            await self._frame_at(self.last_frame_s + _TESTING_GAP_S)
        await self._frame_at(clock_s)

    async def _frame_at(self, time_s: float) -> None:
        self.simulation.advance(time_s - self.last_frame_s)
        self.last_frame_s, self.last_frame_wall_s = time_s, time.monotonic()
        await self.frame(time_s, datetime.now(UTC))


class ScenarioPlayer:
    """Owns the demo's simulated clock, its speed, and the current step of the scenario.

    It also applies the actions of the console's demo buttons. A given `speed` replaces the speed of
    every step. A computer that is too slow for the speed plays more slowly.
    """

    def __init__(self, scenario_run: ScenarioRun, speed: float | None) -> None:
        self.on_step: Callable[[], None] = lambda: None
        self._scenario_run = scenario_run
        self._fixed_speed = speed
        self._simulated: dict[str, _SimulatedCabinet] = {}
        self._lock = asyncio.Lock()
        self._step = Step("Starting the edge agents.", speed or 1.0, 0.0)
        self._clock_s = self._step_ends_s = 0.0
        self._speed = self._step.speed
        self._speed_achieved = 1.0

    @property
    def narration(self) -> Narration:
        speed = self._speed * (self._speed_achieved if self._speed_achieved < 0.75 else 1.0)
        return Narration(self._step.caption, float(f"{speed:.2g}"), self._clock_s)

    async def perform(self, stunt: DemoAction) -> None:
        """The argument has the name that the public `Demo` interface gives it."""
        async with self._lock:
            simulated = [s for name, s in self._simulated.items() if stunt.cabinet in (None, name)]
            await self._take_frames(simulated)
            for each in simulated:
                _apply_action(stunt, each.simulation)

    async def run(
        self, controller: Controller, lockstep: Lockstep, agents: Sequence[EdgeAgent]
    ) -> None:
        for simulation, agent in zip(self._scenario_run.cabinets, agents, strict=True):
            cabinet = controller.cabinets[simulation.name]
            self._simulated[simulation.name] = _SimulatedCabinet(
                simulation, cabinet, partial(lockstep.step, agent)
            )
        due_s = time.monotonic()
        while True:
            began_s = time.monotonic()
            async with self._lock:
                states = {name: cabinet.state for name, cabinet in controller.cabinets.items()}
                await self._advance_scenario(states)
                self._speed = self._fixed_speed or self._choose_speed(states)
                allowed_s = await self._tick() / self._speed
            # Catch up on at most 1 s of delay, so that a slow period is not followed by a fast one.
            due_s = max(due_s + allowed_s, time.monotonic() - 1.0)
            await asyncio.sleep(due_s - time.monotonic())
            spent_s = time.monotonic() - began_s
            self._speed_achieved += (allowed_s - self._speed_achieved * spent_s) / (spent_s + 2.0)

    async def _advance_scenario(self, states: States) -> None:
        if self._clock_s >= self._step_ends_s or self._step.until(states):
            # Bring every cabinet up to now first. Otherwise the next step's changes would apply
            # from the time of its last frame.
            await self._take_frames(list(self._simulated.values()))
            self._step = next(self._scenario_run.steps, _INTERACTIVE)
            self._step_ends_s = self._clock_s + self._step.longest_s
            self._speed = self._fixed_speed or self._step.speed
            self.on_step()

    def _choose_speed(self, states: States) -> float:
        """The current step's speed, unless the user started a discharge or a charge."""
        speed = self._step.speed
        if any(map(_is_discharging, states.values())):
            unscripted = self._step is _INTERACTIVE or speed >= _CHARGING_SPEED
            return _DISCHARGING_SPEED if unscripted else speed
        if self._step is _INTERACTIVE and any(
            state.stage in _CHARGING for state in states.values()
        ):
            return _CHARGING_SPEED
        return speed

    async def _tick(self) -> float:
        """Advance the clock, take the frames that are due, and return the seconds added."""
        simulated = self._simulated.values()
        gaps_s = [each.simulation.max_frame_gap_s() for each in simulated]
        dt_s = min(self._speed * _TICK_S, *gaps_s)
        self._clock_s += dt_s
        least_s, most_s = _REFRESH_S
        refresh_s = max(least_s, min(1 / self._speed, 1.0), len(simulated) / _REFRESHES_PER_S)
        shown_before_s = time.monotonic() - min(refresh_s, most_s) + _TICK_S / 2
        await self._take_frames(
            [
                each
                for each, gap_s in zip(simulated, gaps_s, strict=True)
                if self._clock_s + dt_s - each.last_frame_s > gap_s
                or each.last_frame_wall_s <= shown_before_s
            ]
        )
        return dt_s

    async def _take_frames(self, simulated: Sequence[_SimulatedCabinet]) -> None:
        waiting = (
            s for s in simulated if s.last_frame_s < self._clock_s or s.last_frame_wall_s < 0
        )

        async def work() -> None:
            for each in waiting:
                await each.catch_up(self._clock_s)

        await asyncio.gather(*(work() for _ in simulated[:_AT_ONCE]))


def _is_discharging(state: State) -> bool:
    return state.testing or (state.power is Power.BATTERY and state.supply != Supply.DISCONNECTED)


def _apply_action(demo: DemoAction, simulation: DemoCabinet) -> None:
    if demo.string is None or demo.jar is None:
        simulation.set_mains(demo.action == "restore_mains")
        return
    faults = {"weaken_jar": simulation.weaken, "overheat_jar": simulation.overheat}
    faults.get(demo.action, simulation.repair)(demo.string, demo.jar)
