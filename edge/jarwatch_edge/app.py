"""Build the edge agent of one cabinet from the site file, and run it."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from jarwatch_edge import systemd
from jarwatch_edge.agent import EdgeAgent
from jarwatch_edge.board import Board, NoRelays
from jarwatch_edge.chargers import open_charger
from jarwatch_edge.gate.charge import ChargeGate
from jarwatch_edge.ports import ChargerPort
from jarwatch_edge.sources.base import Source
from jarwatch_edge.spool import Spool
from jarwatch_edge.wired_board import open_board
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.model import CabinetSpec, Site


class Devices(NamedTuple):
    """What an agent reads and drives."""

    board: Board
    charger: ChargerPort | None
    after_frame: Callable[[], None] = lambda: None
    """Called after each frame. A simulated battery uses it to advance its time."""


def open_devices(spec: CabinetSpec) -> Devices:
    """The real devices that the site file lists for this cabinet."""
    return Devices(open_sensors_and_relays(spec), open_charger(spec))


def open_sensors_and_relays(spec: CabinetSpec) -> Board:
    """Every source of the cabinet, and its relays. It succeeds even if no device answers."""
    settings = spec.settings
    board = open_board(spec) if settings.hardware else Board([], NoRelays())
    sources: list[Source] = [*board.sources]
    # Each further kind of source is imported only where it is used, to keep an edge small.
    if settings.monitor:
        from jarwatch_edge.sources.monitor import open_monitor

        sources.append(open_monitor(spec))
    if settings.ve_direct:
        from jarwatch_edge.sources.ve_direct.source import VeDirectSource

        sources += [VeDirectSource(spec, string) for string in settings.ve_direct]
    if settings.upsd and settings.upsd.read:
        from jarwatch_edge.sources.nut.source import NutSource

        # It comes last, because it leaves out what the other sources measure.
        measured = [point for source in sources for point in source.points]
        sources.append(NutSource(spec, settings.upsd, measured))
    if not sources:
        raise SiteError(
            f"cabinet {spec.name} has nothing to read; give it a hardware, monitor or upsd table "
            "(with read = true), as jarwatch init does"
        )
    return Board(sources, board.relays)


async def serve_edge(site: Site, cabinet: str, devices: Devices | None = None) -> None:
    """Run the agent until it is cancelled, on the real devices unless others are given."""
    board, charger, after_frame = devices or open_devices(site.cabinet(cabinet))
    _follow_renaming(site, cabinet)
    agent = EdgeAgent(site, cabinet, board, charger, Spool(site, cabinet))

    def on_frame() -> None:
        # Only a frame resets systemd's watchdog, so systemd restarts a stalled scan loop.
        systemd.notify("READY=1\nWATCHDOG=1")
        after_frame()

    agent.on_frame = on_frame
    await agent.run()


def _follow_renaming(site: Site, cabinet: str) -> None:
    """Take over the latch and the spool of the cabinet's earlier name."""
    if old := site.cabinets[cabinet].renamed_from:
        with suppress(OSError):  # There is none, or the new name has its own.
            site.edge_dir(old).rename(site.edge_dir(cabinet))


async def set_safe_outputs(site: Site, cabinet: str) -> list[str]:
    """After a crash of the agent, switch the test load off and set the charger to float.

    The shutdown and disconnect relays do not move. Returns a message for each step that failed.
    """
    spec = site.cabinet(cabinet)
    board, charger, _ = open_devices(spec)
    problems = []
    try:
        if (held := board.relays.held()) and held.test_load:
            board.relays.drive(held._replace(test_load=False))
    except OSError as error:
        problems.append(f"cannot switch the test load off: {error}")
    finally:
        board.close()
    if charger and (demand := ChargeGate(spec).demand(time.monotonic())):
        charger.demand(demand)
        running = asyncio.create_task(charger.run())
        await charger.flush()
        running.cancel()
        if charger.fault:
            problems.append(f"cannot float the charger: {charger.fault}")
    return problems
