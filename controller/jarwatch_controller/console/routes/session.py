"""Sign in and sign out."""

import time

from aiohttp import web
from pydantic import BaseModel, Field

from jarwatch_controller.console.access import bearer_token
from jarwatch_controller.console.context import Context, from_body, http_error, reply
from jarwatch_controller.console.users import (
    GUESS_EVERY_S,
    MAX_PASSWORD_LENGTH,
    TooManyGuessesError,
)
from jarwatch_runtime.worker import Worker


class _Credentials(BaseModel):
    name: str = Field(max_length=64)
    password: str = Field(max_length=MAX_PASSWORD_LENGTH)


class SessionRoutes:
    def __init__(self, context: Context, hashing: Worker) -> None:
        """`hashing` is a thread of its own, so that a large report does not delay a sign-in."""
        self._controller = context.controller
        self._sessions = context.access.sessions
        self._hashing = hashing

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/session", self._offer, name="session"),
            web.post("/api/session", self._sign_in, name="session"),
            web.delete("/api/session", self._sign_out, name="session"),
        ]

    async def _offer(self, request: web.Request) -> web.Response:
        """Tells the page whether to ask for a name and a password, or for the token."""
        settings = self._controller.site.http
        return reply({"has_users": bool(settings and settings.users)})

    async def _sign_in(self, request: web.Request) -> web.Response:
        given = await from_body(_Credentials, request)
        try:
            token = await self._sessions.sign_in(
                given.name, given.password, request.remote, time.monotonic(), self._hashing
            )
        except TooManyGuessesError:
            message = f"Too many attempts. Wait {GUESS_EVERY_S:.0f} seconds, then try again."
            raise http_error(web.HTTPTooManyRequests, message) from None
        if token is None:
            raise http_error(web.HTTPUnauthorized, "The name or the password is wrong.")
        return reply({"token": token})

    async def _sign_out(self, request: web.Request) -> web.Response:
        self._sessions.sign_out(bearer_token(request))
        return reply({"ok": True})
