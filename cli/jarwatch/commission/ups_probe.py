"""Ask a running NUT server about its UPS, and work out what the site file should say."""

import asyncio
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple

from jarwatch.commission.addresses import split_address
from jarwatch.errors import BadInputError, CommandError
from jarwatch_edge.sources.nut.status import UpsStatus
from jarwatch_edge.sources.nut.variables import drawn_w, number, output_w, rated_w
from jarwatch_edge.sources.nut.voltage import CHARGED_V_PER_CELL, BatteryVoltage
from jarwatch_runtime.nut.client import UpsdConnection, explain
from jarwatch_runtime.nut.quoting import NutError
from jarwatch_schemas.profile import LEAD_ACID_ONLY, names_lithium
from jarwatch_schemas.site.integrations import NUT_PORT

_POWER_FACTOR = 0.6
"""Watts for each VA of a small UPS's rating. Larger ones have up to 1."""
_FLOAT_V_PER_CELL = 2.27
_BATTERY_RANGE_V = (CHARGED_V_PER_CELL[1], 1000.0)
"""A lower value is that of one cell, which says nothing about their number."""


class FoundUps(NamedTuple):
    ups: str
    host: str
    port: int
    variables: Mapping[str, str]

    @property
    def model(self) -> str:
        names = (self.variables.get(name, "") for name in ("ups.mfr", "ups.model"))
        return " ".join("".join(filter(str.isprintable, " ".join(names))).split())[:200]

    @property
    def reported_w(self) -> float | None:
        return rated_w(self.variables)

    @property
    def guessed_w(self) -> float | None:
        rated_va = number(self.variables, "ups.power.nominal", (1.0, 1e7))
        return rated_va and round(rated_va * _POWER_FACTOR)

    def battery_load_w(self, full_w: float | None) -> int | None:
        """What its present load would draw from the battery, if its rating is `full_w`."""
        load_w = output_w(self.variables, full_w)
        return None if load_w is None else round(drawn_w(load_w, full_w))

    def jars(self, cells: int) -> int | None:
        """The jars in series, unless the voltage and the nominal voltage disagree about them."""
        voltage_v = number(self.variables, "battery.voltage", _BATTERY_RANGE_V)
        nominal_v = number(self.variables, "battery.voltage.nominal", _BATTERY_RANGE_V)
        if nominal_v:
            jars, (lowest_v, highest_v) = nominal_v / (2 * cells), CHARGED_V_PER_CELL
            agrees = voltage_v is None or lowest_v <= voltage_v / (jars * cells) <= highest_v
            return int(jars) if agrees and jars.is_integer() else None
        if voltage_v is None or UpsStatus.of(self.variables).may_discharge:
            return None
        floating = voltage_v / (_FLOAT_V_PER_CELL * cells)
        return round(floating) if floating > 0.5 and abs(floating - round(floating)) < 0.2 else None

    def voltage_problem(self, series_cells: int) -> str | None:
        """Why the edge would refuse its voltage. In an outage, a low one proves nothing."""
        if "battery.voltage" not in self.variables or UpsStatus.of(self.variables).may_discharge:
            return None
        voltage = BatteryVoltage(series_cells)
        voltage.take(number(self.variables, "battery.voltage"), 0, 1, loaded=False, outage=False)
        return voltage.problem


def find_ups(address: str) -> FoundUps:
    """`address` is `[UPS@]HOST[:PORT]`. The name can be left out if the server has one UPS."""
    name, host, port = split_address("--upsd", address)
    port = port or NUT_PORT
    try:
        found = asyncio.run(_ask(name, host, port))
    except NutError as error:
        raise CommandError(
            f"cannot read the NUT server at {host}:{port}: {explain(error)}. "
            "Check it with upsc, and check the LISTEN line of its upsd.conf."
        ) from None
    if names_lithium(kind := found.variables.get("battery.type")):
        raise BadInputError(f"this UPS has a battery of the type {kind!r}. {LEAD_ACID_ONLY}.")
    return found


async def _ask(name: str | None, host: str, port: int) -> FoundUps:
    with closing(UpsdConnection(host, port)) as upsd:
        names = await upsd.devices()
        if name not in names and (name or len(names) != 1):
            listed = ", ".join(filter(str.isprintable, names[:20])) or "none"
            raise BadInputError(
                f"--upsd: write UPS@{host} with one of this server's UPSs: {listed}"
            )
        name = name or names[0]
        return FoundUps(name, host, port, await upsd.variables(name))
