"""Who sent a request, and what that user may do.

A request shows the console's token or a session's. Either is sent in a header and never in a
cookie. So a browser never sends it automatically, and a page from another web site cannot use it.
"""

import hashlib
import hmac
import logging
import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from jarwatch_controller.console.users import Sessions, User
from jarwatch_schemas.site.console import Http, Role, is_loopback
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.model import CabinetSpec, Site

log = logging.getLogger(__name__)

MIN_TOKEN_LENGTH = 16
PASS_S = 3600
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-IP")
_FOR_OPERATORS = {
    "acknowledge",
    "cancel_shutdown",
    "overcharge",
    "equalize",
    "float",
    "limit_charge_current",
    "inhibit_charge",
    "battery_test",
    "abort_test",
    "maintenance",
    "set_mode",
    "replace_jar",
    "set_baseline",
}
"""The commands that cannot drop a load. A command that is added later needs an administrator
until it is listed here. `restore` is not, because it power-cycles servers."""
_DROP_A_BANKS_LOAD = {"set_mode", "inhibit_charge"}
"""A bank's load is always on its batteries. The mode chooses which, and with no charge they run
empty."""


def role_needed(command: str, spec: CabinetSpec | None) -> Role:
    """The least role for a command."""
    if command == "status":
        return Role.VIEWER
    if spec is not None and spec.bank is not None and command in _DROP_A_BANKS_LOAD:
        return Role.ADMINISTRATOR
    return Role.OPERATOR if command in _FOR_OPERATORS else Role.ADMINISTRATOR


def refusal(user: User, needed: Role) -> str | None:
    """Why the user may not do what needs this role. None if the user may."""
    if user.role.includes(needed):
        return None
    return f"This needs the role {needed}. {user.name} has the role {user.role}."


def read_token(site: Site) -> str:
    """The site file's token, or else the one in `data_dir`, which is made on first use.

    A bad secret is a `SiteError`, and a disk that cannot keep the token an `OSError`.
    """
    if site.http and site.http.token:
        if not _is_usable(token := site.http.token.read()):
            raise SiteError(
                f"http.token must be at least {MIN_TOKEN_LENGTH} ASCII characters with no spaces; "
                "make one with: openssl rand -hex 16"
            )
        return token
    path = site.data_dir / "console-token"
    with suppress(FileNotFoundError, UnicodeError):
        if _is_usable(token := path.read_text(encoding="ascii").strip()):
            log.info("the console's token is in %s", path)
            return token
    _write_privately(path, token := secrets.token_urlsafe(16))
    log.info("a new token for the console is in %s", path)
    return token


def _is_usable(token: str) -> bool:
    return len(token) >= MIN_TOKEN_LENGTH and all("!" <= letter <= "~" for letter in token)


def _write_privately(path: Path, token: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(f"{token}\n")


class Access:
    """Owns the token and the sessions. It also signs the passes in report links."""

    def __init__(self, settings: Callable[[], Http], token: str) -> None:
        self.sessions = Sessions(lambda: settings().users)
        self._token = token.encode()
        self._settings = settings
        # The port stays where it was opened, whatever a reloaded site file says.
        self._on_loopback = is_loopback(settings().host)

    def user(self, request: web.Request) -> User | None:
        token = bearer_token(request)
        if _matches(token, self._token):
            return User(None, Role.ADMINISTRATOR)
        return self.sessions.user(token, time.monotonic())

    def may_read(self, request: web.Request) -> bool:
        is_open = self._on_loopback and not self._settings().private
        return (is_open and _is_local(request)) or self.user(request) is not None

    def link(self, path: str, now_s: float) -> str:
        """The relative address of a report, with a pass that opens it for an hour or two.

        A link can carry no header, so it cannot show the token.
        """
        return f"{path[1:]}?pass={self._sign(path, int(now_s // PASS_S))}"

    def has_pass(self, request: web.Request, now_s: float) -> bool:
        shown, period = request.query.get("pass", ""), int(now_s // PASS_S)
        return any(_matches(shown, self._sign(request.path, period - n).encode()) for n in (0, 1))

    def _sign(self, path: str, period: int) -> str:
        message = f"{period} {path}".encode(errors="replace")
        return hmac.new(self._token, message, hashlib.sha256).hexdigest()[:32]


def bearer_token(request: web.Request) -> str:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def is_cross_site(request: web.Request) -> bool:
    """Whether a browser says that another origin's page sent this. False for programs."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("Host")


def _is_local(request: web.Request) -> bool:
    """Checks the Host header, which stops DNS rebinding: such a page still sends its own name."""
    if any(header in request.headers for header in _PROXY_HEADERS):
        return False
    try:
        return is_loopback(urlsplit(f"//{request.headers.get('Host', '')}").hostname or "")
    except ValueError:
        return False


def _matches(shown: str, secret: bytes) -> bool:
    return hmac.compare_digest(shown.encode(errors="replace"), secret)
