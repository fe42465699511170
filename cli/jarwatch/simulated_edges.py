"""Run real edge agents and drivers on emulated chips and simulated batteries."""

import asyncio
import logging
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from jarwatch.errors import BadInputError, CommandError
from jarwatch.loopback import running
from jarwatch.mqtt_client.connection import exchange
from jarwatch_edge.agent import PERIOD_S, EdgeAgent
from jarwatch_edge.app import Devices
from jarwatch_edge.spool import Spool
from jarwatch_schemas.messages import ONLINE
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.model import CabinetSettings, CabinetSpec, Site
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant, SimulatedChargerPort
from jarwatch_simulator.reference_wiring import reference_wiring
from jarwatch_simulator.switched_bank.plant import BankPlant

log = logging.getLogger(__name__)

_DEFAULT_LOAD_C = 0.5
_RIPPLE_V_PER_CELL = 0.002
_FIRST_OUTAGE_S = 60.0
_LISTEN_S = 2.0


class Outages(NamedTuple):
    every_s: float
    lasting_s: float

    def mains_at(self, time_s: float, turn: float) -> bool:
        """Whether a cabinet has mains at this time.

        Cabinets lose mains one after another. `turn` is a cabinet's offset as a fraction of
        `every_s`: 0 for the first, and nearly 1 for the last.
        """
        since_s = time_s - min(_FIRST_OUTAGE_S, self.every_s) - turn * self.every_s
        return not self.every_s or since_s < 0 or since_s % self.every_s >= self.lasting_s


async def simulate_site(site: Site, cabinets: Sequence[str], outages: Outages) -> None:
    unwired = [name for name, cabinet in site.cabinets.items() if not cabinet.has_own_edge]
    if not (names := list(dict.fromkeys(cabinets)) or unwired):
        raise BadInputError(
            f"simulation refused: every cabinet of {site.site} has real equipment, and a "
            "simulated outage would shut down its real servers. Use --cabinet to name those that "
            "are safe to simulate."
        )
    wired = {name: _with_wiring(site.cabinet(name)) for name in names}
    await _refuse_live_cabinets(site, names)
    # Use a temporary data_dir, so that a real edge never loads a simulated trip or frame.
    with TemporaryDirectory(prefix="jarwatch-simulate-") as folder:
        site = site.model_copy(update={"cabinets": wired, "data_dir": Path(folder)})
        agents = [_agent(site, name, outages) for name in names]
        log.info("simulating %s", ", ".join(names))
        async with running(*(agent.run() for agent in agents)):
            await asyncio.Future()


def emulated_devices(spec: CabinetSpec) -> Devices:
    """For `edge --emulate`: the cabinet's wiring on emulated chips, with mains always present."""
    if spec.bank:
        bank = BankPlant(spec.bank)
        return Devices(
            EmulatedHardware(spec, bank.terminals).board(), None, lambda: bank.step(PERIOD_S)
        )
    plant = Plant(spec.profile, spec.settings.strings, load_w=_load_w(spec))
    board = EmulatedHardware(spec, plant.terminals).board()
    return Devices(board, SimulatedChargerPort(plant.charger), lambda: plant.step(PERIOD_S))


def _load_w(spec: CabinetSpec) -> float:
    return spec.settings.load_w or _DEFAULT_LOAD_C * spec.capacity_ah * 2 * spec.series_cells


def _with_wiring(spec: CabinetSpec) -> CabinetSettings:
    settings = spec.settings
    if settings.hardware and settings.hardware.strings:
        return settings
    if spec.bank:
        raise BadInputError(
            f"simulation refused: the switched bank {spec.name} has no hardware section. Add one."
        )
    wiring = reference_wiring(
        settings.strings,
        spec.profile,
        max_current_a=max(_load_w(spec) / spec.series_cells, spec.profile.capacity_ah),
        ripple=True,
        test_load=settings.test_load,
    )
    return settings.model_copy(update={"hardware": Hardware.model_validate(wiring)})


async def _refuse_live_cabinets(site: Site, names: Sequence[str]) -> None:
    """Refuse a cabinet whose edge is online. A simulated outage would shut down its servers."""
    live: set[str] = set()

    async def listen(name: str) -> None:
        def on_message(_topic: str, payload: bytes, _retained: bool) -> None:
            if payload == ONLINE:
                live.add(name)

        login = site.cabinets[name].mqtt
        availability = [topic(site.site, name, Leaf.AVAILABILITY)]
        await exchange(
            site, availability, on_message, lambda: name in live, timeout_s=_LISTEN_S, login=login
        )

    await asyncio.gather(*map(listen, names))
    if live:
        raise CommandError(
            f"simulation refused: an edge is online already for {', '.join(sorted(live))}. Stop "
            "it first."
        )


def _agent(site: Site, name: str, outages: Outages) -> EdgeAgent:
    spec, number = site.cabinet(name), list(site.cabinets).index(name)
    plant: Plant | BankPlant
    if spec.bank:
        plant, charger = BankPlant(spec.bank, seed=number), None
    else:
        plant = Plant(spec.profile, spec.settings.strings, load_w=_load_w(spec), seed=number)
        plant.ripple_rms_v = _RIPPLE_V_PER_CELL * spec.series_cells
        charger = SimulatedChargerPort(plant.charger)
    plant.step(0.0)
    board = EmulatedHardware(spec, plant.terminals, seed=number).board()
    agent = EdgeAgent(site, name, board, charger, Spool(site, name))

    def advance() -> None:
        # Follow the frame's clock, so that the battery keeps real time on a busy computer.
        next_s = (agent.frame.uptime_s if agent.frame else 0.0) + PERIOD_S
        plant.mains = outages.mains_at(next_s, number / len(site.cabinets))
        plant.step(max(next_s - plant.time_s, 0.0))

    agent.on_frame = advance
    return agent
