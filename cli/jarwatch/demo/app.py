"""Start the demo's broker, controller and edge agents, and remove its files when it ends."""

import asyncio
import logging
import os
import resource
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from jarwatch.demo import bank_scenario
from jarwatch.demo.fleet_view import Addresses
from jarwatch.demo.output import open_output, print_addresses, print_heading
from jarwatch.demo.past import give_past
from jarwatch.demo.scenario_player import ScenarioPlayer
from jarwatch.errors import BadInputError, CommandError
from jarwatch.loopback import HOST, Lockstep, embedded_broker, running
from jarwatch.service_runner import run_until_stopped
from jarwatch_controller.app import build_controller
from jarwatch_controller.console import read_token
from jarwatch_schemas.site.errors import suggest
from jarwatch_schemas.site.model import Site
from jarwatch_simulator.demo import scenarios
from jarwatch_simulator.demo.cabinets import DemoCabinet
from jarwatch_simulator.demo.scenarios import Scenario

SCENARIOS = {**scenarios.SCENARIOS, "bank": bank_scenario.SCENARIO}
_FILES_A_CABINET = 8
_ROUND_S_A_CABINET = 0.1
"""The time allowed per cabinet for a frame. A large demo's `stale_after_s` is scaled from it."""


class DemoOptions(NamedTuple):
    scenario: str
    cabinets: int | None
    speed: float | None
    duration_s: float | None
    mqtt_port: int
    """0 chooses a free port, here and in `http_port`."""
    http_port: int


def run_demo(options: DemoOptions) -> None:
    if options.scenario == "list":
        for name, listed in SCENARIOS.items():
            print(f"{name:12}{listed.summary}")
        return
    if (scenario := SCENARIOS.get(options.scenario)) is None:
        hint = suggest(options.scenario, SCENARIOS)
        raise BadInputError(f"there is no scenario {options.scenario!r}; {hint}")
    if options.mqtt_port and options.mqtt_port == options.http_port:
        raise BadInputError("--mqtt-port and --http-port must differ")
    _log_only_errors()
    run_until_stopped(lambda: _run(scenario, options))


async def _run(scenario: Scenario, options: DemoOptions) -> None:
    cabinets = options.cabinets or scenario.cabinets
    _allow_open_files(1024 + _FILES_A_CABINET * cabinets)
    with (
        _reserve_port(options.mqtt_port, "mqtt") as mqtt,
        _reserve_port(options.http_port, "http") as http,
    ):
        mqtt_port, http_port = mqtt.getsockname()[1], http.getsockname()[1]
    scenario_run = scenario.build(cabinets)
    with (
        TemporaryDirectory(prefix="jarwatch-demo-", ignore_cleanup_errors=True) as folder,
        embedded_broker(mqtt_port),
    ):
        site = _site(scenario_run.cabinets, Path(folder), mqtt_port, http_port)
        console = f"http://{HOST}:{http_port}/#token={read_token(site)}"
        player = ScenarioPlayer(scenario_run, options.speed)
        controller = build_controller(site, demo=player)
        past = give_past(controller, scenario_run.cabinets)
        addresses = Addresses(console, f"{HOST}:{mqtt_port}")
        output = open_output(controller, player, addresses)
        print_heading(len(site.cabinets))
        agents = [simulation.agent(site) for simulation in scenario_run.cabinets]
        lockstep = Lockstep(controller, agents, output.on_event)
        async with lockstep.connected():
            # The controller opens the console's port before it connects to the broker.
            print_addresses(addresses)
            async with running(player.run(controller, lockstep, agents), output.run()):
                await past
                await asyncio.sleep(options.duration_s or float("inf"))


def _site(cabinets: Sequence[DemoCabinet], folder: Path, mqtt_port: int, http_port: int) -> Site:
    stale_s = max(10.0, _ROUND_S_A_CABINET * len(cabinets))
    silence = {"stale_after_s": stale_s, "offline_after_s": 6 * stale_s, "lease_s": 3 * stale_s}
    return Site.model_validate(
        {
            "site": "demo",
            "data_dir": folder,
            "mqtt": {"host": HOST, "port": mqtt_port},
            "http": {"host": HOST, "port": http_port},
            "batteries": {name: c.batteries[name] for c in cabinets for name in c.batteries},
            "cabinets": {c.name: {**silence, **c.settings} for c in cabinets},
        }
    )


def _reserve_port(port: int, option: str) -> socket.socket:
    """Bind a port, to learn its number or why it cannot be used."""
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise CommandError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0).lower()}; "
            f"choose another --{option}-port, or leave it out for a free one"
        ) from None


def _allow_open_files(wanted: int) -> None:
    """Each agent has its own socket and files, and some systems allow only 256 at first."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


def _log_only_errors() -> None:
    """The demo prints every event, so the controller's log of the same events is hidden."""
    handler = logging.StreamHandler()
    handler.addFilter(lambda record: record.levelno >= logging.ERROR or bool(record.exc_info))
    logging.basicConfig(handlers=[handler], format="%(asctime)s %(levelname)s %(message)s")
