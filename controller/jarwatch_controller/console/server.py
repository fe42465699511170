"""The HTTP server, as an outlet. On the control path it only notes the time of each frame."""

import asyncio
import logging
import os
import secrets
import ssl
import time
from collections.abc import Mapping
from pathlib import Path

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.console import metrics
from jarwatch_controller.console.access import Access, read_token
from jarwatch_controller.console.api import Api, reply
from jarwatch_controller.console.demo import Demo
from jarwatch_controller.console.middleware import Middleware
from jarwatch_controller.console.page_data import PageData
from jarwatch_controller.history import History
from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.outbox import Outbox
from jarwatch_controller.service.controller import Controller
from jarwatch_runtime.rate_limit import log_allowance
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.commands import MAX_COMMAND_BYTES
from jarwatch_schemas.site.console import Http, is_loopback
from jarwatch_schemas.site.errors import SiteError

log = logging.getLogger(__name__)

STALLED_AFTER_S = 10.0
_KEEPALIVE_S = 30.0
_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Console(Integration):
    def __init__(self, controller: Controller, history: History, *, demo: Demo | None = None):
        self._controller = controller
        self._settings = controller.site.http or Http()
        self._faults: dict[str, str] = {}
        self._pages = PageData(controller.cabinets)
        self._worker = Worker("console")
        self._files = {p.name: p.read_bytes() for p in _STATIC.iterdir() if p.is_file()}
        access = Access(self._settings, self._token())
        self._middleware = Middleware(access)
        api = Api(controller, history, self._pages, access, self._worker, demo, self.problems)
        app = web.Application(
            middlewares=[self._middleware.admit], client_max_size=2 * MAX_COMMAND_BYTES
        )
        app.on_response_prepare.append(self._middleware.finish)
        app.add_routes(
            [
                web.get("/", self._file, name="page"),
                web.get("/static/{name}", self._file, name="static"),
                web.get("/healthz", self._healthz, name="healthz"),
                web.get("/metrics", self._metrics, name="metrics"),
                *api.routes(),
            ]
        )
        self._runner = web.AppRunner(
            app,
            logger=_quiet_logger(),
            access_log=None,
            auto_decompress=False,
            keepalive_timeout=_KEEPALIVE_S,
            shutdown_timeout=0.5,
        )
        self._listener: asyncio.Server | None = None

    @property
    def faults(self) -> Mapping[str, str]:
        return self._faults

    def on_result(self, cabinet: Cabinet, out: Outbox) -> None:
        self.on_outbox(cabinet, out)

    def on_outbox(self, cabinet: Cabinet, out: Outbox) -> None:
        """The name of `on_result` in release 1, which a subclass may have overridden."""
        if out.live:
            self._pages.heard_s[cabinet.name] = out.now.monotonic_s

    def problems(self) -> list[str]:
        """Why the controller is not doing its job; empty if it is."""
        problems, ticked_s = [], self._controller.ticked_s
        if not self._controller.link.connected.is_set():
            problems.append("The controller is not connected to the MQTT broker")
        elif refusal := self._controller.link.refusal:
            problems.append(refusal)
        if ticked_s is None:
            problems.append("The controller is starting")
        elif (idle_s := time.monotonic() - ticked_s) > STALLED_AFTER_S:
            problems.append(f"The controller has not judged its cabinets for {idle_s:.0f} s")
        return problems

    async def start(self) -> None:
        host, port, tls = self._settings.host, self._settings.port, _tls_context(self._settings)
        await self._runner.setup()
        loop = asyncio.get_running_loop()
        try:
            self._listener = await loop.create_server(self._accept, host, port, ssl=tls)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            fix = "change http.host or http.port"
            raise SiteError(f"cannot serve on {host}, port {port}: {reason}; {fix}") from None
        shown = f"[{host}]" if ":" in host else host
        log.info("the console is at http%s://%s:%d/", "s" if tls else "", shown, port)
        if not (tls or is_loopback(host)):
            log.warning("the console's token crosses the network unencrypted; set http.cert_file")

    async def run(self) -> None:
        try:
            await asyncio.Event().wait()
        finally:
            if self._listener:
                self._listener.close()
            await self._runner.cleanup()
            self._worker.close()

    def _token(self) -> str:
        try:
            return read_token(self._controller.site)
        except OSError as error:
            # A full disk must not stop protection, so the console gets a token that no one has.
            log.error("cannot keep the console's token: %s; set http.token", error)
            self._faults["outlet_fault"] = "The console has no token, so it takes no commands"
            return secrets.token_urlsafe()

    def _accept(self) -> asyncio.Protocol:
        """The oldest connection makes room, so idle ones can never lock an operator out."""
        server = self._runner.server
        assert server is not None
        for oldest in server.connections[: 1 - self._settings.max_connections]:
            oldest.force_close()
        return server()

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _MEDIA_TYPES.get(Path(name).suffix, "text/plain")
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")

    async def _healthz(self, request: web.Request) -> web.Response:
        problems = self.problems()
        return reply({"ok": not problems, "problems": problems}, 503 if problems else 200)

    async def _metrics(self, request: web.Request) -> web.Response:
        healthy, refusals = not self.problems(), self._middleware.refusals
        scrape = metrics.Scrape(self._controller, healthy=healthy, refusals=refusals)
        body = await self._worker.submit(scrape.render)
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
