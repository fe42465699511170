"""What the demo shows: a live picture on a terminal, and timestamped lines anywhere else."""

import asyncio
import time
from collections import deque
from typing import Protocol

from rich.console import Console
from rich.live import Live

from jarwatch.demo.director import Director
from jarwatch.demo.picture import Addresses, draw, pace, printable, stopwatch
from jarwatch.terminal import count
from jarwatch_controller.service import Controller
from jarwatch_schemas.messages import Event, EventKind

_REDRAW_S = 0.25
_EVENTS_KEPT = 200


class Screen(Protocol):
    def on_event(self, cabinet: str, event: Event) -> None: ...

    async def run(self) -> None: ...


def open_screen(controller: Controller, director: Director, addresses: Addresses) -> Screen:
    """Print the addresses at once, so that they also outlast the picture."""
    print(
        f"jarwatch demo: {count(len(controller.cabinets), 'simulated cabinet')}. Ctrl-C stops it."
    )
    print(f"Console  {addresses.console}")
    print(f"Broker   mqtt://{addresses.broker}  jarwatch/v1/demo/#", flush=True)
    terminal = Console(highlight=False)
    if terminal.file.isatty() and not terminal.is_dumb_terminal:
        return _Picture(terminal, controller, director, addresses)
    return _Lines(director)


class _Picture:
    def __init__(
        self, terminal: Console, controller: Controller, director: Director, addresses: Addresses
    ) -> None:
        self._terminal = terminal
        self._controller = controller
        self._director = director
        self._addresses = addresses
        self._events = deque[tuple[str, Event]](maxlen=_EVENTS_KEPT)

    def on_event(self, cabinet: str, event: Event) -> None:
        if event.kind is not EventKind.ALARM_CLEARED and event.code != "on_battery":
            self._events.append((cabinet, event))

    async def run(self) -> None:
        with Live(console=self._terminal, screen=True, auto_refresh=False) as live:
            while True:
                narration, size = self._director.narration, self._terminal.size
                cabinets = self._controller.cabinets
                picture = draw(cabinets, narration, self._addresses, self._events, size)
                live.update(picture, refresh=True)
                await asyncio.sleep(_REDRAW_S)


class _Lines:
    """Written from `run`, so that a reader who has gone ends the demo and not just an outlet."""

    def __init__(self, director: Director) -> None:
        self._director = director
        self._waiting = asyncio.Queue[str]()
        director.on_act = self._on_act

    def on_event(self, cabinet: str, event: Event) -> None:
        self._say(f"{cabinet:7} {event.severity:8} {event.kind:13} {printable(event)}")

    async def run(self) -> None:
        while True:
            print(await self._waiting.get(), flush=self._waiting.empty())

    def _on_act(self) -> None:
        narration = self._director.narration
        self._say(f"== {narration.caption} ({pace(narration)})")

    def _say(self, text: str) -> None:
        battery_time = stopwatch(self._director.narration.battery_time_s)
        self._waiting.put_nowait(f"{time.strftime('%H:%M:%S')} +{battery_time} {text}")
