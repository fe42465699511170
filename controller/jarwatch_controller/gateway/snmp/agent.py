"""The SNMP agent: it decides who may read which cabinet, and answers from that cabinet's `Ups`.

RFC 1628 describes one UPS, so each cabinet is a context. SNMPv3 names the context in the request.
SNMPv1 and v2c have no field for it, and add it to the community: `COMMUNITY@ups1`.
"""

import hmac
import logging
import secrets
import time
from bisect import bisect_right
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from pysnmp.carrier.asyncio.dgram import udp
from pysnmp.entity import config
from pysnmp.entity.engine import SnmpEngine
from pysnmp.entity.rfc3413 import cmdrsp
from pysnmp.proto import rfc1902, rfc1905
from pysnmp.smi.error import AuthorizationError, NotWritableError

from jarwatch_controller.gateway.feed import Feed
from jarwatch_controller.gateway.listening import RequestLimit, udp_socket
from jarwatch_controller.gateway.snapshot import Snapshot
from jarwatch_controller.gateway.snmp import traps
from jarwatch_controller.gateway.snmp.engine import encoded, next_identity, running_engine
from jarwatch_controller.gateway.snmp.site_mib import root_of
from jarwatch_controller.gateway.snmp.ups_mib import Ups, system_variables
from jarwatch_controller.gateway.snmp.values import Oid, Variables
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.site.gateway import SnmpSettings
from jarwatch_schemas.site.model import Site

log = logging.getLogger(__name__)

_TABLE = "gateway.snmp"
_MAX_REQUEST_BYTES = 4096
"""Enough for some 200 OIDs. Decoding a datagram of 64 kB would hold up every other client."""
_USER_MODEL, _AUTH_AND_PRIVACY = 3, 3
_RESPONDERS = (
    cmdrsp.GetCommandResponder,
    cmdrsp.NextCommandResponder,
    cmdrsp.BulkCommandResponder,
    cmdrsp.SetCommandResponder,
)

Binding = tuple[Any, Any]


@asynccontextmanager
async def serving(site: Site, feed: Feed, settings: SnmpSettings) -> AsyncIterator[None]:
    identity = next_identity(site.data_dir / f"gateway-{site.site}.sqlite")
    bound = udp_socket(_TABLE, settings.host, settings.port)
    transport = _LimitedTransport(RequestLimit(_TABLE, settings.requests_per_s))
    async with AsyncExitStack() as stack:
        engine = stack.enter_context(running_engine(identity, settings.users, bound, transport))
        cabinets = {name: Ups(spec, root_of(settings)) for name, spec in feed.specs.items()}
        contexts = _Contexts(engine, site.site, cabinets, settings)
        for responder in _RESPONDERS:
            responder(engine, contexts)
        senders = [
            await stack.enter_async_context(traps.sending(identity, receiver, settings.users))
            for receiver in settings.traps
        ]

        def follow(name: str, snapshot: Snapshot) -> None:
            contexts.renew(name, snapshot.time_s)
            for trap in cabinets[name].follow(snapshot):
                for sender in senders:
                    sender.put(trap)

        feed.listeners.append(follow)
        stack.callback(feed.listeners.remove, follow)
        log.info("SNMP on %s:%d, engine id 0x%s", settings.host, settings.port, identity.id.hex())
        yield


class _LimitedTransport(udp.UdpTransport):  # type: ignore[misc]
    def __init__(self, limit: RequestLimit) -> None:
        super().__init__()
        self._limit = limit

    def datagram_received(self, datagram: bytes, address: tuple[str, int]) -> None:
        if len(datagram) <= _MAX_REQUEST_BYTES and self._limit.take(address[0], time.monotonic()):
            super().datagram_received(datagram, address)


class _View:
    """One context's variables in order, as pysnmp's responders read them."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._oids = sorted(variables)

    def read_variables(self, *bindings: Binding, **_: Any) -> list[Binding]:
        return [self._binding(tuple(oid)) for oid, _value in bindings]

    def read_next_variables(self, *bindings: Binding, **_: Any) -> list[Binding]:
        return [self._after(tuple(oid)) for oid, _value in bindings]

    def write_variables(self, *bindings: Binding, **_: Any) -> list[Binding]:
        raise NotWritableError(idx=0)

    def _binding(self, oid: Oid) -> Binding:
        value = self._variables.get(oid)
        return oid, rfc1905.noSuchInstance if value is None else encoded(value)

    def _after(self, oid: Oid) -> Binding:
        index = bisect_right(self._oids, oid)
        if index == len(self._oids):
            return oid, rfc1905.endOfMibView
        return self._binding(self._oids[index])


class _Contexts:
    """Stands where pysnmp expects an `SnmpContext`, and does the access control.

    pysnmp checks passwords. But it checks the right to read only in its own store of variables,
    which is not used here. So `get_mib_instrum` is the one way to a cabinet, and checks it.
    """

    def __init__(
        self, engine: SnmpEngine, site: str, cabinets: Mapping[str, Ups], settings: SnmpSettings
    ) -> None:
        self.contextEngineId = engine.snmpEngineID
        self._engine = engine
        self._site = site
        self._cabinets = cabinets
        self._readable: dict[str, Collection[str]] = {
            name: cabinets.keys() if user.cabinets is None else set(user.cabinets)
            for name, user in settings.users.items()
        }
        self._views: dict[str, _View] = {}
        """Each is kept until its cabinet's next snapshot, since a walk makes many requests."""
        self._time_s = 0.0
        self._quiet = QuietLog(log)
        self._community = settings.community.read().encode() if settings.community else None
        self._community_context = ""
        """The part after the @, in the request that is being handled."""
        if self._community:
            self._accepted = rfc1902.OctetString(secrets.token_hex(16))
            config.add_v1_system(engine, "community", self._accepted)
            hook = "rfc2576.processIncomingMsg:writable"
            engine.observer.register_observer(self._check_community, hook)

    def renew(self, name: str, time_s: float) -> None:
        self._views.pop(name, None)
        self._time_s = time_s

    def get_mib_instrum(self, context: Any) -> _View:
        request = self._engine.observer.get_execution_context("rfc3412.receiveMessage:request")
        name = self._community_context
        readable: Collection[str] = self._cabinets
        if request["securityModel"] == _USER_MODEL:
            name, user = bytes(context).decode(errors="replace"), str(request["securityName"])
            is_private = request["securityLevel"] == _AUTH_AND_PRIVACY
            readable = self._readable.get(user, ()) if is_private else ()
        if not name and len(self._cabinets) == 1:
            [name] = self._cabinets
        if name in readable:
            if name not in self._views:
                self._views[name] = _View(self._cabinets[name].variables())
            return self._views[name]
        if readable and not name:
            return _View(system_variables(self._site, self._site, self._time_s))
        address = request["transportAddress"][0]
        self._quiet.warn("SNMP: %s may not read a cabinet named %r", address, name[:64])
        raise AuthorizationError(idx=0)

    def _check_community(self, _engine: Any, _hook: str, message: dict[str, Any], _: Any) -> None:
        """Replace a right community, with any cabinet, by the one that pysnmp accepts."""
        assert self._community is not None
        given, length = bytes(message["communityName"]), len(self._community)
        rest = given[length:]
        if hmac.compare_digest(given[:length], self._community) and rest[:1] in (b"", b"@"):
            message["communityName"] = self._accepted
            self._community_context = rest[1:].decode(errors="replace")
        else:
            self._quiet.warn(
                "SNMP: a wrong community from %s", message["transportInformation"][1][0]
            )
