"""The NUT server: its connections, and limits that keep one client from blocking the others."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import ip_network

from jarwatch_controller.integrations.base import ControllerApi, Integration, Server
from jarwatch_controller.integrations.nut.device import NutDevice
from jarwatch_controller.integrations.nut.logins import Logins
from jarwatch_controller.integrations.nut.session import AddressAlias, ServerState, Session
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.nut.quoting import MAX_LINE_BYTES
from jarwatch_runtime.rate_limit import TokenBucket
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.integrations import Nut

log = logging.getLogger(__name__)

REQUESTS_PER_S = 50.0
_ANONYMOUS_REQUESTS_PER_S = 500.0
"""Shared by all clients that have not logged in, so they cannot delay upsmon or protection."""
_BURST_S = 2.0
_PAUSE_S = 0.05


class NutServer(Integration):
    """Owns the NUT port, the client connections, and one `NutDevice` for each cabinet."""

    def __init__(self, controller: ControllerApi, settings: Nut) -> None:
        self._settings = settings
        self._controller = controller
        for key in ("aliases", "aliases_by_address"):
            if taken := getattr(settings, key).keys() & controller.views.keys():
                raise SiteError(f"nut.{key}.{min(taken)}: a cabinet has that name; choose another")
        self._devices: dict[str, NutDevice] = {}
        self._shared = ServerState({}, Logins(settings.users), controller.command)
        self.on_site()
        self._clients: dict[Session, asyncio.Task[None]] = {}
        """In order of their last request, oldest first."""
        self._anonymous = _allowance(_ANONYMOUS_REQUESTS_PER_S)
        self._server: asyncio.Server | None = None

    def on_site(self) -> None:
        """A cabinet that stays keeps its device, so its clients notice nothing."""
        views = self._controller.views
        devices = {name: self._devices.get(name) or NutDevice(c.spec) for name, c in views.items()}
        for name, device in devices.items():
            device.spec = views[name].spec
        aliases = {
            alias: devices[name]
            for alias, name in self._settings.aliases.items()
            if name in devices and alias not in devices
        }
        self._devices, self._shared.devices = devices, devices | aliases
        by_address = [
            AddressAlias(alias, ip_network(network), devices[name])
            for alias, cabinets in self._settings.aliases_by_address.items()
            for network, name in cabinets.items()
            if name in devices and alias not in devices
        ]
        self._shared.by_address = sorted(by_address, key=lambda alias: alias.network.prefixlen)

    def servers(self, cabinet: str) -> Sequence[Server]:
        return self._devices[cabinet].servers.all

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        self._devices[cabinet.name].follow(cabinet, result)

    async def start(self) -> None:
        host, port = self._settings.host, self._settings.port
        try:
            self._server = await asyncio.start_server(
                self._accept, host, port, limit=MAX_LINE_BYTES
            )
        except OSError as error:
            raise SiteError(
                f"nut: cannot listen on {host}:{port}: {error.strerror or error}; "
                "if upsd runs on this host, choose another port"
            ) from None
        log.info("NUT server on %s:%d", host, port)

    async def stop(self) -> None:
        """Close the port and every client's connection."""
        if self._server:
            self._server.close()
            self._server = None
        if clients := list(self._clients.values()):
            for task in clients:
                task.cancel()
            await asyncio.wait(clients)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if peer is None or not self._make_room():
            writer.close()
            return
        session = Session(self._shared, peer[0])

        def leave(task: asyncio.Task[None]) -> None:
            session.close()
            self._clients.pop(session, None)
            writer.transport.abort()
            if not task.cancelled():
                task.result()

        self._clients[session] = asyncio.create_task(self._serve(session, reader, writer))
        self._clients[session].add_done_callback(leave)

    def _make_room(self) -> bool:
        """When the server is full, close the longest idle connection that has not logged in."""
        if len(self._clients) < self._settings.max_clients:
            return True
        self._shared.quiet.warn(
            "NUT: more than nut.max_clients = %d connections", len(self._clients)
        )
        if idlest := next((session for session in self._clients if not session.user), None):
            self._clients.pop(idlest).cancel()
        return idlest is not None

    async def _serve(
        self, session: Session, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        own = _allowance(REQUESTS_PER_S)
        writer.transport.set_write_buffer_limits(0)
        with suppress(OSError, EOFError):
            while not session.ended:
                async with asyncio.timeout(self._settings.idle_s):
                    line = await self._read_line(session, reader)
                    self._clients[session] = self._clients.pop(session)
                    await _wait_turn(own)
                    if not session.user:
                        await _wait_turn(self._anonymous)
                    answer = await session.answer(line.decode(errors="replace"))
                    writer.write("".join(f"{row}\n" for row in answer).encode())
                    await writer.drain()

    async def _read_line(self, session: Session, reader: asyncio.StreamReader) -> bytes:
        try:
            return await reader.readuntil()
        except asyncio.LimitOverrunError:
            self._shared.refuse(session.address, f"it is longer than {MAX_LINE_BYTES} bytes")
            raise EOFError from None


def _allowance(per_s: float) -> TokenBucket:
    return TokenBucket(per_s, per_s * _BURST_S)


async def _wait_turn(allowance: TokenBucket) -> None:
    """Slow a fast client down, and never refuse it: upsmon can read an error as a dead UPS."""
    await asyncio.sleep(0)
    while not allowance.take(time.monotonic()):  # noqa: ASYNC110
        await asyncio.sleep(_PAUSE_S)
