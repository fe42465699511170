"""Send traps or informs to one receiver."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

from pysnmp.carrier.asyncio.dgram import udp
from pysnmp.entity import config
from pysnmp.entity.engine import SnmpEngine
from pysnmp.entity.rfc3413.ntforg import NotificationOriginator
from pysnmp.proto.api import v2c

from jarwatch_controller.gateway.listening import udp_socket
from jarwatch_controller.gateway.snmp.engine import Identity, encoded, running_engine
from jarwatch_controller.gateway.snmp.ups_mib import UPTIME, Trap
from jarwatch_controller.gateway.snmp.values import Ticks
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.site.console import is_loopback
from jarwatch_schemas.site.gateway import SnmpUser, TrapReceiver

log = logging.getLogger(__name__)

COLD_START = Trap((1, 3, 6, 1, 6, 3, 1, 1, 5, 1), {})
MAX_WAITING = 2000
INFORM_TIMEOUT_S, INFORM_RETRIES = 3, 9
_TRAP_OID = (1, 3, 6, 1, 6, 3, 1, 1, 4, 1, 0)
_PAUSE_S = 0.005
"""Between traps, so that an outage of the whole site does not overflow the receiver's socket."""
_TARGET = "receiver"


class TrapSender:
    """Owns the traps that wait for one receiver. They are sent one at a time, in order."""

    def __init__(self, engine: SnmpEngine, receiver: TrapReceiver) -> None:
        self._engine = engine
        self._receiver = receiver
        self._where = f"{receiver.host}:{receiver.port}"
        self._waiting = asyncio.Queue[Trap](MAX_WAITING)
        self._originator = NotificationOriginator()
        self._quiet = QuietLog(log)
        if receiver.community:
            config.add_v1_system(engine, _TARGET, receiver.community.read().encode())
            config.add_target_parameters(engine, _TARGET, _TARGET, "noAuthNoPriv", 1)
        else:
            config.add_target_parameters(engine, _TARGET, receiver.user, "authPriv")
        config.add_target_address(
            engine,
            _TARGET,
            udp.DOMAIN_NAME,
            (receiver.host, receiver.port),
            _TARGET,
            timeout=100 * INFORM_TIMEOUT_S,
            retryCount=INFORM_RETRIES,
        )

    def put(self, trap: Trap) -> None:
        if self._waiting.full():
            self._waiting.get_nowait()
            self._quiet.warn("too many traps wait for %s; dropping the oldest", self._where)
        self._waiting.put_nowait(trap)

    async def run(self) -> None:
        while True:
            trap = await self._waiting.get()
            try:
                if error := await self._send(trap):
                    self._quiet.warn("%s did not confirm an inform: %s", self._where, str(error))
            except Exception:
                self._quiet.warn("could not send a trap to %s", self._where, traceback=True)
            await asyncio.sleep(_PAUSE_S)

    async def _send(self, trap: Trap) -> object:
        """Returns why an inform was not confirmed, if it was not."""
        pdu = v2c.InformRequestPDU() if self._receiver.inform else v2c.SNMPv2TrapPDU()
        v2c.apiPDU.set_defaults(pdu)
        variables = {UPTIME: Ticks.of(trap.time_s), _TRAP_OID: trap.oid, **trap.variables}
        v2c.apiPDU.set_varbinds(pdu, [(oid, encoded(value)) for oid, value in variables.items()])
        answer = asyncio.get_running_loop().create_future()

        def answered(_engine: Any, _handle: Any, error: object, *_: Any) -> None:
            if not answer.done():
                answer.set_result(error)

        context = trap.cabinet if self._receiver.user else ""
        self._originator.send_pdu(
            self._engine, _TARGET, self._engine.snmpEngineID, context.encode(), pdu, answered
        )
        return await answer if self._receiver.inform else None


@asynccontextmanager
async def sending(
    identity: Identity, receiver: TrapReceiver, users: Mapping[str, SnmpUser]
) -> AsyncIterator[TrapSender]:
    """Each receiver has an engine and a port of its own, which answer no request.

    So its community gives no right to read, and an agent on loopback can send to another machine.
    """
    bound = udp_socket("gateway.snmp", "127.0.0.1" if is_loopback(receiver.host) else "0.0.0.0", 0)
    own_user = {receiver.user: users[receiver.user]} if receiver.user else {}
    with running_engine(identity, own_user, bound, udp.UdpTransport()) as engine:
        sender = TrapSender(engine, receiver)
        sender.put(COLD_START)
        task = asyncio.create_task(sender.run())
        try:
            yield sender
        finally:
            task.cancel()
            await asyncio.wait([task])
