"""Keep battery time, turn the story's pages, and have each cabinet take frames as it needs them."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from jarwatch.loopback import Lockstep
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.console import Narration, Stunt
from jarwatch_controller.service import Controller
from jarwatch_edge.agent import EdgeAgent
from jarwatch_schemas.messages import Power, Stage, State, Supply
from jarwatch_schemas.protection.lowering import CHARGER_RETURNS_S
from jarwatch_simulator.exhibits import Exhibit
from jarwatch_simulator.scenarios import Act, Production, States

_TICK_S = 0.125
_REFRESH_S = (0.25, 3.0)
"""The least and most wall time between the frames of a cabinet with nothing going on."""
_REFRESHES_PER_S = 50.0
_AT_ONCE = 6
"""Agents that scan together share one interpreter, and many would miss their own time limits."""
_TESTING_STRIDE_S = CHARGER_RETURNS_S / 2
"""Across a longer gap between frames, the controller takes its own test for an outage."""
_DISCHARGING_SPEED, _CHARGING_SPEED, _AT_EASE_SPEED = 60.0, 240.0, 10.0
_EPILOGUE = Act(
    "Over to you: send a command, or use the console's buttons.", _AT_EASE_SPEED, math.inf
)
_CHARGING = (Stage.TRICKLE, Stage.BULK, Stage.OVERCHARGE, Stage.EQUALIZE)


@dataclass
class _Seat:
    exhibit: Exhibit
    cabinet: Cabinet
    frame: Callable[[float, datetime], Awaitable[object]]
    framed_s: float = 0.0
    framed_wall_s: float = -math.inf

    async def catch_up(self, clock_s: float) -> None:
        while self.cabinet.state.testing and clock_s - self.framed_s > _TESTING_STRIDE_S:
            await self._frame_at(self.framed_s + _TESTING_STRIDE_S)
        await self._frame_at(clock_s)

    async def _frame_at(self, time_s: float) -> None:
        self.exhibit.advance(time_s - self.framed_s)
        self.framed_s, self.framed_wall_s = time_s, time.monotonic()
        await self.frame(time_s, datetime.now(UTC))


class Director:
    """`speed` holds one pace throughout. A machine that cannot keep up plays slower."""

    def __init__(self, production: Production, speed: float | None) -> None:
        self.on_act: Callable[[], None] = lambda: None
        self._production = production
        self._fixed_speed = speed
        self._seats: dict[str, _Seat] = {}
        self._turn = asyncio.Lock()
        self._act = Act("Starting the edge agents.", speed or 1.0, 0.0)
        self._clock_s = self._act_ends_s = 0.0
        self._speed = self._act.speed
        self._keeping_up = 1.0

    @property
    def narration(self) -> Narration:
        speed = self._speed * (self._keeping_up if self._keeping_up < 0.75 else 1.0)
        return Narration(self._act.caption, float(f"{speed:.2g}"), self._clock_s)

    async def perform(self, stunt: Stunt) -> None:
        async with self._turn:
            seats = [s for name, s in self._seats.items() if stunt.cabinet in (None, name)]
            await self._take_frames(seats)
            for seat in seats:
                _do(stunt, seat.exhibit)

    async def run(
        self, controller: Controller, lockstep: Lockstep, agents: Sequence[EdgeAgent]
    ) -> None:
        for exhibit, agent in zip(self._production.exhibits, agents, strict=True):
            cabinet = controller.cabinets[exhibit.name]
            self._seats[exhibit.name] = _Seat(exhibit, cabinet, partial(lockstep.step, agent))
        due_s = time.monotonic()
        while True:
            began_s = time.monotonic()
            async with self._turn:
                states = {name: cabinet.state for name, cabinet in controller.cabinets.items()}
                await self._follow_story(states)
                self._speed = self._fixed_speed or self._pace(states)
                allowed_s = await self._tick() / self._speed
            # A moment's delay is made up, but a slow stretch is not repaid with a rush.
            due_s = max(due_s + allowed_s, time.monotonic() - 1.0)
            await asyncio.sleep(due_s - time.monotonic())
            spent_s = time.monotonic() - began_s
            self._keeping_up += (allowed_s - self._keeping_up * spent_s) / (spent_s + 2.0)

    async def _follow_story(self, states: States) -> None:
        if self._clock_s >= self._act_ends_s or self._act.until(states):
            # What the story does next must not be backdated to a cabinet's last frame.
            await self._take_frames(list(self._seats.values()))
            self._act = next(self._production.story, _EPILOGUE)
            self._act_ends_s = self._clock_s + self._act.longest_s
            self._speed = self._fixed_speed or self._act.speed
            self.on_act()

    def _pace(self, states: States) -> float:
        """The act's, unless the audience has started something that needs another."""
        speed = self._act.speed
        if any(map(_is_discharging, states.values())):
            unscripted = self._act is _EPILOGUE or speed >= _CHARGING_SPEED
            return _DISCHARGING_SPEED if unscripted else speed
        if self._act is _EPILOGUE and any(state.stage in _CHARGING for state in states.values()):
            return _CHARGING_SPEED
        return speed

    async def _tick(self) -> float:
        """Move the clock on, and return by how much."""
        seats = self._seats.values()
        strides_s = [seat.exhibit.longest_stride_s() for seat in seats]
        dt_s = min(self._speed * _TICK_S, *strides_s)
        self._clock_s += dt_s
        least_s, most_s = _REFRESH_S
        refresh_s = max(least_s, min(1 / self._speed, 1.0), len(seats) / _REFRESHES_PER_S)
        shown_before_s = time.monotonic() - min(refresh_s, most_s) + _TICK_S / 2
        await self._take_frames(
            [
                seat
                for seat, stride_s in zip(seats, strides_s, strict=True)
                if self._clock_s + dt_s - seat.framed_s > stride_s
                or seat.framed_wall_s <= shown_before_s
            ]
        )
        return dt_s

    async def _take_frames(self, seats: Sequence[_Seat]) -> None:
        waiting = (s for s in seats if s.framed_s < self._clock_s or s.framed_wall_s < 0)

        async def work() -> None:
            for seat in waiting:
                await seat.catch_up(self._clock_s)

        await asyncio.gather(*(work() for _ in seats[:_AT_ONCE]))


def _is_discharging(state: State) -> bool:
    return state.testing or (state.power is Power.BATTERY and state.supply != Supply.DISCONNECTED)


def _do(stunt: Stunt, exhibit: Exhibit) -> None:
    if stunt.string is None or stunt.jar is None:
        exhibit.set_mains(stunt.action == "restore_mains")
        return
    harms = {"weaken_jar": exhibit.weaken, "overheat_jar": exhibit.overheat}
    harms.get(stunt.action, exhibit.mend)(stunt.string, stunt.jar)
