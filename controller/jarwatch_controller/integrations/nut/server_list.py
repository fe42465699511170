"""Which servers are logged in to the NUT server, and which have stopped. No I/O."""

from collections import deque
from dataclasses import replace
from datetime import datetime

from jarwatch_controller.integrations.base import Server, ServerStatus

_STOPPED_KEPT = 1000


class ServerList:
    """Owns the list of one cabinet's servers. A connection is known by any object that it gives.

    NUT has no message for "I have halted". upsmon disconnects as it starts the shutdown, so a
    server counts as stopped if it read FSD and then left. It stays so until it logs in again.
    """

    def __init__(self) -> None:
        self.logged_in: dict[object, Server] = {}
        self._stopped = deque[Server](maxlen=_STOPPED_KEPT)

    @property
    def all(self) -> list[Server]:
        servers = [*self.logged_in.values(), *self._stopped]
        return sorted(servers, key=lambda server: (server.user, server.address))

    def log_in(self, connection: object, user: str, address: str, now: datetime) -> None:
        self.logged_in[connection] = Server(user, address, "logged_in", now)
        if back := next((s for s in self._stopped if (s.user, s.address) == (user, address)), None):
            self._stopped.remove(back)

    def note_status(self, connection: object, now: datetime, *, fsd: bool) -> None:
        """It has read `ups.status`."""
        server = self.logged_in.get(connection)
        if server and fsd is not (server.status == "signalled"):
            status: ServerStatus = "signalled" if fsd else "logged_in"
            self.logged_in[connection] = replace(server, status=status, since=now)

    def leave(self, connection: object, now: datetime) -> None:
        server = self.logged_in.pop(connection, None)
        if server and server.status == "signalled":
            self._stopped.append(replace(server, status="stopped", since=now))
