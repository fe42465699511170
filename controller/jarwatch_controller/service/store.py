"""The controller's state in SQLite. A slow or failed save never delays protection."""

import asyncio
import logging
import sqlite3
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from jarwatch_controller.time_slices import paced
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_runtime.storage import (
    StorageError,
    connect_read_only,
    is_damage,
    open_database,
    set_aside,
)
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.site.model import Site

log = logging.getLogger(__name__)

MIGRATIONS = (
    """
    CREATE TABLE memory (
        cabinet TEXT NOT NULL, part TEXT NOT NULL, json BLOB NOT NULL, PRIMARY KEY (cabinet, part)
    );
    CREATE TABLE unreadable (cabinet TEXT NOT NULL, part TEXT NOT NULL, json BLOB NOT NULL)
    """,
    """
    CREATE TABLE journal (number INTEGER PRIMARY KEY, json BLOB NOT NULL);
    CREATE TABLE replaced (cabinet TEXT NOT NULL, part TEXT NOT NULL, json BLOB NOT NULL)
    """,
)

LONGEST_WAIT_S = 2.0
"""How long an event or a reply waits for a slow disk. Then it is sent unsaved."""
_GATHER_S = 0.05
_RETRY_S = 5.0
_LOSS_ALARM_S = 3600.0
_JOURNAL_KEPT = 20_000
"""The most entries, for when history cannot take them."""
_UNWRITTEN_KEPT = 1000
"""The most entries of one cabinet that wait for a disk that has failed."""

Parts = Mapping[str, bytes | None]
"""None deletes a part."""
_Statement = tuple[str, list[Any]]
K = TypeVar("K")
V = TypeVar("V")


def state_path(site: Site) -> Path:
    return site.data_dir / f"state-{site.site}.sqlite"


def read_state(path: Path) -> dict[str, dict[str, bytes]]:
    """Every cabinet's saved parts, without changing the file. Raises `sqlite3.Error`."""
    with closing(connect_read_only(path)) as database:
        return _memories(database)


@dataclass(slots=True)
class _Due:
    """What must be written for one cabinet. It is encoded at one moment, and written together."""

    owners: dict[str, Callable[[], Parts]] = field(default_factory=dict)
    entries: deque[tuple[int, Callable[[], bytes]]] = field(
        default_factory=lambda: deque(maxlen=_UNWRITTEN_KEPT)
    )
    renamed_from: str | None = None

    def then(self, later: "_Due") -> "_Due":
        self.entries += later.entries
        renamed_from = later.renamed_from or self.renamed_from
        return _Due(self.owners | later.owners, self.entries, renamed_from)


