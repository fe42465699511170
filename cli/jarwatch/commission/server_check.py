"""Try the servers that a site file names, with its credentials. Nothing is published or stored."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from jarwatch.mqtt_client.connection import NoBrokerError, exchange
from jarwatch_controller.history.influx import InfluxError, connect
from jarwatch_controller.integrations.nut.upsd import UpsdLink
from jarwatch_schemas.site.broker import Login
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.history import Influx
from jarwatch_schemas.site.integrations import Upsd
from jarwatch_schemas.site.model import CabinetSpec, Site

_LIMIT_S = 10.0


class ServerResult(NamedTuple):
    server: str
    problem: str | None


async def try_servers(
    site: Site, login: Login | None, specs: Sequence[CabinetSpec]
) -> list[ServerResult]:
    mqtt = site.mqtt
    results = [
        ServerResult(f"the broker at {mqtt.host}:{mqtt.port}", await _try_broker(site, login))
    ]
    if site.influxdb:
        results.append(
            ServerResult(f"InfluxDB at {site.influxdb.url}", await _try_influx(site.influxdb))
        )
    logins = [(s, upsd) for s in specs if (upsd := s.settings.upsd) and upsd.username]
    return results + await asyncio.gather(*(_try_upsd(spec, upsd) for spec, upsd in logins))


async def _try_upsd(spec: CabinetSpec, settings: Upsd) -> ServerResult:
    server = f"the UPS {settings.address} as {settings.username}"
    try:
        return ServerResult(server, await UpsdLink(spec, settings).check())
    except SiteError as error:
        return ServerResult(server, str(error))


async def _try_broker(site: Site, login: Login | None) -> str | None:
    try:
        await exchange(site, [], lambda *_: None, lambda: True, timeout_s=_LIMIT_S, login=login)
    except NoBrokerError as error:
        return error.reason
    except SiteError as error:
        return str(error)
    return None


async def _try_influx(settings: Influx) -> str | None:
    try:
        async with asyncio.timeout(_LIMIT_S), connect(settings) as server:
            await server.query("SHOW DATABASES")  # A ping would not test the token.
    except InfluxError as error:
        return str(error)
    except TimeoutError:
        return "it did not answer in time"
    return None
