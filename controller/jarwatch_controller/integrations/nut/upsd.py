"""Pass the shutdown signal to an existing upsd, for a UPS that has no jarwatch contactor."""

import asyncio
import logging
import time
from collections.abc import Mapping

from jarwatch_controller.integrations.base import ControllerApi, Integration
from jarwatch_controller.integrations.nut.device import NutDevice
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.nut.quoting import MAX_LINE_BYTES, NutError, escape
from jarwatch_schemas.messages import Power, Supply
from jarwatch_schemas.site.integrations import Upsd
from jarwatch_schemas.site.model import CabinetSpec

log = logging.getLogger(__name__)

RETRY_S = 1.0
_CHECK_EVERY_S = 300.0
_RECHECK_S = 15.0
_TIMEOUT_S = 4.0


class UpsdClient(Integration):
    """Owns one forwarder for each cabinet that has an `upsd` section."""

    def __init__(self, controller: ControllerApi) -> None:
        self._forwarders = {
            name: _Forwarder(cabinet.spec, settings)
            for name, cabinet in controller.views.items()
            if (settings := cabinet.spec.settings.upsd) and settings.password
        }

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        if forwarder := self._forwarders.get(cabinet.name):
            forwarder.follow(cabinet, result)

    @property
    def faults(self) -> Mapping[str, str]:
        failing = [forwarder.fault for forwarder in self._forwarders.values() if forwarder.fault]
        return {"outlet_fault": failing[0]} if failing else {}

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for forwarder in self._forwarders.values():
                tasks.create_task(forwarder.run())


class _Forwarder:
    """Sends FSD once for each shutdown of one cabinet. upsd latches it, so it cannot be undone."""

    def __init__(self, spec: CabinetSpec, settings: Upsd) -> None:
        self.fault: str | None = None
        self._settings = settings
        self._password = settings.password.read() if settings.password else ""
        self._device = NutDevice(spec)
        self._delivered = False
        self._due = asyncio.Event()
        self._where = f"upsd at {settings.host}:{settings.port}"

    def follow(self, cabinet: CabinetView, result: ResultView) -> None:
        first = self._device.state is None
        self._device.follow(cabinet, result)
        if (state := self._device.state) is None:
            return
        if state.supply is Supply.ON:
            self._delivered = False
        elif first and state.power is Power.MAINS:
            # This shutdown is older than the controller's start. The servers may be booting.
            self._delivered = True
        if self._device.servers_must_stop(result.now.monotonic_s) and not self._delivered:
            self._due.set()
        else:
            self._due.clear()

    async def run(self) -> None:
        """Test the login regularly, so that a wrong password is found before an outage."""
        while True:
            due = self._due.is_set()
            accepted = await self._ask("FSD" if due else "MASTER")
            if due and accepted:
                log.warning("%s: forced a shutdown on %s", self._device.spec.name, self._where)
                self._delivered = True
                self._due.clear()
            elif due:
                await asyncio.sleep(RETRY_S)
            await self._until_due(_CHECK_EVERY_S if accepted else _RECHECK_S)

    async def _until_due(self, limit_s: float) -> None:
        if not self._device.servers_must_stop(time.monotonic()):
            self._due.clear()
        try:
            async with asyncio.timeout(limit_s):
                await self._due.wait()
        except TimeoutError:
            return

    async def _ask(self, request: str) -> bool:
        """MASTER only checks the rights. Every upsd knows it, and older ones lack PRIMARY."""
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await self._converse(f"{request} {self._settings.ups}")
        except (OSError, EOFError, asyncio.LimitOverrunError, NutError) as error:
            reason = error if isinstance(error, NutError) else "it does not answer"
            fault = f"{self._device.spec.name} cannot force a shutdown on {self._where}: {reason}"
            if fault != self.fault:
                log.error("%s", fault)
            self.fault = fault
            return False
        self.fault = None
        return True

    async def _converse(self, request: str) -> None:
        settings = self._settings
        reader, writer = await asyncio.open_connection(
            settings.host, settings.port, limit=MAX_LINE_BYTES
        )
        try:
            login = (f"USERNAME {settings.username}", f"PASSWORD {escape(self._password)}")
            for line in (*login, request):
                writer.write(f"{line}\n".encode())
                match (await reader.readuntil()).decode(errors="replace").split():
                    case ["OK", *_]:
                        continue
                    case ["ERR", word, *_]:
                        raise NutError(word[:40])
                # The answer is not shown, because it may repeat the password.
                raise NutError("its answer is not in NUT's protocol")
            writer.write(b"LOGOUT\n")
        finally:
            writer.close()
