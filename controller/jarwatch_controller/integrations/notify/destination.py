"""Send notifications to one Apprise URL, with a rate limit and retries."""

import asyncio
import logging
import time
from contextlib import suppress
from functools import partial

from apprise import Apprise, NotifyFormat, NotifyType

from jarwatch_controller.integrations.notify.digest import (
    Notice,
    Notification,
    PendingNotices,
    compose,
)
from jarwatch_runtime.rate_limit import TokenBucket
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.messages import Severity
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.integrations import Notify

log = logging.getLogger(__name__)

BURST = 5
FIRST_RETRY_S = 2.0
_LAST_RETRY_S = 120.0
_SEND_LIMIT_S = 60.0
_STOP_S = 3.0
_POLL_S = 0.25
_TYPES = {
    None: NotifyType.SUCCESS,
    Severity.INFO: NotifyType.INFO,
    Severity.WARNING: NotifyType.WARNING,
    Severity.CRITICAL: NotifyType.FAILURE,
}


class Destination:
    """Owns one URL, the notices that wait for it, and the thread that sends them.

    `name` is its place in the site file. Logs and alarms show that, as the URL may hold a secret.
    """

    def __init__(self, site: str, name: str, settings: Notify) -> None:
        self.pending = PendingNotices()
        self._site = site
        self._name = name
        self._settings = settings
        self._apprise = Apprise()
        if not self._apprise.add(settings.url.read()):
            raise SiteError(f"{name}.url: Apprise cannot use this URL; try it with `apprise -vv`")
        self._cabinets = settings.cabinets and frozenset(settings.cabinets)
        self._ordinary = TokenBucket(1 / settings.interval_s, BURST)
        self._reserve = TokenBucket(1 / settings.interval_s, BURST)
        """A second allowance for critical notices, so that frequent warnings cannot delay them."""
        self._due = asyncio.Event()
        self._delivery: asyncio.Task[bool] | None = None
        self._drops_reported = 0
        self._failing = False

    @property
    def fault(self) -> str | None:
        if self._failing:
            return f"Notifications cannot be sent to {self._name}"
        if self.pending.dropped > self._drops_reported:
            return f"Notifications to {self._name} were dropped"
        return None

    def offer(self, notice: Notice) -> None:
        wanted = not self._cabinets or notice.cabinet in self._cabinets
        if wanted and notice.severity.rank >= self._settings.severity.rank:
            self.pending.add(notice)
            self._due.set()

    async def run(self) -> None:
        sender = Worker(self._name)
        try:
            while True:
                await self._due.wait()
                await asyncio.sleep(self._settings.gather_s)
                await self._wait_turn()
                retry_s = FIRST_RETRY_S
                while self.pending and not await self._send(sender):
                    await asyncio.sleep(retry_s)
                    retry_s = min(2 * retry_s, _LAST_RETRY_S)
                if not self.pending:
                    self._due.clear()
        finally:
            # Try once more: this server may be stopping because of the alarm that is waiting.
            with suppress(TimeoutError):
                async with asyncio.timeout(_STOP_S):
                    while self.pending and await self._send(sender):
                        pass
            sender.close()

    async def _wait_turn(self) -> None:
        while not self._ordinary.take(now_s := time.monotonic()):
            if self.pending.critical and self._reserve.take(now_s):
                return
            await asyncio.sleep(_POLL_S)

    async def _send(self, sender: Worker) -> bool:
        """If an earlier send has not ended, wait for it, because a thread cannot be cancelled."""
        if self._delivery is None or self._delivery.done():
            self._delivery = asyncio.create_task(self._deliver(sender))
        await asyncio.wait([self._delivery], timeout=_SEND_LIMIT_S)
        sent = self._delivery.done() and self._delivery.result()
        if not sent and not self._failing:
            log.warning("cannot send notifications to %s; retrying", self._name)
        self._failing = not sent
        return sent

    async def _deliver(self, sender: Worker) -> bool:
        notices, dropped = self.pending.peek(), self.pending.dropped
        notification = compose(self._site, notices, dropped - self._drops_reported)
        if sent := await sender.submit(partial(self._notify, notification)):
            self.pending.remove(notices)
            self._drops_reported, self._failing = dropped, False
        return sent

    def _notify(self, notification: Notification) -> bool:
        try:
            # With the format TEXT, Apprise escapes the message for a service that takes markup.
            result = self._apprise.notify(
                notification.body,
                notification.title,
                _TYPES[notification.severity],
                body_format=NotifyFormat.TEXT,
            )
        except Exception:  # A plugin's error may quote the URL, so it must not reach the log.
            return False
        return bool(result)
