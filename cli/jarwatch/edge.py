"""Put an edge agent together from its cabinet's wiring."""

import asyncio
import time
from collections.abc import Callable

from jarwatch.errors import CommandError
from jarwatch_edge import systemd
from jarwatch_edge.agent import PERIOD_S, EdgeAgent
from jarwatch_edge.charge_gate import ChargeGate
from jarwatch_edge.chargers import open_charger
from jarwatch_edge.hardware.board import open_board
from jarwatch_edge.ports import Board, ChargerPort
from jarwatch_edge.spool import Spool
from jarwatch_schemas.site.model import CabinetSpec, Site

_EMULATED_LOAD_C = 0.5

_Hardware = tuple[Board, ChargerPort | None, Callable[[], None]]
"""A board, a charger, and what to do between two frames."""


async def serve_edge(site: Site, cabinet: str, *, emulate: bool = False) -> None:
    spec = site.cabinet(cabinet)
    board, charger, after_frame = (_emulated if emulate else _wired)(spec)
    agent = EdgeAgent(site, cabinet, board, charger, Spool(site, cabinet))

    def on_frame() -> None:
        # Only frames feed the watchdog, so a scan loop that has stalled is restarted.
        systemd.notify("READY=1\nWATCHDOG=1")
        after_frame()

    agent.on_frame = on_frame
    await agent.run()


async def set_safe_outputs(site: Site, cabinet: str) -> None:
    """What a stopping agent does, for after one that crashed. The shutdown relays stay put."""
    spec = site.cabinet(cabinet)
    board, charger = open_board(spec), open_charger(spec)
    problems = []
    try:
        if (held := board.held()) and held.test_load:
            board.drive(held._replace(test_load=False))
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
    if problems:
        raise CommandError("; ".join(problems))


def emulated_load_w(spec: CabinetSpec) -> float:
    return spec.settings.load_w or _EMULATED_LOAD_C * spec.capacity_ah * 2 * spec.series_cells


def _wired(spec: CabinetSpec) -> _Hardware:
    return open_board(spec), open_charger(spec), lambda: None


def _emulated(spec: CabinetSpec) -> _Hardware:
    from jarwatch_simulator.bank.plant import BankPlant
    from jarwatch_simulator.plant import Plant, SimulatedChargerPort
    from jarwatch_simulator.rig import Rig

    if spec.bank:
        bank = BankPlant(spec.bank)
        return Rig(spec, bank.terminals).board(), None, lambda: bank.step(PERIOD_S)
    plant = Plant(spec.profile, spec.settings.strings, load_w=emulated_load_w(spec))
    board = Rig(spec, plant.terminals).board()
    return board, SimulatedChargerPort(plant.charger), lambda: plant.step(PERIOD_S)
