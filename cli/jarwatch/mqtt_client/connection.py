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
from jarwatch_runtime.mqtt.refusals import Refusals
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
    """Subscribe, then send, and listen until `done` or for `timeout_s`, whichever is sooner.

    Raises `CommandError` if the broker cannot be reached, or says that it refuses the message.
    """
    link = Link(
        site.mqtt,
        f"{site.site}-cli",
        subscriptions=subscriptions,
        on_message=on_message,
        login=login,
    )
    if send:
        link.publish(send.topic, send.payload, lane=Lane.KEPT)
    with _quiet_link():
        await _run_until(link, done, time.monotonic() + timeout_s)
    if not link.connections:
        raise NoBrokerError(site, link.last_error or "no answer")
    if refusal := link.refusal:
        raise CommandError(refusal)


async def _run_until(link: Link, done: Callable[[], bool], deadline_s: float) -> None:
    running = asyncio.create_task(link.run())
    try:
        while not (link.connections and done()) and time.monotonic() < deadline_s:
            if (await asyncio.wait([running], timeout=_POLL_S))[0]:
                running.result()
            if link.refusal or (link.last_error and not link.connections):
                break
    finally:
        running.cancel()
        await asyncio.wait([running])


@contextmanager
def _quiet_link() -> Iterator[None]:
    """Do not log retries and refusals. Here the first one ends the command, with one message."""

    def is_shown(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR and record.name != Refusals.__module__

    logs = [logging.getLogger(each.__module__) for each in (Link, Refusals)]
    for log in logs:
        log.addFilter(is_shown)
    try:
        yield
    finally:
        for log in logs:
            log.removeFilter(is_shown)
