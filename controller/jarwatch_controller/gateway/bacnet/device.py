"""The BACnet device: its services, which only read, and its UDP port, which never broadcasts."""

import asyncio
import logging
import socket
import struct
import time
import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from typing import Any

from bacpypes3.apdu import AbortPDU, SimpleAckPDU
from bacpypes3.app import Application
from bacpypes3.basetypes import (
    COVSubscription,
    DeviceAddress,
    ListOfCOVSubscription,
    ObjectPropertyReference,
    ObjectTypesSupported,
    Recipient,
    RecipientProcess,
)
from bacpypes3.comm import Server, bind
from bacpypes3.errors import ExecutionError
from bacpypes3.ipv4.bvll import BVLLCodec
from bacpypes3.ipv4.service import BIPNormal
from bacpypes3.local.device import ArrayOfObjectIdentifier, DeviceObject
from bacpypes3.local.networkport import NetworkPortObject
from bacpypes3.pdu import PDU, Address, IPv4Address

from jarwatch_controller.gateway.bacnet.identifiers import OBJECT_TYPES
from jarwatch_controller.gateway.bacnet.inputs import Inputs
from jarwatch_controller.gateway.bacnet.subscriptions import Subscriptions
from jarwatch_controller.gateway.feed import Feed
from jarwatch_controller.gateway.listening import RequestLimit, udp_socket
from jarwatch_runtime.rate_limit import QuietLog, log_allowance
from jarwatch_schemas.site.gateway import BacnetSettings
from jarwatch_schemas.site.model import Site

log = logging.getLogger(__name__)

_TABLE = "gateway.bacnet"
_MAX_DATAGRAM_BYTES, _MAX_APDU_BYTES = 1507, 1476
_BACNET_IP = b"\x81"
_PROPERTIES_PER_REQUEST = 5
"""One request can ask for thousands of properties, so they have a limit of their own."""
_WHOLE_OBJECT = ("all", "required", "optional")
_LONG_LISTS = ("object-list", "active-cov-subscriptions")
_NOT_OFFERED = (
    "writeProperty",
    "writePropertyMultiple",
    "readRange",
    "confirmedCOVNotification",
    "unconfirmedCOVNotification",
)
"""Services that bacpypes3 would list as supported."""


@asynccontextmanager
async def serving(site: Site, feed: Feed, settings: BacnetSettings) -> AsyncIterator[None]:
    _limit_library_log()
    address = IPv4Address((settings.host, settings.port))
    application = _Application.build(site.site, Inputs(feed, settings), settings)
    port, link = _Port(address, RequestLimit(_TABLE, settings.requests_per_s)), BIPNormal()
    bind(link, BVLLCodec(), port)
    application.nsap.bind(link, address=address)
    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: port, sock=udp_socket(_TABLE, settings.host, settings.port)
    )
    log.info(
        "BACnet/IP on %s:%d, device %d", settings.host, settings.port, settings.device_instance
    )
    try:
        yield
    finally:
        transport.close()
        await application.subscriptions.close()


class _Device(DeviceObject):  # type: ignore[misc]
    """Lists the inputs, although the application does not hold them as objects."""

    _identifiers: Any = None

    @property
    def objectList(self) -> Any:
        return self._identifiers

    @objectList.setter
    def objectList(self, value: Any) -> None:
        """bacpypes3 sets every property when it builds an object."""

    @property
    def protocolObjectTypesSupported(self) -> Any:
        return ObjectTypesSupported(["device", "network-port", *OBJECT_TYPES.values()])

    @protocolObjectTypesSupported.setter
    def protocolObjectTypesSupported(self, value: Any) -> None:
        """As above."""


