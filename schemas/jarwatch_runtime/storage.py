"""Files that must survive a power cut: versioned SQLite, and renaming a damaged file."""

import logging
import os
import sqlite3
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB}


class StorageError(OSError):
    """A file cannot be used at present. It has been left as it was."""


class Opened(NamedTuple):
    connection: sqlite3.Connection
    damage: str | None
    """What was lost, if the file was damaged and a new one was started."""


def open_database(path: Path, migrations: Sequence[str], *, check: bool = True) -> Opened:
    """Open `path` at the newest version, which is the number of migrations.

    `migrations[n]` is the SQL script that takes version n to n + 1; each runs in a transaction.
    `check` reads the whole file to find damage, which is too slow for a large one.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            return Opened(_open(path, migrations, check), None)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            damage = f"{path.name} was damaged and is kept as {set_aside(path).name}"
            log.error("%s: %s", damage, error)
            return Opened(_open(path, migrations, check=False), damage)
    except StorageError:
        raise
    except (OSError, sqlite3.Error) as error:
        raise StorageError(f"cannot open {path}: {getattr(error, 'strerror', error)}") from error


def connect_read_only(path: Path) -> sqlite3.Connection:
    """A connection that leaves the folder as it is, whether or not a writer is running."""
    # With no writer running, SQLite would create its -wal and -shm files. The reader may not be
    # allowed to, or the controller's user may be unable to write them later.
    idle = not path.with_name(path.name + "-wal").exists()
    mode = "immutable=1" if idle else "mode=ro"
    return sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)


def open_to_read(path: Path, migrations: Sequence[str]) -> sqlite3.Connection:
    """Open `path` without changing it. A file that does not exist yet has empty tables."""
    if not path.exists():
        empty = sqlite3.connect(":memory:")
        empty.executescript(";".join(migrations))
        return empty
    connection = connect_read_only(path)
    try:
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) != len(migrations):
            raise StorageError(
                f"{path} is format {version} and this jarwatch reads {len(migrations)}; use the "
                "version that the controller runs"
            )
    except BaseException:
        connection.close()
        raise
    return connection


def is_damage(error: sqlite3.Error) -> bool:
    """Whether the file itself is broken, rather than the disk full, read-only or busy."""
    if isinstance(error, sqlite3.ProgrammingError | sqlite3.InterfaceError):
        return False  # A bug in jarwatch. These errors have no error code either.
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE


def set_aside(path: Path) -> Path:
    """Rename a damaged file, with any journal, to a name that is not in use."""
    names = (path.with_name(f"{path.name}.damaged-{n}") for n in count(1))
    aside = next(name for name in names if not name.exists())
    for suffix in ("", "-wal", "-shm"):
        if (part := path.with_name(path.name + suffix)).exists():
            part.rename(aside.with_name(aside.name + suffix))
    return aside


def sync_folder(folder: Path) -> None:
    """Write a folder's entries to the disk. Syncing a new or renamed file does not do that."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _open(path: Path, migrations: Sequence[str], check: bool) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=1.0, check_same_thread=False)
    try:
        if check and (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > len(migrations):
            raise StorageError(
                f"{path} is format {version}, from a newer jarwatch; this one knows up to "
                f"{len(migrations)}"
            )
        connection.execute("PRAGMA journal_mode = WAL")
        for number, script in enumerate(migrations[version:], version + 1):
            connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")
    except BaseException:
        connection.close()
        raise
    return connection
