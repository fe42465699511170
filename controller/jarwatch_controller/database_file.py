"""What the history file and the life file share: one connection that recovers from damage."""

import logging
import sqlite3
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jarwatch_runtime.storage import StorageError, open_database, set_aside

log = logging.getLogger(__name__)


class DatabaseFile(ABC):
    """Owns one connection to an SQLite file.

    A call that fails raises `StorageError`, and the next call opens the file again.
    """

    _verb = "use"
    """For the message of a call that fails."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.loss: tuple[float, str] | None = None
        """When a damaged file was last set aside, on the monotonic clock, and what it is called."""
        self._database: sqlite3.Connection | None = None

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    @abstractmethod
    def _open(self) -> sqlite3.Connection:
        """Open the file, and keep the connection in `_database`."""

    @abstractmethod
    def _is_lost(self, error: sqlite3.Error) -> bool:
        """Whether to set the file aside after this error, and begin a new one."""

    def _open_to_write(self, migrations: Sequence[str]) -> sqlite3.Connection:
        # Checking a large file would delay the start. Damage is found when a query reaches it.
        self._database, damage = open_database(self.path, migrations, check=False)
        if damage:
            self._lose(damage)
        self._database.execute("PRAGMA synchronous = FULL")
        return self._database

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database or self._open() as database:
                yield database
        except sqlite3.Error as error:
            self.close()
            if self._is_lost(error):
                with suppress(OSError):
                    aside = set_aside(self.path)
                    self._lose(f"{self.path.name} was damaged and is kept as {aside.name}")
            raise StorageError(f"cannot {self._verb} {self.path}: {error}") from error

    def _lose(self, what: str) -> None:
        log.error("%s", what)
        self.loss = (time.monotonic(), what)
