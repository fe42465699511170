"""`jarwatch backup`: copy `data_dir` while the controller writes to it."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from jarwatch.errors import BadInputError, CommandError
from jarwatch_runtime.storage import connect_read_only, sync_folder

_SQLITE_PARTS = (".sqlite-wal", ".sqlite-shm", ".sqlite-journal")
_UNFINISHED = ".unfinished"


def back_up(data_dir: Path, target: Path) -> list[Path]:
    """Fill the new or empty folder `target`, and return its files. A failure leaves none."""
    data_dir, target = data_dir.resolve(), target.resolve()
    staging, name = target / _UNFINISHED, data_dir
    try:
        _check(data_dir, target)
        sources = sorted(_files(data_dir), key=_order)
        if not sources:
            raise BadInputError(f"{data_dir} is empty. Run this where the controller runs.")
        name = target
        target.mkdir(mode=0o750, parents=True, exist_ok=True)
        staging.mkdir()
        try:
            for name in sources:
                _copy(name, staging / name.relative_to(data_dir))
            name = target
            for entry in list(staging.iterdir()):
                entry.rename(target / entry.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        sync_folder(target)
        return sorted(_files(target))
    except (OSError, sqlite3.Error) as error:
        where = getattr(error, "filename", None) or name
        raise CommandError(
            f"backup failed at {where}: {getattr(error, 'strerror', None) or error}"
        ) from None


def _check(data_dir: Path, target: Path) -> None:
    if not data_dir.is_dir():
        raise BadInputError(f"there is no folder {data_dir}. Run this where the controller runs.")
    if target.is_relative_to(data_dir):
        raise BadInputError(f"backup refused: {target} is in data_dir. Choose a folder outside it.")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise BadInputError(f"backup refused: {target} is in use. Give a new or an empty folder.")


def _files(folder: Path) -> Iterator[Path]:
    """A folder that cannot be read raises. Leaving it out would give a backup that looks whole."""
    for path in folder.iterdir():
        if path.is_file() and not path.name.endswith(_SQLITE_PARTS):
            yield path
        elif path.is_dir() and not path.is_symlink() and path.name != "lost+found":
            yield from _files(path)


def _order(path: Path) -> tuple[bool, Path]:
    """The state goes first. An event leaves its journal only after history has it."""
    return not path.name.startswith("state-"), path


def _copy(source: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        status = source.stat()
        copy.touch(mode=0o600)  # It may hold a secret.
        if source.suffix == ".sqlite":
            _copy_database(source, copy)
        else:
            shutil.copyfile(source, copy)
    except FileNotFoundError:
        if source.exists():
            raise
        copy.unlink(missing_ok=True)  # An edge has deleted a spool file since it was listed.
        return
    with copy.open("rb") as file:
        os.fsync(file.fileno())
    with suppress(PermissionError):  # Some file systems have no owners and no modes.
        copy.chmod(status.st_mode & 0o777)
    sync_folder(copy.parent)


def _copy_database(source: Path, copy: Path) -> None:
    """`VACUUM INTO` reads one snapshot. SQLite's backup call would restart at each commit."""
    while True:
        was_idle, before = not Path(f"{source}-wal").exists(), source.stat().st_mtime_ns
        with closing(connect_read_only(source)) as database:
            database.execute("VACUUM INTO ?", [str(copy)])
        # An idle file is read without a lock, and a controller may have started meanwhile.
        if not was_idle or source.stat().st_mtime_ns == before:
            return
        copy.write_bytes(b"")
