"""A short-lived connection to a site's broker, for commands that ask and then exit."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from jarwatch.errors import CommandError
from jarwatch.mqtt_client.flags import PASSWORD_VARIABLE
from jarwatch_runtime.mqtt.connection import Handler
from jarwatch_runtime.mqtt.link import Lane, Link, Outgoing
from jarwatch_schemas.site.broker import Login
from jarwatch_schemas.site.field_types import Secret
from jarwatch_schemas.site.model import Site

_POLL_S = 0.02


class NoBrokerError(CommandError):
    def __init__(self, site: Site, reason: str) -> None:
        where = f"{site.mqtt.host}:{site.mqtt.port}"
        super().__init__(f"cannot reach the MQTT broker at {where}: {reason}")
        self.reason = reason


def login_as(username: str | None) -> Login | None:
    return Login(username=username, password=Secret(env=PASSWORD_VARIABLE)) if username else None


async def exchange(
    site: Site,
    subscriptions: Sequence[str],
    on_message: Handler,
    done: Callable[[], bool],
    *,
    timeout_s: float,
    login: Login | None = None,
    send: Outgoing | None = None,
) -> None:
    """Subscribe, then send, and listen until `done` or for `timeout_s`, whichever is sooner."""
    link = Link(
        site.mqtt,
        f"{site.site}-cli",
        subscriptions=subscriptions,
        on_message=on_message,
        login=login,
    )
    if send:
        link.publish(send.topic, send.payload, lane=Lane.KEPT)
    with _link_warnings_off():
        await _run_until(link, done, time.monotonic() + timeout_s)
    if not link.connections:
        raise NoBrokerError(site, link.last_error or "no answer")


async def _run_until(link: Link, done: Callable[[], bool], deadline_s: float) -> None:
    running = asyncio.create_task(link.run())
    try:
        while not (link.connections and done()) and time.monotonic() < deadline_s:
            if (await asyncio.wait([running], timeout=_POLL_S))[0]:
                running.result()
            if link.last_error and not link.connections:
                break
    finally:
        running.cancel()
        await asyncio.wait([running])


@contextmanager
def _link_warnings_off() -> Iterator[None]:
    """Hide the link's retry warnings. Here the first failure ends the command, with one message."""

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    log = logging.getLogger(Link.__module__)
    log.addFilter(is_error)
    try:
        yield
    finally:
        log.removeFilter(is_error)
