"""Write files that only their owner can read.

Each new file gets the owner of its folder. So root can write files for a service, if the service's
user owns the folder.
"""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jarwatch.errors import BadInputError, CommandError


def read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror}") from None


def write_if_changed(path: Path, content: bytes, mode: int = 0o600) -> bool:
    """Write the file atomically. Returns False if it already has this content."""
    with suppress(OSError):
        if path.read_bytes() == content:
            return False
    with _temporary_file(path, content, mode) as draft:
        draft.replace(path)
    return True


def create_secret(path: Path, prefix: str = "") -> bool:
    """Write a random secret to a new file. Returns False, and writes nothing, if it exists."""
    if os.path.lexists(path):
        return False
    # Hexadecimal, because some programs would take a leading dash for an option.
    with _temporary_file(path, f"{prefix}{secrets.token_hex(24)}\n".encode(), 0o600) as draft:
        path.hardlink_to(draft)  # Unlike a rename, this fails if the file exists by now.
    return True


@contextmanager
def _temporary_file(path: Path, content: bytes, mode: int) -> Iterator[Path]:
    try:
        for folder in reversed(path.parents):
            if not folder.exists():
                folder.mkdir()
                _take_folder_owner(folder)
        handle, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(content)
                file.flush()
                os.fchmod(handle, mode)
                os.fsync(handle)
            _take_folder_owner(Path(name))
            yield Path(name)
        finally:
            Path(name).unlink(missing_ok=True)
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None


def _take_folder_owner(path: Path) -> None:
    folder = path.parent.stat()
    with suppress(PermissionError):  # Only root can change a file's owner.
        os.chown(path, folder.st_uid, folder.st_gid)
