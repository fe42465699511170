"""Change of value (COV): who has subscribed to which input, and what each was last sent.

bacpypes3's own service is not used. It reports no change of the fault flag, so a subscriber would
not learn that the data has stopped. It also has no limit on subscriptions or on open requests.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from typing import Any

from bacpypes3.apdu import (
    AbortPDU,
    ConfirmedCOVNotificationRequest,
    ErrorRejectAbortNack,
    SubscribeCOVRequest,
    UnconfirmedCOVNotificationRequest,
)
from bacpypes3.basetypes import PropertyValue
from bacpypes3.constructeddata import Any as AnyValue
from bacpypes3.errors import ExecutionError
from bacpypes3.pdu import Address
from bacpypes3.primitivedata import ObjectIdentifier

from jarwatch_controller.gateway.bacnet.inputs import Input, Inputs, status_flags
from jarwatch_controller.gateway.points import Analog
from jarwatch_controller.time_slices import paced
from jarwatch_runtime.rate_limit import QuietLog

log = logging.getLogger(__name__)

CHECK_EVERY_S = 0.5
MAX_SUBSCRIBERS = 64


@dataclass(slots=True)
class Subscription:
    source: Input
    process: int
    confirmed: bool
    expires_s: float
    is_new: bool = True
    """A new or renewed subscription gets the present value, changed or not."""
    last_sent: float | None = None

    def is_due(self, value: float | None) -> bool:
        if self.is_new or value is None or self.last_sent is None:
            return self.is_new or value != self.last_sent
        kind = self.source.placed.point.kind
        increment = kind.cov_increment if isinstance(kind, Analog) else 1
        return abs(value - self.last_sent) >= increment

    def remaining_s(self, now_s: float) -> int:
        """0 means that it never ends."""
        return 0 if self.expires_s == math.inf else max(int(self.expires_s - now_s), 1)


class Subscriptions:
    """Owns the subscriptions, and one task for each subscriber.

    That task sends one notification at a time, always of the present value. So nothing piles up
    for a subscriber that is slow or gone, and it delays no other.
    """

    def __init__(
        self,
        inputs: Inputs,
        device: ObjectIdentifier,
        send: Callable[[Any], Awaitable[Any]],
        most: int,
    ) -> None:
        self._inputs = inputs
        self._device = device
        self._send = send
        self._most = most
        self._subscribers: dict[Address, dict[tuple[int, int], Subscription]] = {}
        """For each address, its subscriptions by process and object instance."""
        self._tasks = set[asyncio.Task[None]]()
        self._quiet = QuietLog(log)

    def __iter__(self) -> Iterator[tuple[Address, Subscription]]:
        for address, held in self._subscribers.items():
            yield from ((address, each) for each in held.values())

    def __len__(self) -> int:
        return sum(map(len, self._subscribers.values()))

    def change(self, request: SubscribeCOVRequest) -> None:
        """Add, renew or cancel a subscription, or raise `ExecutionError`."""
        address, process = request.pduSource, int(request.subscriberProcessIdentifier)
        source = self._inputs.find(request.monitoredObjectIdentifier)
        held = self._subscribers.get(address, {})
        if request.issueConfirmedNotifications is None and request.lifetime is None:
            if source:
                held.pop((process, source.instance), None)
            return
        if source is None:
            raise ExecutionError(errorClass="object", errorCode="unknownObject")
        key = process, source.instance
        if key not in held and not self._has_room(address):
            self._quiet.warn("BACnet: no room for another subscription, from %s", str(address))
            raise ExecutionError(errorClass="resources", errorCode="noSpaceToAddListElement")
        expires_s = time.monotonic() + (request.lifetime or math.inf)
        held[key] = Subscription(
            source, process, bool(request.issueConfirmedNotifications), expires_s
        )
        if address not in self._subscribers:
            self._subscribers[address] = held
            self._tasks.add(task := asyncio.create_task(self._report_changes(address)))
            task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _has_room(self, address: Address) -> bool:
        may_subscribe = address in self._subscribers or len(self._subscribers) < MAX_SUBSCRIBERS
        return may_subscribe and len(self) < self._most

    async def _report_changes(self, address: Address) -> None:
        held = self._subscribers[address]
        try:
            while held:
                await asyncio.sleep(CHECK_EVERY_S)
                now_s = time.monotonic()
                for key in [key for key, each in held.items() if each.expires_s <= now_s]:
                    del held[key]
                async for key in paced(list(held)):
                    if key in held and not await self._notify_if_due(address, held[key]):
                        break
        finally:
            del self._subscribers[address]

    async def _notify_if_due(self, address: Address, subscription: Subscription) -> bool:
        """Returns False if the subscriber did not answer. The value is then sent again later."""
        source, value = subscription.source, self._inputs.value(subscription.source)
        if not subscription.is_due(value):
            return True
        reported = {"presentValue": source.present_value(value), "statusFlags": status_flags(value)}
        confirmed = subscription.confirmed
        kind = ConfirmedCOVNotificationRequest if confirmed else UnconfirmedCOVNotificationRequest
        request = kind(
            subscriberProcessIdentifier=subscription.process,
            initiatingDeviceIdentifier=self._device,
            monitoredObjectIdentifier=source.identifier,
            timeRemaining=subscription.remaining_s(time.monotonic()),
            listOfValues=[
                PropertyValue(propertyIdentifier=name, value=AnyValue(each))
                for name, each in reported.items()
            ],
            destination=address,
        )
        try:
            await self._send(request)
        except ErrorRejectAbortNack as error:
            self._quiet.warn("BACnet: %s did not confirm a change: %s", str(address), str(error))
            if isinstance(error, AbortPDU):
                return False
        subscription.is_new, subscription.last_sent = False, value
        return True
