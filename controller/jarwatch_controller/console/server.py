"""The HTTP server, as an integration. Between decisions it only records each frame's time."""

import asyncio
import logging
import os
import secrets
import ssl
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack, closing
from functools import partial

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from jarwatch_controller.console import metrics
from jarwatch_controller.console.access import Access, read_token
from jarwatch_controller.console.assets import Assets
from jarwatch_controller.console.context import Context, reply
from jarwatch_controller.console.demo import Demo
from jarwatch_controller.console.middleware import Middleware
from jarwatch_controller.console.page_data import PageData
from jarwatch_controller.console.routes.events import EventRoutes
from jarwatch_controller.console.routes.live import LiveRoutes
from jarwatch_controller.console.routes.register import RegisterRoutes
from jarwatch_controller.console.routes.reports import ReportRoutes
from jarwatch_controller.console.routes.session import SessionRoutes
from jarwatch_controller.console.routes.trends import TrendRoutes
from jarwatch_controller.console.users import CHECK_HASHES_EVERY_S
from jarwatch_controller.history import History
from jarwatch_controller.integrations.base import ControllerApi, Integration
from jarwatch_controller.life import attach_life
from jarwatch_controller.life.queries import Life
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.rate_limit import log_allowance
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.commands import MAX_COMMAND_BYTES
from jarwatch_schemas.site.console import Http, is_loopback
from jarwatch_schemas.site.errors import SiteError

log = logging.getLogger(__name__)

_KEEPALIVE_S = 30.0


class Console(Integration):
    """Owns the HTTP port, and the threads that check passwords and put large answers together."""

    def __init__(
        self,
        controller: ControllerApi,
        history: History,
        *,
        demo: Demo | None = None,
        life: Life | None = None,
    ):
        self._controller = controller
        self._history = history
        self._life = life or attach_life(controller)
        self._demo = demo
        self._settings = controller.site.http or Http()
        self._faults: dict[str, str] = {}
        self._pages = PageData(controller.views)
        self._assets = Assets()
        self._access = Access(lambda: controller.site.http or self._settings, self._token())
        self._middleware = Middleware(self._access)
        self._resources = AsyncExitStack()

    @property
    def faults(self) -> Mapping[str, str]:
        return self._faults

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        self.on_outbox(cabinet, result)

    def on_outbox(self, cabinet: CabinetView, out: ResultView) -> None:
        """The name of `on_result` in release 1, which a subclass may have overridden."""
        if out.live:
            self._pages.heard_s[cabinet.name] = out.now.monotonic_s

    def on_site(self) -> None:
        self._pages.forget()
        self._access.sessions.drop_removed_users()

    def problems(self) -> list[str]:
        """What `/healthz` reports. The list is empty while the controller is healthy."""
        return self._controller.problems()

    async def start(self) -> None:
        host, port, tls = self._settings.host, self._settings.port, _tls_context(self._settings)
        runner = self._runner()
        await runner.setup()
        self._resources.push_async_callback(runner.cleanup)
        accept = partial(self._accept, runner)
        try:
            listener = await asyncio.get_running_loop().create_server(accept, host, port, ssl=tls)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            fix = "change http.host or http.port"
            raise SiteError(f"cannot serve on {host}, port {port}: {reason}; {fix}") from None
        self._resources.callback(listener.close)
        shown = f"[{host}]" if ":" in host else host
        log.info("the console is at http%s://%s:%d/", "s" if tls else "", shown, port)
        if not (tls or is_loopback(host)):
            log.warning(
                "the console's token and passwords are sent unencrypted; set http.cert_file"
            )

    async def run(self) -> None:
        try:
            with closing(Worker("hash files")) as worker:
                while True:
                    await asyncio.sleep(CHECK_HASHES_EVERY_S)
                    await self._access.sessions.drop_changed_passwords(worker)
        finally:
            await self.stop()  # A program written for release 1 only cancels `run`.

    async def stop(self) -> None:
        """Close the port and every connection, and end the threads."""
        await self._resources.aclose()

    def _runner(self) -> web.AppRunner:
        worker = self._resources.enter_context(closing(Worker("console")))
        hashing = self._resources.enter_context(closing(Worker("passwords")))
        context = Context(
            self._controller,
            self._history,
            self._life,
            self._pages,
            self._access,
            worker,
            self._demo,
        )
        app = web.Application(
            middlewares=[self._middleware.admit], client_max_size=2 * MAX_COMMAND_BYTES
        )
        app.on_response_prepare.append(self._middleware.finish)
        app.add_routes(
            [
                web.get("/healthz", self._healthz, name="healthz"),
                web.get("/metrics", partial(self._metrics, worker), name="metrics"),
                *self._assets.routes(),
                *SessionRoutes(context, hashing).routes(),
                *LiveRoutes(context, self.problems).routes(),
                *EventRoutes(context).routes(),
                *TrendRoutes(context).routes(),
                *RegisterRoutes(context).routes(),
                *ReportRoutes(context).routes(),
            ]
        )
        return web.AppRunner(
            app,
            logger=_quiet_logger(),
            access_log=None,
            auto_decompress=False,
            keepalive_timeout=_KEEPALIVE_S,
            shutdown_timeout=0.5,
        )

    def _token(self) -> str:
        try:
            return read_token(self._controller.site)
        except OSError as error:
            # A full disk must not stop protection, so the console gets a token that no one has.
            log.error("cannot save the console's token: %s; set http.token", error)
            self._faults["outlet_fault"] = (
                "The console cannot save its token, so it accepts no commands"
            )
            return secrets.token_urlsafe()

    def _accept(self, runner: web.AppRunner) -> asyncio.Protocol:
        """When full, close the oldest connection, so idle ones cannot lock an operator out."""
        server = runner.server
        assert server is not None
        for oldest in server.connections[: 1 - self._settings.max_connections]:
            oldest.force_close()
        return server()

    async def _healthz(self, request: web.Request) -> web.Response:
        problems = self.problems()
        return reply({"ok": not problems, "problems": problems}, 503 if problems else 200)

    async def _metrics(self, worker: Worker, request: web.Request) -> web.Response:
        healthy, refusals = not self.problems(), self._middleware.refusals
        scrape = metrics.Scrape(self._controller, healthy=healthy, refusals=refusals)
        body = await worker.submit(scrape.render)
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})


def _quiet_logger() -> logging.Logger:
    """aiohttp logs each malformed request with the offending line, which may hold the token."""
    allowance = log_allowance()

    def is_worth_logging(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        clients_fault = isinstance(error, HttpProcessingError | ConnectionError)
        return not clients_fault and allowance.take(time.monotonic())

    logger = log.getChild("http")
    logger.filters = [is_worth_logging]
    return logger


def _tls_context(settings: Http) -> ssl.SSLContext | None:
    if settings.cert_file is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        reason = error.strerror or error
        raise SiteError(f"http.cert_file: cannot load {settings.cert_file}: {reason}") from None
    return context