class _Application(Application):  # type: ignore[misc]
    """bacpypes3 calls the method `do_<request>`, and finds each object with `get_object_id`."""

    inputs: Inputs
    subscriptions: Subscriptions
    network_port: NetworkPortObject
    reads: RequestLimit

    @classmethod
    def build(cls, site: str, inputs: Inputs, settings: BacnetSettings) -> "_Application":
        names = "\n".join(f"{each.instance} {each.name}" for each in inputs)
        device = _Device(
            objectIdentifier=("device", settings.device_instance),
            objectName=f"jarwatch {site}",
            vendorName="jarwatch",
            vendorIdentifier=settings.vendor_id,
            modelName="jarwatch gateway",
            firmwareRevision=version("jarwatch"),
            applicationSoftwareVersion=version("jarwatch"),
            # A client reads the list of objects again when this changes.
            databaseRevision=zlib.crc32(names.encode()),
            maxApduLengthAccepted=_MAX_APDU_BYTES,
        )
        self: _Application = cls.from_object_list([device])
        self.inputs = inputs
        self.reads = RequestLimit(_TABLE, _PROPERTIES_PER_REQUEST * settings.requests_per_s)
        self.subscriptions = Subscriptions(
            inputs, device.objectIdentifier, self.request, settings.max_subscriptions
        )
        # If this were added as an object, bacpypes3 would open a socket of its own for it.
        self.network_port = NetworkPortObject(
            f"{settings.host}:{settings.port}",
            objectIdentifier=("network-port", 1),
            objectName="BACnet/IP",
        )
        fixed = [device.objectIdentifier, self.network_port.objectIdentifier]
        device._identifiers = ArrayOfObjectIdentifier(fixed + [each.identifier for each in inputs])
        return self

    def get_object_id(self, identifier: Any) -> Any:
        if source := self.inputs.find(identifier):
            return self.inputs.object_of(source)
        is_port = identifier == self.network_port.objectIdentifier
        return self.network_port if is_port else super().get_object_id(identifier)

    def get_active_cov_subscriptions(self) -> Any:
        return ListOfCOVSubscription(
            [
                COVSubscription(
                    recipient=RecipientProcess(
                        recipient=Recipient(address=DeviceAddress(address)),
                        processIdentifier=each.process,
                    ),
                    monitoredPropertyReference=ObjectPropertyReference(
                        objectIdentifier=each.source.identifier, propertyIdentifier="presentValue"
                    ),
                    issueConfirmedNotifications=each.confirmed,
                    timeRemaining=each.remaining_s(time.monotonic()),
                )
                for address, each in self.subscriptions
            ]
        )

    async def do_ReadPropertyRequest(self, request: Any) -> None:
        if await self._admit(request, self._cost(request.objectIdentifier, request)):
            await super().do_ReadPropertyRequest(request)

    async def do_ReadPropertyMultipleRequest(self, request: Any) -> None:
        costs = (
            self._cost(each.objectIdentifier, reference)
            for each in request.listOfReadAccessSpecs
            for reference in each.listOfPropertyReferences
        )
        if await self._admit(request, sum(costs)):
            await super().do_ReadPropertyMultipleRequest(request)

    async def _admit(self, request: Any, cost: int) -> bool:
        if self.reads.take(str(request.pduSource), time.monotonic(), cost):
            return True
        # If this were raised, bacpypes3 would not mark the abort as the server's.
        await self.response(AbortPDU(srv=True, reason="outOfResources", context=request))
        return False

    def _cost(self, identifier: Any, reference: Any) -> int:
        """Roughly how many plain properties take as long to read."""
        name = str(reference.propertyIdentifier)
        cost = 12 if name in _WHOLE_OBJECT else 1
        is_long = name in _WHOLE_OBJECT + _LONG_LISTS and reference.propertyArrayIndex is None
        if is_long and identifier[0] == self.device_object.objectType:
            cost += len(self.device_object.objectList) // 50 + len(self.subscriptions) // 2
        return cost

    async def do_SubscribeCOVRequest(self, request: Any) -> None:
        self.subscriptions.change(request)
        await self.response(SimpleAckPDU(context=request))

    async def do_WhoHasRequest(self, request: Any) -> None:
        wanted, limits = request.object, request.limits
        if wanted.objectIdentifier is None:
            source = self.inputs.named(str(wanted.objectName))
        else:
            source = self.inputs.find(wanted.objectIdentifier)
        own = self.device_object.objectIdentifier[1]
        if source is None:
            await super().do_WhoHasRequest(request)
        elif limits is None or (
            limits.deviceInstanceRangeLowLimit <= own <= limits.deviceInstanceRangeHighLimit
        ):
            self.i_have(source.identifier, source.name, address=request.pduSource)

    async def do_WritePropertyRequest(self, request: Any) -> None:
        raise ExecutionError(errorClass="property", errorCode="writeAccessDenied")

    # With no method, a service is rejected as unknown.
    do_WritePropertyMultipleRequest = do_ReadRangeRequest = None

    def get_services_supported(self) -> Any:
        services = super().get_services_supported()
        for name in _NOT_OFFERED:
            services[getattr(services, name)] = 0
        return services


class _Port(asyncio.DatagramProtocol, Server[PDU]):  # type: ignore[misc]
    """The bottom of the stack. bacpypes3's own shares its port, so a clash would go unnoticed."""

    def __init__(self, address: IPv4Address, limit: RequestLimit) -> None:
        Server.__init__(self)
        self._address = address
        self._limit = limit
        self._tasks = set[asyncio.Task[None]]()
        self._quiet = QuietLog(log)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, source: tuple[str, int]) -> None:
        is_bacnet = data.startswith(_BACNET_IP) and len(data) <= _MAX_DATAGRAM_BYTES
        if is_bacnet and self._limit.take(source[0], time.monotonic()):
            pdu = PDU(data, source=IPv4Address(source), destination=self._address)
            self._tasks.add(task := asyncio.create_task(self._pass_up(pdu)))
            task.add_done_callback(self._tasks.discard)

    async def indication(self, pdu: PDU) -> None:
        """Send a packet. Every answer goes to the one who asked, so a broadcast is never needed."""
        if pdu.pduDestination.addrType == Address.localStationAddr:
            host, port = struct.unpack(">4sH", pdu.pduDestination.addrAddr)
            self._transport.sendto(pdu.pduData, (socket.inet_ntoa(host), port))

    async def _pass_up(self, pdu: PDU) -> None:
        source = str(pdu.pduSource)
        try:
            await self.response(pdu)
        except Exception as error:
            self._quiet.warn("BACnet: ignoring a packet from %s: %s", source, repr(error))


def _limit_library_log() -> None:
    """bacpypes3 logs a traceback for some malformed requests, and a client could fill the disk."""
    allowance, handler = log_allowance(), logging.StreamHandler()
    handler.addFilter(lambda _: allowance.take(time.monotonic()))
    library = logging.getLogger("bacpypes3")
    library.handlers, library.propagate = [handler], False