class Store:
    """Owns the state file, and the list of what must be written to it.

    A cabinet's state is a few named JSON documents, its parts. They are encoded on the event loop
    and written on a thread. A write that fails is tried again.
    """

    def __init__(self, path: Path, settle: Callable[[str], None] = lambda cabinet: None) -> None:
        """`settle` is called before a cabinet is encoded, to finish a frame that it has begun."""
        self._path = path
        self._settle = settle
        self._database: sqlite3.Connection | None = None
        self._due: dict[str, _Due] = {}
        self._trim_to = 0
        self._changed = asyncio.Event()
        self._next_write: asyncio.Event | None = None
        """Set when the write that has not begun yet is over. None until `run`."""
        self._this_write: asyncio.Event | None = None
        self._writing_since_s: float | None = None
        self._failure: str | None = None
        self._loss: tuple[float, str] | None = None
        self._unsaved = set[tuple[str, str]]()
        """The cabinets and owners whose function raised an exception the last time."""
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
        try:
            return _memories(self._open())
        except (StorageError, sqlite3.Error) as error:
            self._fail(error)
            return {}

    def load_journal(self) -> list[tuple[int, bytes]]:
        """Blocks, like `load`."""
        try:
            return self._open().execute("SELECT * FROM journal ORDER BY number").fetchall()
        except (StorageError, sqlite3.Error) as error:
            self._fail(error)
            return []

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
        self._due_of(cabinet).owners[owner] = parts

    def append(self, cabinet: str, number: int, entry: Callable[[], bytes]) -> None:
        """Add an entry to the journal, in one transaction with the cabinet's due parts."""
        self._due_of(cabinet).entries.append((number, entry))

    def trim_journal(self, last: int) -> None:
        self._trim_to = last
        self._changed.set()

    def rename(self, old: str, new: str) -> None:
        """Give a cabinet's state to another name. What that had goes to the table `replaced`."""
        due = self._due_of(new)
        due.owners, due.renamed_from = {}, old
        if before := self._due.pop(old, None):
            self._due[new] = before.then(due)

    async def saved(self) -> None:
        """Return once all that is due has been written, or the disk has failed or is too slow."""
        write = self._next_write if self._due else self._this_write
        if write and not self._failure:
            busy_s = time.monotonic() - (self._writing_since_s or time.monotonic())
            with suppress(TimeoutError):
                async with asyncio.timeout(LONGEST_WAIT_S - busy_s):
                    await write.wait()

    async def run(self) -> None:
        disk, self._next_write = Worker("state"), asyncio.Event()
        try:
            while True:
                await self._changed.wait()
                await asyncio.sleep(_GATHER_S)
                self._changed.clear()
                if not await self._write_due(disk):
                    await asyncio.sleep(_RETRY_S)
                    self._changed.set()
        finally:
            last = asyncio.ensure_future(self._write_due(disk))
            await asyncio.wait([last], timeout=_RETRY_S)
            await asyncio.wait([disk.submit(self._close)], timeout=1.0)
            self._next_write = None
            disk.close()

    def _due_of(self, cabinet: str) -> _Due:
        self._changed.set()
        if cabinet not in self._due:
            self._due[cabinet] = _Due()
        return self._due[cabinet]

    async def _write_due(self, disk: Worker) -> bool:
        over, self._next_write = self._next_write or asyncio.Event(), asyncio.Event()
        self._this_write, saved = over, False
        taken: dict[str, _Due] = {}
        statements: list[_Statement] = []
        try:
            async for cabinet in paced(list(self._due)):
                self._settle(cabinet)
                if due := self._due.pop(cabinet, None):
                    taken[cabinet] = due
                    statements += self._statements(cabinet, due)
            self._writing_since_s = time.monotonic()
            saved = await disk.submit(partial(self._write, statements, self._trim_to))
        finally:
            self._this_write = self._writing_since_s = None
            over.set()
            for cabinet, due in () if saved else taken.items():
                self._due[cabinet] = due.then(self._due.get(cabinet, _Due()))
        return saved

    def _statements(self, cabinet: str, due: _Due) -> list[_Statement]:
        statements: list[_Statement] = []
        if old := due.renamed_from:
            # A write that was cancelled may have been made, so this must do nothing a second time.
            displaced = "cabinet = ? AND EXISTS (SELECT 1 FROM memory WHERE cabinet = ?)"
            statements += [
                (f"INSERT INTO replaced SELECT * FROM memory WHERE {displaced}", [cabinet, old]),
                (f"DELETE FROM memory WHERE {displaced}", [cabinet, old]),
                ("UPDATE memory SET cabinet = ? WHERE cabinet = ?", [cabinet, old]),
            ]
        for owner, parts in due.owners.items():
            statements += [
                ("DELETE FROM memory WHERE cabinet = ? AND part = ?", [cabinet, part])
                if text is None
                else ("INSERT OR REPLACE INTO memory VALUES (?, ?, ?)", [cabinet, part, text])
                for part, text in self._encoded(cabinet, owner, parts).items()
            ]
        entries = self._encoded(cabinet, "journal", lambda: {n: get() for n, get in due.entries})
        add = "INSERT OR REPLACE INTO journal VALUES (?, ?)"
        return statements + [(add, [number, text]) for number, text in entries.items()]

    def _encoded(
        self, cabinet: str, owner: str, parts: Callable[[], Mapping[K, V]]
    ) -> Mapping[K, V]:
        """Nothing if `parts` raises. The file then keeps what was saved for it before."""
        try:
            encoded = parts()
        except Exception:
            self._unsaved.add((cabinet, owner))
            self._quiet.warn(
                "%s: software error: could not save the state", cabinet, traceback=True
            )
            return {}
        self._unsaved.discard((cabinet, owner))
        return encoded

    def _write(self, statements: list[_Statement], trim_to: int) -> bool:
        try:
            with self._open() as database:
                for statement in statements:
                    database.execute(*statement)
                newest = "(SELECT max(number) FROM journal)"
                trim = f"DELETE FROM journal WHERE number <= max(?, {newest} - ?)"
                database.execute(trim, [trim_to, _JOURNAL_KEPT])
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


def _memories(database: sqlite3.Connection) -> dict[str, dict[str, bytes]]:
    memories = defaultdict[str, dict[str, bytes]](dict)
    for cabinet, part, text in database.execute("SELECT * FROM memory"):
        memories[cabinet][part] = text
    return dict(memories)


def _is_wrong_file(error: sqlite3.Error) -> bool:
    return is_damage(error) or "no such table" in str(error)
