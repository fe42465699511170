"""Named users: their passwords, their sessions, and the limits on guessing."""

import hashlib
import logging
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError, VerifyMismatchError

from jarwatch_runtime.rate_limit import QuietLog, TokenBucket
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.site.console import ConsoleUser, Role
from jarwatch_schemas.site.errors import SiteError

log = logging.getLogger(__name__)

MIN_PASSWORD_LENGTH = 10
MAX_PASSWORD_LENGTH = 256
GUESSES_AT_ONCE = 5
GUESS_EVERY_S = 30.0
"""For one name from one address. So a guesser elsewhere does not lock that user out."""
SITE_GUESSES_AT_ONCE = 20
SITE_GUESS_EVERY_S = 2.0
"""For all names and addresses together. It also limits the time that is spent on hashing."""
IDLE_S = 12 * 3600.0
MAX_SESSIONS = 32
"""For each user. One more ends the session that has been unused for longest."""
CHECK_HASHES_EVERY_S = 2.0
_MAX_GUESSERS = 256
"""More than the site's limit lets guess in the time that one allowance takes to refill."""

_HASHER = PasswordHasher()


class User(NamedTuple):
    name: str | None
    """None for a holder of the console's token."""
    role: Role


class TooManyGuessesError(Exception):
    """The password was not checked."""


@dataclass
class _Session:
    name: str
    password_hash: str
    """The one that the user signed in with."""
    used_s: float


def hash_password(password: str) -> str:
    """Argon2id with a random salt, as one line of text."""
    return _HASHER.hash(password)


class Sessions:
    """Owns the sessions. They are kept in memory only, so a restart signs every user out."""

    def __init__(self, users: Callable[[], Mapping[str, ConsoleUser]]) -> None:
        """`users` is asked at each request, so a reloaded site file applies to open sessions."""
        self._users = users
        self._open: dict[bytes, _Session] = {}
        self._guessers: dict[tuple[str, str | None], TokenBucket] = {}
        self._site_guesses = TokenBucket(1 / SITE_GUESS_EVERY_S, SITE_GUESSES_AT_ONCE)
        self._quiet = QuietLog(log)

    async def sign_in(
        self, name: str, password: str, address: str | None, now_s: float, worker: Worker
    ) -> str | None:
        """The token of a new session, or None if the name or the password is wrong."""
        self._count_guess((name, address), now_s)
        user = self._users().get(name)
        matched = await worker.submit(partial(self._matching_hash, name, user, password))
        if matched is None:
            # A name that is not a user's may be a password that was typed in the wrong field.
            self._quiet.warn(
                "a sign-in from %s failed for %s", address, name if user else "no user"
            )
            return None
        self._guessers.pop((name, address), None)
        own = [key for key, session in self._open.items() if session.name == name]
        if len(own) >= MAX_SESSIONS:
            del self._open[min(own, key=lambda key: self._open[key].used_s)]
        token = secrets.token_urlsafe()
        self._open[_digest(token)] = _Session(name, matched, now_s)
        log.info("%s signed in to the console from %s", name, address)
        return token

    def sign_out(self, token: str) -> None:
        self._open.pop(_digest(token), None)

    def drop_removed_users(self) -> None:
        """So that their sessions do not work again if the name is later given to someone else."""
        users = self._users()
        self._open = {key: each for key, each in self._open.items() if each.name in users}

    async def drop_changed_passwords(self, worker: Worker) -> None:
        """End each session whose user's hash is now another, or can no longer be read."""
        sessions, users = dict(self._open), self._users()
        names = {session.name for session in sessions.values()} & users.keys()
        hashes = await worker.submit(lambda: {name: _stored_hash(users[name]) for name in names})
        for key, session in sessions.items():
            if hashes.get(session.name) != session.password_hash:
                self._open.pop(key, None)

    def user(self, token: str, now_s: float) -> User | None:
        if (session := self._open.get(_digest(token))) is None:
            return None
        settings = self._users().get(session.name)
        if settings is None or now_s - session.used_s > IDLE_S:
            self.sign_out(token)
            return None
        session.used_s = now_s
        return User(session.name, settings.role)

    def _count_guess(self, guesser: tuple[str, str | None], now_s: float) -> None:
        allowance = self._guessers.get(guesser) or TokenBucket(1 / GUESS_EVERY_S, GUESSES_AT_ONCE)
        if not (allowance.take(now_s) and self._site_guesses.take(now_s)):
            raise TooManyGuessesError
        self._guessers.pop(guesser, None)
        self._guessers[guesser] = allowance
        if len(self._guessers) > _MAX_GUESSERS:
            del self._guessers[next(iter(self._guessers))]

    def _matching_hash(self, name: str, user: ConsoleUser | None, password: str) -> str | None:
        """The user's hash, if the password is right. It is read each time, as it may be new."""
        try:
            # An unknown name takes as long as a known one, so the time does not tell them apart.
            stored = user.password_hash.read() if user else _decoy_hash()
            _HASHER.verify(stored, password)
        except VerifyMismatchError:
            return None
        except SiteError as error:
            self._quiet.warn("http.users.%s.password_hash: %s", name, str(error))
            return None
        except (InvalidHashError, VerificationError, UnicodeError):
            fix = "make one with `jarwatch password`"
            self._quiet.warn("http.users.%s.password_hash is not a hash; %s", name, fix)
            return None
        return stored if user else None


def _stored_hash(user: ConsoleUser) -> str | None:
    try:
        return user.password_hash.read()
    except SiteError:
        return None


@cache
def _decoy_hash() -> str:
    return hash_password(secrets.token_urlsafe())


def _digest(token: str) -> bytes:
    """Sessions are found by digest, so the time of a look-up says nothing about a token."""
    return hashlib.sha256(token.encode(errors="replace")).digest()
