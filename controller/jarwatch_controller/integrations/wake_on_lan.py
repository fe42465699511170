"""Start the servers of a shutdown stage again. The cabinet decides when, and this only sends."""

import asyncio
import logging
import math
import socket
from collections.abc import Mapping

from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_schemas.messages import StagePhase
from jarwatch_schemas.site.integrations import NutUser

log = logging.getLogger(__name__)

REPEAT_S = 20.0
"""Nothing confirms a packet, and a server that already runs ignores it."""
_FAULT_S = 3600.0


class WakeOnLan(Integration):
    """Owns when each stage's packets were last sent. Only a live frame causes any."""

    def __init__(self) -> None:
        self._sent_s: dict[str, float] = {}
        self._due: dict[str, NutUser] = {}
        self._changed = asyncio.Event()
        self._failures: dict[str, str] = {}
        self._now_s = self._failed_s = -math.inf

    @property
    def faults(self) -> Mapping[str, str]:
        """A failure stays for an hour, or until a later packet is sent."""
        recent = self._failures and self._now_s - self._failed_s < _FAULT_S
        return {"outlet_fault": "; ".join(self._failures.values())} if recent else {}

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        if not result.live:
            return
        self._now_s = result.now.monotonic_s
        for name, user in cabinet.spec.shutdown_stages.items():
            if not user.wake:
                continue
            stage = cabinet.state.shutdown_stages.get(name)
            if stage is None or stage.phase is not StagePhase.WAKING:
                self._sent_s.pop(name, None)
            elif self._now_s - self._sent_s.get(name, -math.inf) >= REPEAT_S:
                self._sent_s[name], self._due[name] = self._now_s, user
                self._changed.set()

    async def run(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            while self._due:
                await self._wake(*self._due.popitem())

    async def _wake(self, name: str, user: NutUser) -> None:
        loop, target = asyncio.get_running_loop(), (user.wake_address, user.wake_port)
        try:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                for mac in user.wake:
                    await loop.sock_sendto(sender, magic_packet(mac), target)
        except OSError as error:
            failure = f"Wake-on-LAN for stage {name} cannot be sent to {user.wake_address}"
            self._failures[name] = f"{failure}: {error.strerror or error}"
            self._failed_s = self._now_s
            log.warning("%s", self._failures[name])
        else:
            self._failures.pop(name, None)


def magic_packet(mac: str) -> bytes:
    """Six bytes of 0xFF, then the MAC address sixteen times."""
    return b"\xff" * 6 + bytes.fromhex(mac.replace(":", "").replace("-", "")) * 16
