"""Relays with no wired sensor, beside a monitor that measures the battery."""

import asyncio
import logging

import pytest

from jarwatch.loopback import running
from jarwatch_edge import app
from jarwatch_edge.agent import EdgeAgent
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant
from tests.support.frames import make_spec
from tests.support.monitors import ModbusMonitor, robotina_registers
from tests.support.servers import free_port

CABINET = '[cabinets.ups1]\nbattery = "csb-gp12400"\nstrings.a = 4\n'
ON_THE_HEADER = 'hardware.disconnect = { pin = "gpio.27", active = "high" }'
ON_AN_EXPANDER = """hardware.chips.relays = { type = "mcp23017", address = 0x20 }
hardware.disconnect = { pin = "relays.A1", active = "low" }"""


@pytest.mark.parametrize(
    ("wiring", "logged"),
    [
        (ON_THE_HEADER, "the load is disconnected: jar 3"),
        (ON_AN_EXPANDER, "the load is disconnected: jar 3"),
        ("", "there is no contactor: jar 3"),
    ],
)
async def test_a_weak_jar_opens_the_contactor(tmp_path, monkeypatch, caplog, wiring, logged):
    caplog.set_level(logging.INFO, "jarwatch_edge")
    plant = Plant(make_spec(profile={"capacity_ah": 40}).profile, {"a": 4}, load_w=1000)
    plant.jar("a", 3).capacity_factor = 0.3
    plant.mains = False
    with ModbusMonitor(robotina_registers(plant.terminals)) as monitor:
        site = parse_site(
            f'site = "hq"\ndata_dir = "{tmp_path}"\nmqtt.port = {free_port()}\n{CABINET}{wiring}\n'
            f'[cabinets.ups1.monitor]\nmap = "robotina"\nrenewal_s = 0.1\n'
            f'host = "127.0.0.1"\nport = {monitor.settings["port"]}'
        )
        monkeypatch.setattr(
            app, "open_board", lambda spec: EmulatedHardware(spec, plant.terminals).board()
        )
        edge = EdgeAgent(site, "ups1", app.open_sensors_and_relays(site.cabinet("ups1")))
        async with running(edge.run(scan=False)), asyncio.timeout(60):
            while (await edge.cycle(plant.time_s, None)).outputs.supply != "disconnected":
                assert not (edge.frame.faults or plant.terminals.disconnect)
                plant.step(10)
                monitor.registers = robotina_registers(plant.terminals)
                await asyncio.sleep(0.02)
    assert plant.terminals.disconnect is bool(wiring)
    assert logged in caplog.text


def test_relays_need_something_that_measures_the_battery():
    with pytest.raises(SiteError, match=r"hardware\.strings.*or a monitor"):
        parse_site(f'site = "hq"\n{CABINET}{ON_THE_HEADER}')
