"""A short visit to a site's broker."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence

from jarwatch.errors import CommandError
from jarwatch.remote.options import PASSWORD_VARIABLE
from jarwatch_schemas.link import Handler, Lane, Link, Outgoing
from jarwatch_schemas.site.base import Secret
from jarwatch_schemas.site.broker import Login
from jarwatch_schemas.site.model import Site

_LOOK_EVERY_S = 0.02


async def visit(
    site: Site,
    subscriptions: Sequence[str],
    on_message: Handler,
    done: Callable[[], bool],
    *,
    timeout_s: float,
    username: str | None = None,
    send: Outgoing | None = None,
) -> None:
    """Subscribe, then send, and listen until `done` or for `timeout_s`, whichever is sooner."""
    # A service retries and logs. Here the first failure is the answer, and is said once.
    logging.getLogger(Link.__module__).setLevel(logging.ERROR)
    login = Login(username=username, password=Secret(env=PASSWORD_VARIABLE)) if username else None
    link = Link(
        site.mqtt,
        f"{site.site}-cli",
        subscriptions=subscriptions,
        on_message=on_message,
        login=login,
    )
    if send:
        link.publish(send.topic, send.payload, lane=Lane.KEPT)
    deadline_s = time.monotonic() + timeout_s
    running = asyncio.create_task(link.run())
    try:
        while not (link.connections and done()) and time.monotonic() < deadline_s:
            if (await asyncio.wait([running], timeout=_LOOK_EVERY_S))[0]:
                running.result()
            if link.last_error and not link.connections:
                break
    finally:
        running.cancel()
        await asyncio.wait([running])
    if not link.connections:
        where, reason = f"{site.mqtt.host}:{site.mqtt.port}", link.last_error or "no answer"
        raise CommandError(f"cannot reach the MQTT broker at {where}: {reason}")
