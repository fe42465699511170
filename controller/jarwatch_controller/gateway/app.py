"""Run the gateway: the MQTT link, the feed, and each protocol that the site file asks for."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import Any

from jarwatch_controller.gateway import modbus
from jarwatch_controller.gateway.feed import Feed, subscriptions
from jarwatch_runtime.extras import require_extra
from jarwatch_runtime.mqtt.link import Link
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.gateway import GatewaySettings
from jarwatch_schemas.site.model import Site

log = logging.getLogger(__name__)

TICK_S = 0.5
"""How soon a new frame, or a lost broker, shows in the points."""
_GATHER_S = 0.05
"""Messages are read in batches at this interval, which saves CPU."""


async def run_gateway(site: Site) -> None:
    """Serve until cancelled. Raises `SiteError` if a setting, a secret or a port is unusable."""
    settings, feed, started_s = _settings(site), Feed(site), time.monotonic()

    def now_s() -> float:
        return time.monotonic() - started_s

    link = Link(
        site.mqtt,
        f"{site.site}-gateway",
        subscriptions=subscriptions(site.site),
        on_message=lambda topic, payload, retained: feed.hear(topic, payload, retained, now_s()),
        login=settings.mqtt,
        gather_s=_GATHER_S,
    )
    _log_stray_errors_quietly()
    async with AsyncExitStack() as stack:
        for server in _servers(site, settings, feed):
            await stack.enter_async_context(server)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(link.run())
            while True:
                await asyncio.sleep(TICK_S)
                feed.tick(now_s(), connected=link.connected.is_set())


def _settings(site: Site) -> GatewaySettings:
    settings = site.gateway
    if not (settings and (settings.modbus or settings.snmp or settings.bacnet)):
        raise SiteError(
            "the gateway has nothing to serve; add [gateway.modbus], [gateway.snmp] or "
            "[gateway.bacnet] to the site file"
        )
    unnumbered = [name for name, cabinet in site.cabinets.items() if not cabinet.number]
    if unnumbered and (settings.modbus or settings.bacnet):
        if len(unnumbered) == len(site.cabinets):
            raise SiteError(
                "Modbus and BACnet find a cabinet by its number, and none has one; add "
                f"number = 1 to [cabinets.{unnumbered[0]}]"
            )
        log.warning("not on Modbus or BACnet, as they have no number: %s", ", ".join(unnumbered))
    if site.mqtt.username and not settings.mqtt:
        log.warning(
            "there is no [gateway.mqtt], so the gateway logs in as the controller, which can "
            "send orders; `jarwatch broker` gives it an account that can only read"
        )
    return settings


def _servers(
    site: Site, settings: GatewaySettings, feed: Feed
) -> Iterator[AbstractAsyncContextManager[None]]:
    """The libraries for SNMP and BACnet are extras, and are imported only if they are used."""
    if settings.modbus:
        yield modbus.serving(feed, settings.modbus)
    if settings.snmp:
        require_extra("snmp", "[gateway.snmp]")
        from jarwatch_controller.gateway.snmp import agent

        yield agent.serving(site, feed, settings.snmp)
    if settings.bacnet:
        require_extra("bacnet", "[gateway.bacnet]")
        from jarwatch_controller.gateway.bacnet import device

        yield device.serving(site, feed, settings.bacnet)


def _log_stray_errors_quietly() -> None:
    """The libraries raise in their own callbacks on a malformed packet, and then carry on."""
    quiet = QuietLog(log)

    def report(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        quiet.warn("could not handle a request: %s", repr(error) if error else context["message"])
        log.debug("its traceback:", exc_info=error)

    asyncio.get_running_loop().set_exception_handler(report)
