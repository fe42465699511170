"""Who may log in to the NUT server, and as what."""

import asyncio
import hashlib
import hmac
import logging
import re
import secrets
import time
from collections.abc import Mapping

from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.integrations import NutUser

log = logging.getLogger(__name__)

_GUESS_EVERY_S = 1.0


class Logins:
    """Owns the password digests, and the delay after a wrong password."""

    def __init__(self, users: Mapping[str, NutUser]) -> None:
        self._users = users
        self._digests = {name: _digest(_password(name, user)) for name, user in users.items()}
        self._decoy = _digest(secrets.token_hex())
        self._blocked_until_s: dict[str, float] = {}
        self._quiet = QuietLog(log)

    def is_stage(self, username: str) -> bool:
        return username in self._users and self._users[username].is_stage

    async def check(self, username: str, password: str, address: str) -> NutUser | None:
        """After a wrong password, all connections from that address wait for one second."""
        while time.monotonic() < (until_s := self._blocked_until_s.get(address, 0.0)):  # noqa: ASYNC110
            await asyncio.sleep(until_s - time.monotonic())
        # Compare digests, with a decoy for unknown users, so timing reveals no length or user name.
        if hmac.compare_digest(_digest(password), self._digests.get(username, self._decoy)):
            return self._users[username]
        now_s = time.monotonic()
        self._blocked_until_s = {a: s for a, s in self._blocked_until_s.items() if s > now_s}
        self._blocked_until_s[address] = now_s + _GUESS_EVERY_S
        # An unknown name is not logged: it may be a password in the wrong place.
        who = username if username in self._users else "an unknown user"
        self._quiet.warn("NUT: refused the password of %s from %s", who, address)
        return None


def _password(name: str, user: NutUser) -> str:
    password = user.password.read()
    if not re.fullmatch(r"[!#-~]+", password):
        raise SiteError(
            f"nut.users.{name}.password: upsmon cannot send it; "
            "use printable ASCII without spaces or double quotes"
        )
    return password


def _digest(password: str) -> bytes:
    return hashlib.sha256(password.encode()).digest()
