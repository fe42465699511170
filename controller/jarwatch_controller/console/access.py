"""Who may read and who may command.

The token is sent in a header and never in a cookie. So a browser never sends it automatically, and
a page from another web site cannot use it.
"""

import hashlib
import hmac
import logging
import os
import secrets
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from jarwatch_schemas.site.console import Http, is_loopback
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.model import Site

log = logging.getLogger(__name__)

MIN_TOKEN_LENGTH = 16
PASS_S = 3600
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-IP")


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
    """Owns the token. It checks requests against it, and signs the passes in report links."""

    def __init__(self, settings: Http, token: str) -> None:
        self._token = token.encode()
        self._open_to_read = is_loopback(settings.host) and not settings.private

    def may_command(self, request: web.Request) -> bool:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        return scheme.lower() == "bearer" and _matches(token.strip(), self._token)

    def may_read(self, request: web.Request) -> bool:
        return (self._open_to_read and _is_local(request)) or self.may_command(request)

    def issue_pass(self, path: str, now_s: float) -> str:
        """Lets a link open one page for an hour or two, since a link can carry no header."""
        return self._sign(path, int(now_s // PASS_S))

    def has_pass(self, request: web.Request, now_s: float) -> bool:
        shown, period = request.query.get("pass", ""), int(now_s // PASS_S)
        return any(_matches(shown, self._sign(request.path, period - n).encode()) for n in (0, 1))

    def _sign(self, path: str, period: int) -> str:
        message = f"{period} {path}".encode(errors="replace")
        return hmac.new(self._token, message, hashlib.sha256).hexdigest()[:32]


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
