"""The checks and limits that every request passes."""

import asyncio
import time
from collections import Counter

from aiohttp import web
from aiohttp.typedefs import Handler

from jarwatch_controller.console.access import Access, is_cross_site
from jarwatch_controller.console.context import http_error, refused
from jarwatch_runtime.rate_limit import TokenBucket
from jarwatch_runtime.storage import StorageError

READS_PER_S = 100.0
READ_BURST = 300
MAX_SLOW_READS = 16
SLOW_SHARE = 0.2
"""The share of time for slow requests. Their thread shares the interpreter with protection."""
_LONGEST_REST_S = 5.0

_PUBLIC = {"page", "static", "library", "healthz"}
"""Routes that need no token, because they show nothing about the cabinets."""
_PLOTLY_STYLES = (
    "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=' "
    "'sha256-ji27qzEtxXZW+7dun6UwjHXJ18e6WAin1VvNtkzIE/o='"
)
"""The two style elements that plotly.js adds: an empty one that it fills with rules, and one for
maps. Another version may have other rules for maps. The browser then refuses only those."""
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_PLOTLY_STYLES}; "
        "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class _SlowQueue:
    """Requests whose work is done on a thread: one at a time, with a rest after each."""

    def __init__(self) -> None:
        self._queued = 0
        self._turn = asyncio.Lock()
        self._rested_s = 0.0

    async def serve(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._queued >= MAX_SLOW_READS:
            raise refused(
                web.HTTPTooManyRequests,
                "too many requests are waiting. Try again in a few seconds.",
            )
        self._queued += 1
        try:
            async with self._turn:
                await asyncio.sleep(self._rested_s - time.monotonic())
                began_s = time.monotonic()
                response = await handler(request)
                rest_s = (time.monotonic() - began_s) * (1 / SLOW_SHARE - 1)
                self._rested_s = time.monotonic() + min(rest_s, _LONGEST_REST_S)
                return response
        finally:
            self._queued -= 1


class Middleware:
    """Owns the rate limits and the queues for slow requests, and adds the security headers."""

    def __init__(self, access: Access) -> None:
        self.refusals = Counter[int]()
        """By HTTP status."""
        self._access = access
        # Signed-in users have their own allowance, which no one else can use up.
        self._allowance = {
            signed_in: TokenBucket(READS_PER_S, READ_BURST) for signed_in in (False, True)
        }
        # Two queues, so that a disk that hangs does not block the metrics.
        self._queues = {"metrics": _SlowQueue(), "slow": _SlowQueue()}

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        route = request.match_info.route.name or ""
        if route in _PUBLIC:
            return await handler(request)
        self._check(request, route)
        queue = self._queues.get(route.partition(".")[0]) if _is_read(request) else None
        try:
            return await (queue.serve(request, handler) if queue else handler(request))
        except StorageError as error:
            raise http_error(
                web.HTTPServiceUnavailable, f"History is unavailable: {error}"
            ) from None

    async def finish(self, request: web.Request, response: web.StreamResponse) -> None:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        response.headers["Server"] = "jarwatch"
        if response.status == web.HTTPUnauthorized.status_code:
            response.headers["WWW-Authenticate"] = "Bearer"
        if response.status >= web.HTTPBadRequest.status_code:
            self.refusals[response.status] += 1

    def _check(self, request: web.Request, route: str) -> None:
        """The handler of a request that changes something checks the user's role."""
        access = self._access
        has_pass = route.startswith("slow.report.") and access.has_pass(request, time.time())
        if is_cross_site(request) and not has_pass:
            raise refused(
                web.HTTPForbidden, "it came from another web site. Open the console directly."
            )
        if route == "session":
            return
        signed_in = access.user(request) is not None
        if not _is_read(request):
            if not signed_in:
                raise refused(web.HTTPUnauthorized, "sign in to change anything.")
        elif not (has_pass or access.may_read(request)):
            raise refused(web.HTTPUnauthorized, "sign in to read this console.")
        elif not self._allowance[signed_in].take(time.monotonic()):
            raise refused(
                web.HTTPTooManyRequests, "too many requests per second. Try again in a few seconds."
            )


def _is_read(request: web.Request) -> bool:
    return request.method in ("GET", "HEAD")
