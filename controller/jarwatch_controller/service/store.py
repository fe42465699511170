"""The controller's state in SQLite. A slow or failed save never delays protection."""

import asyncio
import logging
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from jarwatch_controller.time_slices import paced
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_runtime.storage import StorageError, is_damage, open_database, set_aside
from jarwatch_runtime.worker import Worker

log = logging.getLogger(__name__)

MIGRATIONS = (
    """
    CREATE TABLE memory (
        cabinet TEXT NOT NULL, part TEXT NOT NULL, json BLOB NOT NULL, PRIMARY KEY (cabinet, part)
    );
    CREATE TABLE unreadable (cabinet TEXT NOT NULL, part TEXT NOT NULL, json BLOB NOT NULL)
    """,
)

_GATHER_S = 0.05
_RETRY_S = 5.0
_LOSS_ALARM_S = 3600.0

Parts = Mapping[str, bytes]


class Store:
    """Owns the state file, and the list of what must be written to it.

    A cabinet's state is a few named JSON documents, its parts. They are encoded on the event loop
    and written on a thread. A write that fails is tried again.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._database: sqlite3.Connection | None = None
        self._due: dict[tuple[str, str], Callable[[], Parts]] = {}
        self._changed = asyncio.Event()
        self._written = asyncio.Event()
        self._failure: str | None = None
        self._loss: tuple[float, str] | None = None
        self._unsaved = set[tuple[str, str]]()
        """The keys of `_due` whose function raised an exception the last time."""
        self._quiet = QuietLog(log)

    @property
    def faults(self) -> list[str]:
        """Why state cannot be saved, or what was lost within the last hour."""
        recent = self._loss and time.monotonic() - self._loss[0] < _LOSS_ALARM_S
        of_file = self._failure or (self._loss[1] if self._loss and recent else None)
        return ([of_file] if of_file else []) + [
            f"Software error: the controller could not save the state of {cabinet}"
            for cabinet in sorted({cabinet for cabinet, _ in self._unsaved})
        ]

    def load(self) -> dict[str, dict[str, bytes]]:
        """Every cabinet's saved parts. Blocks, so call it before serving."""
        memories = defaultdict[str, dict[str, bytes]](dict)
        try:
            for cabinet, part, text in self._open().execute("SELECT * FROM memory"):
                memories[cabinet][part] = text
        except (StorageError, sqlite3.Error) as error:
            self._fail(error)
        return memories

    def discard(self, cabinet: str) -> None:
        """Move a cabinet's unreadable state to the table `unreadable`. Blocks, like `load`."""
        self._lose(f"The saved state of {cabinet} could not be read. A copy is kept in the file.")
        try:
            with self._open() as database:
                keep = "INSERT INTO unreadable SELECT * FROM memory WHERE cabinet = ?"
                database.execute(keep, [cabinet])
                database.execute("DELETE FROM memory WHERE cabinet = ?", [cabinet])
        except (StorageError, sqlite3.Error) as error:
            self._fail(error)

    def save(self, cabinet: str, owner: str, parts: Callable[[], Parts]) -> None:
        """Call `parts` soon and write its result. Repeats for one cabinet and owner are merged."""
        self._due[cabinet, owner] = parts
        self._written.clear()
        self._changed.set()

    async def flush(self) -> None:
        """Return once all that is due has been written, or has failed to be."""
        await self._written.wait()

    async def run(self) -> None:
        disk = Worker("state")
        try:
            while True:
                await self._changed.wait()
                await asyncio.sleep(_GATHER_S)
                self._changed.clear()
                saved = await self._write_due(disk)
                if not (saved and self._due):
                    self._written.set()
                if not saved:
                    await asyncio.sleep(_RETRY_S)
                    self._changed.set()
        finally:
            last = asyncio.ensure_future(self._write_due(disk))
            await asyncio.wait([last], timeout=_RETRY_S)
            await asyncio.wait([disk.submit(self._close)], timeout=1.0)
            disk.close()

    async def _write_due(self, disk: Worker) -> bool:
        due, rows = dict(self._due), []
        self._due.clear()
        saved = False
        try:
            async for (cabinet, owner), parts in paced(due.items()):
                rows += self._rows(cabinet, owner, parts)
            saved = await disk.submit(partial(self._write, rows))
        finally:
            if not saved:
                self._due = due | self._due
        return saved

    def _rows(
        self, cabinet: str, owner: str, parts: Callable[[], Parts]
    ) -> list[tuple[str, str, bytes]]:
        """No rows if `parts` raises. The file then keeps what was saved for it before."""
        try:
            rows = [(cabinet, part, text) for part, text in parts().items()]
        except Exception:
            self._unsaved.add((cabinet, owner))
            self._quiet.warn(
                "%s: software error: could not save the state", cabinet, traceback=True
            )
            return []
        self._unsaved.discard((cabinet, owner))
        return rows

    def _write(self, rows: list[tuple[str, str, bytes]]) -> bool:
        try:
            with self._open() as database:
                database.executemany("INSERT OR REPLACE INTO memory VALUES (?, ?, ?)", rows)
        except (StorageError, sqlite3.Error) as error:
            self._fail(error)
            return False
        self._failure = None
        return True

    def _open(self) -> sqlite3.Connection:
        if self._database is None:
            self._database, damage = open_database(self._path, MIGRATIONS)
            if damage:
                self._lose(damage)
        return self._database

    def _close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    def _lose(self, what: str) -> None:
        log.error("%s", what)
        self._loss = (time.monotonic(), what)

    def _fail(self, error: StorageError | sqlite3.Error) -> None:
        failure = f"State cannot be saved: {error}"
        if failure != self._failure:
            log.error("%s", failure)
        self._failure = failure
        self._close()
        if isinstance(error, sqlite3.Error) and _is_wrong_file(error):
            with suppress(OSError):  # A read-only disk keeps the file, and the alarm stays active.
                aside = set_aside(self._path)
                self._lose(f"{self._path.name} was damaged and is kept as {aside.name}")


def _is_wrong_file(error: sqlite3.Error) -> bool:
    return is_damage(error) or "no such table" in str(error)
