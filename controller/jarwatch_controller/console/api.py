"""The routes under `/api` and `/reports`. `middleware` has already checked each request."""

import json
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.console.access import Access
from jarwatch_controller.console.demo import Demo, DemoAction
from jarwatch_controller.console.forms import command_forms
from jarwatch_controller.console.page_data import PageData, encode
from jarwatch_controller.history import History, Row
from jarwatch_controller.integrations.base import ControllerApi
from jarwatch_controller.report import render_report
from jarwatch_controller.report.page import MAX_CHARTED
from jarwatch_controller.view import CabinetView
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.validation import explain

_Model = TypeVar("_Model", bound=BaseModel)

_MAX_ROWS = 1500
_MAX_JAR_READINGS = 100_000
"""A large cabinet's history is averaged over longer steps, to stay within this."""
_EVENTS_SHOWN = 100
_DISCHARGES_SHOWN = 50
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"


class _Span(BaseModel):
    span_s: int = Field(600, ge=1, le=86_400)
    step_s: int = Field(1, ge=1, le=3600)
    end_ms: int | None = Field(None, ge=0, le=10**13)
    """Milliseconds since 1970; the present if left out."""


def reply(value: object, status: int = 200) -> web.Response:
    body = value if isinstance(value, bytes) else encode(value)
    return web.Response(body=body, status=status, content_type="application/json")


def http_error(kind: type[web.HTTPError], message: str) -> web.HTTPError:
    return kind(text=json.dumps({"message": message}), content_type="application/json")


