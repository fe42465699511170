"""The demo's output: a live view on a terminal, and timestamped lines anywhere else."""

import asyncio
import time
from collections import deque
from typing import Protocol

from rich.console import Console
from rich.live import Live

from jarwatch.demo.fleet_view import Addresses, draw, format_elapsed, format_speed, printable
from jarwatch.demo.scenario_player import ScenarioPlayer
from jarwatch.terminal import count
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.messages import Event, EventKind

_REDRAW_S = 0.25
_EVENTS_KEPT = 200


class DemoOutput(Protocol):
    def on_event(self, cabinet: str, event: Event) -> None: ...

    async def run(self) -> None: ...


def print_heading(cabinets: int) -> None:
    print(f"jarwatch demo: {count(cabinets, 'simulated cabinet')}. Ctrl-C stops it.", flush=True)


def print_addresses(addresses: Addresses) -> None:
    """Call this once both ports listen. The lines remain on a terminal after the live view."""
    print(f"Console  {addresses.console}")
    print(f"Broker   mqtt://{addresses.broker}  jarwatch/v1/demo/#", flush=True)


def open_output(controller: Controller, player: ScenarioPlayer, addresses: Addresses) -> DemoOutput:
    terminal = Console(highlight=False)
    if terminal.file.isatty() and not terminal.is_dumb_terminal:
        return _LiveView(terminal, controller, player, addresses)
    return _LogLines(player)


class _LiveView:
    """Owns the terminal's screen and the recent events, and redraws them."""

    def __init__(
        self,
        terminal: Console,
        controller: Controller,
        player: ScenarioPlayer,
        addresses: Addresses,
    ) -> None:
        self._terminal = terminal
        self._controller = controller
        self._player = player
        self._addresses = addresses
        self._events = deque[tuple[str, Event]](maxlen=_EVENTS_KEPT)

    def on_event(self, cabinet: str, event: Event) -> None:
        if event.kind is not EventKind.ALARM_CLEARED and event.code != "on_battery":
            self._events.append((cabinet, event))

    async def run(self) -> None:
        with Live(console=self._terminal, screen=True, auto_refresh=False) as live:
            while True:
                narration, size = self._player.narration, self._terminal.size
                cabinets = self._controller.cabinets
                view = draw(cabinets, narration, self._addresses, self._events, size)
                live.update(view, refresh=True)
                await asyncio.sleep(_REDRAW_S)


class _LogLines:
    """Queues lines, and prints them from `run`.

    If the reader closes the pipe, the error in `run` ends the demo. In `on_event`, the controller
    would catch it as the failure of one integration.
    """

    def __init__(self, player: ScenarioPlayer) -> None:
        self._player = player
        self._waiting = asyncio.Queue[str]()
        player.on_step = self._on_step

    def on_event(self, cabinet: str, event: Event) -> None:
        self._say(f"{cabinet:7} {event.severity:8} {event.kind:13} {printable(event)}")

    async def run(self) -> None:
        while True:
            print(await self._waiting.get(), flush=self._waiting.empty())

    def _on_step(self) -> None:
        narration = self._player.narration
        self._say(f"== {narration.caption} ({format_speed(narration)})")

    def _say(self, text: str) -> None:
        battery_time = format_elapsed(self._player.narration.battery_time_s)
        self._waiting.put_nowait(f"{time.strftime('%H:%M:%S')} +{battery_time} {text}")
