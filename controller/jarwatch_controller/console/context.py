"""What every request handler works with, and how it answers."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from jarwatch_controller.console.access import Access, refusal
from jarwatch_controller.console.demo import Demo
from jarwatch_controller.console.page_data import PageData, encode
from jarwatch_controller.console.users import User
from jarwatch_controller.history import History
from jarwatch_controller.integrations.base import ControllerApi
from jarwatch_controller.life.queries import Life
from jarwatch_controller.view import CabinetView
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.site.console import Role
from jarwatch_schemas.tabular.writing import csv_text
from jarwatch_schemas.validation import explain

_Model = TypeVar("_Model", bound=BaseModel)

MAX_DOWNLOADED = 100_000
"""Rows in one download. A larger one would keep the other slow requests waiting."""


@dataclass(frozen=True)
class Context:
    controller: ControllerApi
    history: History
    life: Life
    pages: PageData
    access: Access
    worker: Worker
    """The thread on which large answers are put together."""
    demo: Demo | None

    def cabinet(self, name: str) -> CabinetView:
        if name not in self.controller.views:
            raise http_error(web.HTTPNotFound, "The site has no such cabinet")
        return self.controller.views[name]

    def cabinet_of(self, request: web.Request) -> CabinetView:
        """The cabinet in the request's path."""
        return self.cabinet(request.match_info["cabinet"])

    def user(self, request: web.Request) -> User:
        if (user := self.access.user(request)) is None:
            raise refused(web.HTTPUnauthorized, "sign in first.")
        return user

    def operator(self, request: web.Request, action: str, cabinet: str) -> User:
        """The user, if the role allows edits. If not, the refusal is recorded as an event."""
        user = self.user(request)
        if reason := refusal(user, Role.OPERATOR):
            self.record(request, cabinet, action, f"Refused. {reason}", result="forbidden")
            raise http_error(web.HTTPForbidden, reason)
        return user

    def record(
        self, request: web.Request, cabinet: str, action: str, message: str, **outcome: Any
    ) -> None:
        """Make an event for something that a user did without a command."""
        name = user.name if (user := self.access.user(request)) else None
        self.controller.record_action(
            cabinet, action, message, source=source(request), user=name, **outcome
        )

    async def download(
        self, what: str, rows: Callable[[], Iterable[Sequence[object]]], cabinet: str | None = None
    ) -> web.Response:
        """A CSV file. Its name has only the site file's names, which are safe in a header."""
        parts = (self.controller.site.site, cabinet, what, f"{datetime.now(UTC):%Y-%m-%d}")
        name = "-".join(filter(None, parts))
        # The byte order mark makes Excel read the file as UTF-8.
        body = await self.worker.submit(lambda: csv_text(rows()).encode("utf-8-sig", "replace"))
        return web.Response(
            body=body,
            content_type="text/csv",
            charset="utf-8",
            headers={"Content-Disposition": f'attachment; filename="{name}.csv"'},
        )


def require_jar(cabinet: CabinetView, string: str, jar: int) -> None:
    if not 1 <= jar <= cabinet.spec.settings.strings.get(string, 0):
        raise http_error(web.HTTPNotFound, f"{cabinet.name} has no such jar")


def source(request: web.Request) -> str:
    return f"the console at {request.remote}"


def reply(value: object, status: int = 200) -> web.Response:
    body = value if isinstance(value, bytes) else encode(value)
    return web.Response(body=body, status=status, content_type="application/json")


def http_error(kind: type[web.HTTPError], message: str) -> web.HTTPError:
    return kind(text=json.dumps({"message": message}), content_type="application/json")


def refused(kind: type[web.HTTPError], reason: str) -> web.HTTPError:
    return http_error(kind, f"Request refused: {reason}")


def too_many_rows() -> web.HTTPError:
    fix = "Choose fewer days, or use jarwatch export."
    return refused(web.HTTPBadRequest, f"the file would have over {MAX_DOWNLOADED:,} rows. {fix}")


def from_query(model: type[_Model], request: web.Request) -> _Model:
    return _checked(model.model_validate, dict(request.query))


async def from_body(model: type[_Model], request: web.Request) -> _Model:
    return _checked(model.model_validate_json, await request.read())


def _checked(validate: Callable[..., _Model], given: object) -> _Model:
    try:
        return validate(given)
    except ValidationError as error:
        raise refused(web.HTTPBadRequest, f"{explain(error)}.") from None
