"""Mosquitto 2.0's password file: `user:$7$rounds$salt$hash`, by PBKDF2 with SHA-512."""

import hashlib
import secrets
from base64 import b64decode, b64encode
from collections.abc import Sequence
from contextlib import suppress

from jarwatch.errors import BadInputError
from jarwatch.mosquitto.acl import Grant

_SALT_BYTES = 12
_ROUNDS = 101
"""Mosquitto's default. It hashes on its only thread, and all edges may connect at once."""


def password_text(grants: Sequence[Grant], before: str) -> str:
    """The password file. Accounts keep their salts from `before`, so unchanged lines stay equal."""
    salts = _salts(before)
    lines = []
    for username, password in _passwords(grants).items():
        salt = salts.get(username) or secrets.token_bytes(_SALT_BYTES)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
        hashed = f"$7${_ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}"
        lines.append(f"{username}:{hashed}\n")
    return "".join(lines)


def _passwords(grants: Sequence[Grant]) -> dict[str, str]:
    passwords: dict[str, str] = {}
    holders: dict[str, Grant] = {}
    for grant in grants:
        password = grant.password.read()
        if passwords.setdefault(grant.username, password) != password:
            raise BadInputError(
                f"{grant.origin} has a different password in an earlier site file. Give the "
                "account one password in all sites."
            )
        if (first := holders.setdefault(password, grant)).username != grant.username:
            raise BadInputError(
                f"{first.origin} and {grant.origin} have the same password, so each could log in "
                "as the other; give each its own"
            )
    return passwords


def _salts(text: str) -> dict[str, bytes]:
    salts = {}
    for line in text.splitlines():
        with suppress(IndexError, ValueError):
            if len(salt := b64decode(line.split("$")[3])) == _SALT_BYTES:
                salts[line.partition(":")[0]] = salt
    return salts