class Api:
    """The request handlers. They read cabinets and history, and pass commands on."""

    def __init__(
        self,
        controller: ControllerApi,
        history: History,
        pages: PageData,
        access: Access,
        worker: Worker,
        demo: Demo | None,
        problems: Callable[[], list[str]],
    ) -> None:
        self._controller = controller
        self._history = history
        self._pages = pages
        self._access = access
        self._worker = worker
        self._demo = demo
        self._problems = problems
        self._forms = encode(command_forms())

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/site", self._site),
            web.get("/api/fleet", self._fleet),
            web.get("/api/commands", self._commands),
            web.get("/api/events", self._events, name="events"),
            web.get("/api/cabinets/{cabinet}", self._cabinet),
            web.get("/api/cabinets/{cabinet}/journal", self._journal, name="journal"),
            web.get("/api/cabinets/{cabinet}/history", self._rows, name="history"),
            web.post("/api/cabinets/{cabinet}/commands/{command}", self._command),
            web.get("/reports/{cabinet}", self._report, name="report"),
            *([web.post("/api/demo", self._demo_action)] if self._demo is not None else []),
        ]

    async def _site(self, request: web.Request) -> web.Response:
        return reply(
            {
                "site": self._controller.site.site,
                "time": datetime.now(UTC),
                "problems": self._problems(),
                "may_command": self._access.may_command(request),
                "demo": None if self._demo is None else self._demo.narration._asdict(),
            }
        )

    async def _fleet(self, request: web.Request) -> web.Response:
        return reply(self._pages.fleet(time.monotonic()))

    async def _commands(self, request: web.Request) -> web.Response:
        return reply(self._forms)

    async def _events(self, request: web.Request) -> web.Response:
        return reply({"events": await self._latest_events(None)})

    async def _cabinet(self, request: web.Request) -> web.Response:
        cabinet = self._named(request)
        path = f"/reports/{cabinet.name}"
        link = f"{path[1:]}?pass={self._access.issue_pass(path, time.time())}"
        shown = self._pages.cabinet(cabinet, time.monotonic())
        return reply(shown | {"report": link if cabinet.has_health_report else None})

    async def _journal(self, request: web.Request) -> web.Response:
        name = self._named(request).name
        discharges = (await self._history.discharges(name))[:_DISCHARGES_SHOWN]
        return reply(
            {
                "events": await self._latest_events(name),
                "discharges": [d.model_dump(exclude={"jars", "curves"}) for d in discharges],
            }
        )

    async def _rows(self, request: web.Request) -> web.Response:
        cabinet, span = self._named(request), _checked(_Span.model_validate, dict(request.query))
        end_ms = round(1000 * time.time()) if span.end_ms is None else span.end_ms
        end = datetime.fromtimestamp(end_ms / 1000, UTC)
        most = min(_MAX_ROWS, _MAX_JAR_READINGS // sum(cabinet.spec.settings.strings.values()))
        step_s = max(span.step_s, -(-span.span_s // most))
        start = end - timedelta(seconds=span.span_s)
        rows = await self._history.rows(cabinet.name, start, end, step_s)
        return reply(await self._worker.submit(partial(_table, rows, step_s, end_ms)))

    async def _command(self, request: web.Request) -> web.Response:
        """A refused command also gets status 200. The reply has its code, as it does over MQTT."""
        where, source = request.match_info, f"the console at {request.remote}"
        sent = self._controller.command(
            where["cabinet"], where["command"], await request.read(), source=source
        )
        return reply(await sent)

    async def _report(self, request: web.Request) -> web.Response:
        """The report of one discharge, or of the latest few and any that is in progress."""
        cabinet = self._named(request)
        if not cabinet.has_health_report:
            raise http_error(web.HTTPNotFound, "A switched bank has no battery report")
        if wanted := request.query.get("discharge"):
            if not (discharges := await self._with_curves(cabinet.name, [wanted])):
                raise http_error(web.HTTPNotFound, "There is no such discharge")
        else:
            latest = (await self._history.discharges(cabinet.name))[:MAX_CHARTED]
            discharges = await self._with_curves(cabinet.name, [d.id for d in latest])
            discharges += filter(None, [cabinet.discharge_in_progress()])
        render = partial(render_report, cabinet.spec, discharges, cabinet.health_report())
        return web.Response(
            text=await self._worker.submit(render),
            content_type="text/html",
            headers={"Content-Security-Policy": _REPORT_POLICY},
        )

    async def _demo_action(self, request: web.Request) -> web.Response:
        assert self._demo is not None
        action = _checked(DemoAction.model_validate_json, await request.read())
        if action.cabinet is not None:
            jars = self._find(action.cabinet).spec.settings.strings.get(action.string or "", 0)
            if action.jar is not None and not 1 <= action.jar <= jars:
                raise http_error(web.HTTPNotFound, f"{action.cabinet} has no such jar")
        await self._demo.perform(action)
        return reply({"ok": True})

    async def _latest_events(self, cabinet: str | None) -> list[dict[str, object]]:
        found = await self._history.events(cabinet, _EVENTS_SHOWN)
        return [{"cabinet": name, **event.model_dump()} for name, event in found]

    async def _with_curves(self, cabinet: str, ids: list[str]) -> list[Discharge]:
        return [whole for id in ids if (whole := await self._history.discharge(cabinet, id))]

    def _named(self, request: web.Request) -> CabinetView:
        return self._find(request.match_info["cabinet"])

    def _find(self, name: str) -> CabinetView:
        if name not in self._controller.views:
            raise http_error(web.HTTPNotFound, "The site has no such cabinet")
        return self._controller.views[name]


def _checked(validate: Callable[..., _Model], given: object) -> _Model:
    try:
        return validate(given)
    except ValidationError as error:
        raise http_error(web.HTTPBadRequest, f"Request refused: {explain(error)}.") from None


def _table(rows: list[Row], step_s: int, end_ms: int) -> bytes:
    """Encode row by row: one long call would hold the interpreter lock and delay protection."""
    encoded = (encode(r._asdict() | {"strings": [s._asdict() for s in r.strings]}) for r in rows)
    return b'{"step_s":%d,"end_ms":%d,"rows":[%b]}' % (step_s, end_ms, b",".join(encoded))
