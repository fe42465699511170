"""Try the servers that a site file names, with its credentials. Nothing is published or stored."""

import asyncio
import logging
from typing import NamedTuple

from jarwatch_controller.history.influx import InfluxError, connect
from jarwatch_schemas.link import Link
from jarwatch_schemas.site.base import SiteError
from jarwatch_schemas.site.broker import Login, Mqtt
from jarwatch_schemas.site.history import Influx
from jarwatch_schemas.site.model import Site

_LOOK_EVERY_S = 0.02
_INFLUX_LIMIT_S = 10.0


class Trial(NamedTuple):
    server: str
    problem: str | None


async def try_servers(site: Site, login: Login | None) -> list[Trial]:
    logging.getLogger(Link.__module__).setLevel(logging.ERROR)  # we report it ourselves
    mqtt = site.mqtt
    trials = [Trial(f"the broker at {mqtt.host}:{mqtt.port}", await _try_broker(mqtt, login))]
    if site.influxdb:
        trials.append(Trial(f"InfluxDB at {site.influxdb.url}", await _try_influx(site.influxdb)))
    return trials


async def _try_broker(settings: Mqtt, login: Login | None) -> str | None:
    try:
        link = Link(settings, "check", login=login)
    except SiteError as error:
        return str(error)
    running = asyncio.create_task(link.run())
    try:
        while not (link.connections or link.last_error):
            if (await asyncio.wait([running], timeout=_LOOK_EVERY_S))[0]:
                return str(running.exception())
        return None if link.connections else link.last_error
    finally:
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)


async def _try_influx(settings: Influx) -> str | None:
    try:
        async with asyncio.timeout(_INFLUX_LIMIT_S), connect(settings) as server:
            await server.query("SHOW DATABASES")  # a ping alone would not try the token
    except InfluxError as error:
        return str(error)
    except TimeoutError:
        return "it did not answer in time"
    return None
