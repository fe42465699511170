"""The register of jars: read it, edit it, and list the jars to replace."""

import time
from datetime import UTC, date, datetime, timedelta
from functools import partial

from aiohttp import web
from pydantic import BaseModel

from jarwatch_controller.battery.health import JarHealth, Verdict
from jarwatch_controller.console.context import Context, from_body, refused, reply, source
from jarwatch_controller.console.page_data import Json
from jarwatch_controller.csv_export import register_rows
from jarwatch_controller.life.register import Entry, JarLife, Position, RegisterError
from jarwatch_controller.time_slices import paced
from jarwatch_schemas.messages import Id, Text

MAX_UPLOAD_BYTES = 2_000_000
PLANNED_AHEAD = timedelta(days=365)
"""A jar is listed for replacement once its earliest date is this near."""
_COLUMNS = (
    *("cabinet", "string", "jar", "verdict", "reasons", "replace_from", "replace_by"),
    *("resistance_rise_pct", "capacity_pct", "model", "serial", "fitted_on"),
)


class _Baseline(BaseModel):
    day: date
    string: Id | None = None
    jar: int | None = None
    """Every jar if left out."""
    note: Text = ""


class RegisterRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._life = context.life

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/cabinets/{cabinet}/register", self._read, name="slow.register"),
            web.get(
                "/api/cabinets/{cabinet}/register.csv", self._download, name="slow.register_csv"
            ),
            web.post("/api/register", self._enter),
            web.post("/api/cabinets/{cabinet}/register.csv", self._upload),
            web.post("/api/cabinets/{cabinet}/baseline", self._baseline),
            web.get("/api/replacements", self._replacements, name="slow.replacements"),
            web.get(
                "/api/replacements.csv", self._download_replacements, name="slow.replacements_csv"
            ),
        ]

    async def _read(self, request: web.Request) -> web.Response:
        jars = await self._life.jars(self._context.cabinet_of(request).name)
        return reply({"jars": [_described(jar) for jar in jars]})

    async def _download(self, request: web.Request) -> web.Response:
        name = self._context.cabinet_of(request).name
        rows = partial(register_rows, await self._life.jars(name))
        return await self._context.download("register", rows, name)

    async def _enter(self, request: web.Request) -> web.Response:
        entry = await from_body(Entry, request)
        self._context.operator(request, "edit_register", self._context.cabinet(entry.cabinet).name)
        try:
            await self._life.enter([entry])
        except RegisterError as error:
            raise _refused(error) from None
        message = f"The register's entry for jar {entry.jar} of string {entry.string} is saved"
        changes = entry.model_dump(mode="json", exclude_unset=True, exclude={"cabinet"})
        return self._done(request, entry.cabinet, "edit_register", message, changes)

    async def _upload(self, request: web.Request) -> web.Response:
        name = self._context.cabinet_of(request).name
        self._context.operator(request, "import_register", name)
        try:
            data = await request.clone(client_max_size=MAX_UPLOAD_BYTES).read()
            jars = await self._life.import_register(data, name)
        except web.HTTPRequestEntityTooLarge:
            reason = f"the file is larger than {MAX_UPLOAD_BYTES // 10**6} MB."
            raise refused(web.HTTPBadRequest, reason) from None
        except RegisterError as error:
            raise _refused(error) from None
        message = f"{jars} {'entry is' if jars == 1 else 'entries are'} read into the register"
        return self._done(request, name, "import_register", message, {"entries": jars})

    async def _baseline(self, request: web.Request) -> web.Response:
        name = self._context.cabinet_of(request).name
        user = self._context.operator(request, "set_baseline", name)
        asked = await from_body(_Baseline, request)
        try:
            commands = await self._life.baseline_commands(name, asked.day, asked.string, asked.jar)
        except RegisterError as error:
            raise _refused(error) from None
        for command in commands:
            payload = command.model_copy(update={"note": asked.note}).encode()
            answer = await self._context.controller.command(
                name, "set_baseline", payload, source=source(request), user=user.name
            )
            if not answer.ok:
                return reply(answer)
        return reply({"ok": True, "message": f"The baseline is now that of {asked.day}"})

    async def _replacements(self, request: web.Request) -> web.Response:
        return reply({"jars": await self._to_replace()})

    async def _download_replacements(self, request: web.Request) -> web.Response:
        rows = [[jar[column] for column in _COLUMNS] for jar in await self._to_replace()]
        return await self._context.download("replacements", lambda: [_COLUMNS, *rows])

    async def _to_replace(self) -> list[Json]:
        """The jars to replace, then the others by their earliest date."""
        horizon, listed = datetime.now(UTC).date() + PLANNED_AHEAD, []
        lives = {life.fitted.position: life for life in await self._life.jars()}
        async for cabinet in paced(list(self._context.controller.views.values())):
            health = self._context.pages.health(cabinet, time.monotonic())
            for jar in health.jars if health else []:
                life = lives.get(Position(cabinet.name, jar.string, jar.jar))
                if life and _needs_planning(jar, life, horizon):
                    listed.append(_replacement(jar, life))
        return sorted(listed, key=lambda jar: jar["urgency"])

    def _done(
        self, request: web.Request, cabinet: str, action: str, message: str, arguments: Json
    ) -> web.Response:
        self._context.record(request, cabinet, action, message, result="ok", arguments=arguments)
        return reply({"ok": True, "message": message})


def _refused(error: RegisterError) -> web.HTTPError:
    return refused(web.HTTPBadRequest, f"{str(error).removesuffix('.')}. Nothing was changed.")


def _described(jar: JarLife) -> Json:
    return jar.model_dump(mode="json") | {"replacement": jar.forecast.describe()}


def _needs_planning(jar: JarHealth, life: JarLife, horizon: date) -> bool:
    earliest = life.forecast.earliest
    soon = life.forecast.state == "due" or (earliest is not None and earliest <= horizon)
    return soon or jar.verdict in (Verdict.REPLACE, Verdict.WATCH)


def _replacement(jar: JarHealth, life: JarLife) -> Json:
    """A jar with the verdict Replace is due now, whatever the trend of the resistance says."""
    forecast = life.forecast
    due = jar.verdict is Verdict.REPLACE or forecast.state == "due"
    return life.fitted.model_dump(include={"model", "serial", "fitted_on"}) | {
        "cabinet": life.cabinet,
        "string": jar.string,
        "jar": jar.jar,
        "verdict": jar.verdict,
        "reasons": "; ".join(jar.reasons) or forecast.reason,
        "replacement": "due now" if due else forecast.describe(),
        "replace_from": None if due else forecast.earliest,
        "replace_by": None if due else forecast.latest,
        "urgency": 0 if due else (forecast.earliest or date.max).toordinal(),
        "resistance_rise_pct": jar.resistance_rise_pct,
        "capacity_pct": jar.capacity_pct,
    }
