"""Act on the UPS itself, through its own NUT server: shutdown, output cycle and battery test."""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import closing, suppress

from jarwatch_controller.integrations.base import ControllerApi, Integration
from jarwatch_controller.integrations.nut.ups_requests import Request, UpsRequests
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.nut.client import UpsdConnection, UpsdLogin, explain
from jarwatch_runtime.nut.quoting import NutError
from jarwatch_schemas.site.integrations import Upsd
from jarwatch_schemas.site.model import CabinetSpec

log = logging.getLogger(__name__)

RETRY_S = 1.0
_CHECK_EVERY_S = 300.0
_RECHECK_S = 15.0
_NOT_OFFERED = "CMD-NOT-SUPPORTED"
_COMMANDS = {
    Request.CYCLE_OUTPUT: ("shutdown.return", "shutdown.reboot"),
    Request.START_TEST: ("test.battery.start.quick", "test.battery.start"),
    Request.STOP_TEST: ("test.battery.stop",),
}
"""NUT's instant commands, the best first. None leaves the load off, or empties the battery."""


class UpsdClient(Integration):
    """Owns one link for each cabinet that has a login under `upsd`."""

    def __init__(self, controller: ControllerApi) -> None:
        self._controller = controller
        self._links: dict[str, UpsdLink] = {}
        self._changed = asyncio.Event()
        self.on_site()

    def on_site(self) -> None:
        links = {}
        for name, cabinet in self._controller.views.items():
            if (kept := self._links.get(name)) and kept.spec == cabinet.spec:
                links[name] = kept
            elif (settings := cabinet.spec.settings.upsd) and settings.username:
                links[name] = UpsdLink(cabinet.spec, settings)
        self._links = links
        self._changed.set()

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        if link := self._links.get(cabinet.name):
            link.follow(cabinet, result)

    @property
    def faults(self) -> Mapping[str, str]:
        failing = [link.fault for link in self._links.values() if link.fault]
        return {"outlet_fault": failing[0]} if failing else {}

    async def run(self) -> None:
        while True:
            self._changed.clear()
            async with asyncio.TaskGroup() as tasks:
                running = [tasks.create_task(link.run()) for link in self._links.values()]
                await self._changed.wait()
                for task in running:
                    task.cancel()


class UpsdLink:
    """Sends one cabinet's requests to its upsd, each on a connection of its own."""

    def __init__(self, spec: CabinetSpec, settings: Upsd) -> None:
        """Raises `SiteError` if the password cannot be read."""
        self.spec = spec
        self.fault: str | None = None
        self._settings = settings
        password = settings.password.read() if settings.password else ""
        self._login = UpsdLogin(settings.username or "", password)
        self._requests = UpsRequests(spec, settings)
        self._due = asyncio.Event()

    def follow(self, cabinet: CabinetView, result: ResultView) -> None:
        self._requests.follow(cabinet, result)
        if self._requests.due(result.now.monotonic_s):
            self._due.set()

    async def run(self) -> None:
        """Between requests, check the login, so that a wrong one is found before an outage."""
        check_s = time.monotonic()
        while True:
            self._due.clear()
            if request := self._requests.due(time.monotonic()):
                self._report(await self.send(request))
                check_s = time.monotonic() + _RECHECK_S
                await asyncio.sleep(RETRY_S if self.fault else 0)
            elif time.monotonic() >= check_s:
                self._report(await self.check())
                check_s = time.monotonic() + (_RECHECK_S if self.fault else _CHECK_EVERY_S)
            else:
                # The output cycle falls due by itself, even if the edge has stopped meanwhile.
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._due.wait(), RETRY_S)

    async def check(self) -> str | None:
        """What would fail, as far as upsd can say without acting."""
        settings = self._settings
        in_use = {
            Request.FORCE_SHUTDOWN: settings.force_shutdown,
            Request.CYCLE_OUTPUT: settings.cycle_output,
            Request.START_TEST: self.spec.settings.ups_runs_tests,
        }
        with closing(self._connect()) as upsd:
            for request in (request for request, used in in_use.items() if used):
                try:
                    if request is Request.FORCE_SHUTDOWN:
                        # This only checks the rights. Older versions lack its new name, PRIMARY.
                        await upsd.request(f"MASTER {settings.ups}")
                    elif set(_COMMANDS[request]).isdisjoint(await upsd.commands(settings.ups)):
                        raise NutError(_NOT_OFFERED)
                except NutError as error:
                    return self._failure(request, error)
        return None

    async def send(self, request: Request) -> str | None:
        """Returns why it failed, if it did."""
        name, address = self.spec.name, self._settings.address
        with closing(self._connect()) as upsd:
            try:
                if request is Request.FORCE_SHUTDOWN:
                    await upsd.request(f"FSD {self._settings.ups}")
                    log.warning("%s: forced a shutdown on %s", name, address)
                elif request is Request.CYCLE_OUTPUT and await self._has_restarted(upsd):
                    log.warning("%s: no output cycle, as %s has restarted", name, address)
                elif command := await self._command(upsd, request):
                    log.warning("%s: sent %s to %s", name, command, address)
            except NutError as error:
                return self._failure(request, error)
        self._requests.taken(request, time.monotonic())
        return None

    async def _has_restarted(self, upsd: UpsdConnection) -> bool:
        """If upsd has lost the forced shutdown, its servers may be running again."""
        if not self._settings.force_shutdown:
            return False
        status = (await upsd.variables(self._settings.ups)).get("ups.status", "")
        return "FSD" not in status.split()

    async def _command(self, upsd: UpsdConnection, request: Request) -> str | None:
        """Send the best command that the UPS offers. One that cannot stop its test ends it soon."""
        for command in _COMMANDS[request]:
            try:
                await upsd.request(f"INSTCMD {self._settings.ups} {command}")
            except NutError as error:
                if str(error) != _NOT_OFFERED:
                    raise
            else:
                return command
        if request is Request.STOP_TEST:
            return None
        raise NutError(_NOT_OFFERED)

    def _connect(self) -> UpsdConnection:
        return UpsdConnection(self._settings.host, self._settings.port, self._login)

    def _failure(self, request: Request, error: NutError) -> str:
        return f"{self.spec.name} cannot {request} on {self._settings.address}: {explain(error)}"

    def _report(self, fault: str | None) -> None:
        if fault and fault != self.fault:
            log.error("%s", fault)
        self.fault = fault
