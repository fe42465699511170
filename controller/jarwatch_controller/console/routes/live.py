"""The site as it is now, and commands. Nothing here waits for history."""

import time
from collections.abc import Callable
from datetime import UTC, datetime

from aiohttp import web

from jarwatch_controller.console.access import refusal, role_needed
from jarwatch_controller.console.context import (
    Context,
    from_body,
    http_error,
    reply,
    require_jar,
    source,
)
from jarwatch_controller.console.demo import DemoAction
from jarwatch_controller.console.forms import command_forms
from jarwatch_controller.console.page_data import encode
from jarwatch_controller.console.routes.reports import report_links
from jarwatch_schemas.site.console import Role


class LiveRoutes:
    def __init__(self, context: Context, problems: Callable[[], list[str]]) -> None:
        self._context = context
        self._problems = problems
        self._forms = encode(command_forms())

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/site", self._site),
            web.get("/api/fleet", self._fleet),
            web.get("/api/alarms", self._alarms),
            web.get("/api/commands", self._commands),
            web.get("/api/cabinets/{cabinet}", self._cabinet),
            web.post("/api/cabinets/{cabinet}/commands/{command}", self._command),
            *([web.post("/api/demo", self._demo_action)] if self._context.demo is not None else []),
        ]

    async def _site(self, request: web.Request) -> web.Response:
        access, demo = self._context.access, self._context.demo
        user = access.user(request)
        return reply(
            {
                "site": self._context.controller.site.site,
                "time": datetime.now(UTC),
                "problems": self._problems(),
                "may_command": user is not None and user.role.includes(Role.OPERATOR),
                "user": user and user._asdict(),
                "inspection": access.link("/reports", time.time()),
                "demo": None if demo is None else demo.narration._asdict(),
            }
        )

    async def _fleet(self, request: web.Request) -> web.Response:
        return reply(self._context.pages.fleet(time.monotonic()))

    async def _alarms(self, request: web.Request) -> web.Response:
        return reply(self._context.pages.alarms(time.monotonic()))

    async def _commands(self, request: web.Request) -> web.Response:
        return reply(self._forms)

    async def _cabinet(self, request: web.Request) -> web.Response:
        cabinet = self._context.cabinet_of(request)
        shown = self._context.pages.cabinet(cabinet, time.monotonic())
        roles = {name: role_needed(name, cabinet.spec) for name in shown["commands"]}
        integrations = self._context.controller.integrations
        shown["servers"] = [s for each in integrations for s in each.servers(cabinet.name)]
        return reply(shown | {"roles": roles} | report_links(self._context.access, cabinet))

    async def _command(self, request: web.Request) -> web.Response:
        """A command that the cabinet refuses also gets status 200, with its code as over MQTT."""
        controller, user = self._context.controller, self._context.user(request)
        cabinet, name = request.match_info["cabinet"], request.match_info["command"]
        payload, view = await request.read(), controller.views.get(cabinet)
        reason = refusal(user, role_needed(name, view.spec if view else None))
        answer = await controller.command(
            cabinet, name, payload, source=source(request), user=user.name, refusal=reason
        )
        return reply(answer, web.HTTPForbidden.status_code if reason else 200)

    async def _demo_action(self, request: web.Request) -> web.Response:
        assert self._context.demo is not None
        if reason := refusal(self._context.user(request), Role.ADMINISTRATOR):
            raise http_error(web.HTTPForbidden, reason)
        action = await from_body(DemoAction, request)
        if action.cabinet is not None:
            cabinet = self._context.cabinet(action.cabinet)
            if action.string is not None and action.jar is not None:
                require_jar(cabinet, action.string, action.jar)
        await self._context.demo.perform(action)
        return reply({"ok": True})
