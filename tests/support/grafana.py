"""What Grafana does to a query on its way to InfluxDB, and a fleet's history to ask it of."""

import asyncio
import json
import re
import time
from datetime import UTC, datetime, timedelta

from jarwatch.loopback import Lockstep
from jarwatch_controller.app import build_controller
from jarwatch_edge.agent import EdgeAgent
from jarwatch_schemas.messages import Ripple
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_simulator.plant import Plant, SimulatedChargerPort
from tests.support.data import ROOT
from tests.support.sources import board_that_reads

DASHBOARDS = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted((ROOT / "grafana" / "dashboards").glob("*.json"))
}
_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "y": 365 * 86_400}
_FLOAT_S, _OUTAGE_S, _RECHARGE_S = 3 * 3600, 1500, 300


def seconds(span):
    return int(span.removeprefix("now-")[:-1]) * _UNITS_S[span[-1]]


def interpolate(query, chosen, span_s, least_step_s=1):
    """`chosen` holds a value for each variable, or None for All."""

    def value(match):
        return ".*" if chosen[match[1]] is None else chosen[match[1]].replace(".", r"\.")

    now_ms = int(time.time() * 1000)
    within = f"time >= {now_ms - 1000 * span_s}ms and time <= {now_ms}ms"
    query = re.sub(r"\$\{(\w+):regex\}", value, query).replace("$timeFilter", within)
    return query.replace("$__interval", f"{max(least_step_s, span_s // 1000)}s")


def rows(series):
    """As Grafana's table format has them: the time, then the tags and the columns."""
    return [
        each.get("tags", {}) | dict(zip(["Time", *each["columns"][1:]], values, strict=True))
        for each in series
        for values in each["values"]
    ]


class _DirectWiring:
    def __init__(self, plant):
        self._plant = plant
        self._terminals = plant.terminals

    def scan(self):
        scan = self._plant.scan()
        for index, at in enumerate(self._terminals.strings.values()):
            ripple = Ripple(
                voltage_rms_v=at.ripple_rms_v,
                current_rms_a=at.ripple_rms_a,
                frequency_hz=at.ripple_hz,
            )
            scan.strings[index] = scan.strings[index].model_copy(update={"ripple": ripple})
        return scan

    def drive(self, relays):
        self._terminals.shutdown, self._terminals.disconnect = relays.shutdown, relays.disconnect


async def live_through_an_outage(folder, broker, influx):
    """`ups.1` has a weak jar and runs to its cutoff, `ups-1` floats, and `mute` never speaks."""
    cabinet = {"battery": "jar", "strings": {"a": 4, "b": 4}, "charge_mode": "four_state"}
    site = Site.model_validate(
        {
            "site": "hq",
            "data_dir": folder,
            "mqtt": {"port": broker.port},
            "influxdb": {"url": influx.url},
            "batteries": {"jar": {"cells": 6, "capacity_ah": 24}},
            "cabinets": {
                "ups.1": cabinet | {"load_w": 3000, "shutdown_lead_s": 0, "strings": {"a": 8}},
                "ups-1": cabinet | {"load_w": 1000, "current_deadband_a": 0.005},
                "mute": cabinet,
            },
        }
    )
    plants, agents = [], []
    for name in ("ups.1", "ups-1"):
        spec = site.cabinet(name)
        plant = Plant(spec.profile, spec.settings.strings, load_w=spec.settings.load_w)
        plant.ripple_rms_v = 0.1
        plants.append(plant)
        wired = _DirectWiring(plant)
        board = board_that_reads(site.cabinets[name].strings, wired.scan, wired.drive)
        agents.append(EdgeAgent(site, name, board, SimulatedChargerPort(plant.charger)))
    weak = plants[0].jar("a", 3)
    weak.capacity_factor, weak.resistance_factor = 0.6, 1.6
    controller = build_controller(site)
    lockstep = Lockstep(controller, agents)
    began = datetime.now(UTC) - timedelta(seconds=_FLOAT_S + _OUTAGE_S + _RECHARGE_S)

    async def play(mains, lasting_s, stride_s):
        plants[0].mains = mains
        for _ in range(lasting_s // stride_s):
            for plant, agent in zip(plants, agents, strict=True):
                plant.step(stride_s)
                await lockstep.step(agent, plant.time_s, began + timedelta(seconds=plant.time_s))

    async with lockstep.connected(), asyncio.timeout(120):
        await play(True, _FLOAT_S - 60, 60)
        await play(True, 60, 2)
        await play(False, 60, 2)
        await play(False, _OUTAGE_S - 60, 5)
        await play(True, _RECHARGE_S, 10)
        controller.link.publish(topic("hq", "ups.1", Leaf.COMMAND, "acknowledge"), b"{}")
        # Rates need two of the controller's reports on itself, in different steps.
        steps = "SELECT difference(max(frames)) FROM system WHERE time > now() - 1h "
        while not await asyncio.to_thread(influx.points, steps + "GROUP BY time(21s)"):
            for plant, agent in zip(plants, agents, strict=True):
                plant.step(0.5)
                await lockstep.step(agent, plant.time_s, began + timedelta(seconds=plant.time_s))
            await asyncio.sleep(0.5)
