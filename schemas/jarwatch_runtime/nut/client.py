"""A client of upsd, NUT's server."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from jarwatch_runtime.nut.quoting import MAX_LINE_BYTES, NutError, escape, split

TIMEOUT_S = 4.0
"""For one request with its whole answer."""
_MOST_LINES = 5000
"""A large three-phase UPS with switched outlets has several hundred variables."""
_LOOK_S = 0.001
"""How long to look for bytes that have already arrived."""
_ERROR_WORD = re.compile(r"[A-Z-]{1,40}")
_NOT_NUT = "its answer is not in NUT's protocol"
_MEANINGS = {
    "ACCESS-DENIED": "the password is wrong, or upsd.users does not give this user the right",
    "CMD-NOT-SUPPORTED": "its driver has no such command",
    "DATA-STALE": "its driver hangs, or has lost the UPS",
    "DRIVER-NOT-CONNECTED": "its driver is not running",
    "UNKNOWN-UPS": "the server has no UPS of that name",
}

_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class UpsdLogin(NamedTuple):
    username: str
    password: str


class UpsdConnection:
    """Owns one connection. It is opened by the first request, and again after any failure.

    Every failure raises `NutError`, whose text is upsd's word for the error, or else a reason.
    The text never repeats an answer, because that could hold the password.
    """

    def __init__(self, host: str, port: int, login: UpsdLogin | None = None) -> None:
        self._address = host, port
        self._login = login
        self._streams: _Streams | None = None

    async def request(self, line: str) -> None:
        """Send a request whose answer is `OK`."""
        async with self._exchange() as (reader, writer):
            await _expect_ok(reader, writer, line)

    async def variables(self, ups: str) -> dict[str, str]:
        """A variable whose value has broken quotes is left out."""
        return {row[0]: row[1] for row in await self._list("VAR", ups) if len(row) == 2}

    async def commands(self, ups: str) -> list[str]:
        """The instant commands that the UPS's driver offers."""
        return [row[0] for row in await self._list("CMD", ups)]

    async def devices(self) -> list[str]:
        """The names of the server's UPSs."""
        return [row[0] for row in await self._list("UPS")]

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].close()
            self._streams = None

    async def _list(self, *subject: str) -> list[list[str]]:
        """The first one to three words of each row, after those that repeat the subject."""
        async with self._exchange() as (reader, writer):
            writer.write(f"LIST {' '.join(subject)}\n".encode())
            if (await _answer(reader))[:3] != ["BEGIN", "LIST", subject[0]]:
                raise NutError(_NOT_NUT)
            rows: list[list[str]] = []
            while (words := await _answer(reader))[:2] != ["END", "LIST"]:
                about, row = words[: len(subject)], words[len(subject) :]
                is_asked = " ".join(about).lower() == " ".join(subject).lower()
                if not (is_asked and row) or len(rows) >= _MOST_LINES:
                    raise NutError(_NOT_NUT)
                rows.append(row[:3])
            return rows

    @asynccontextmanager
    async def _exchange(self) -> AsyncIterator[_Streams]:
        finished = False
        try:
            async with asyncio.timeout(TIMEOUT_S):
                if self._streams and not await _is_quiet(self._streams[0]):
                    self.close()
                yield self._streams or await self._connect()
            finished = True
        except (OSError, EOFError) as error:
            raise NutError("it does not answer") from error
        except asyncio.LimitOverrunError as error:
            raise NutError(_NOT_NUT) from error
        finally:
            if not finished:
                self.close()

    async def _connect(self) -> _Streams:
        reader, writer = await asyncio.open_connection(*self._address, limit=MAX_LINE_BYTES)
        self._streams = reader, writer
        if login := self._login:
            await _expect_ok(reader, writer, f"USERNAME {login.username}")
            await _expect_ok(reader, writer, f"PASSWORD {escape(login.password)}")
        return reader, writer


def explain(error: NutError) -> str:
    meaning = _MEANINGS.get(str(error))
    return f"{meaning} ({error})" if meaning else str(error)


async def _is_quiet(reader: asyncio.StreamReader) -> bool:
    """upsd speaks only when it is asked. An answer too many would make every later one late."""
    try:
        async with asyncio.timeout(_LOOK_S):
            await reader.read(1)
    except TimeoutError:
        return True
    return False


async def _expect_ok(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, line: str) -> None:
    writer.write(f"{line}\n".encode())
    if (await _answer(reader))[:1] != ["OK"]:
        raise NutError(_NOT_NUT)


async def _answer(reader: asyncio.StreamReader) -> list[str]:
    words = split((await reader.readuntil()).decode(errors="replace"))
    if words[:1] == ["ERR"]:
        raise NutError(words[1] if words[1:] and _ERROR_WORD.fullmatch(words[1]) else _NOT_NUT)
    return words
