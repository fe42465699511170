"""Write a site file so that a power cut leaves the old one or the new one, never half."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from jarwatch.errors import CommandError

_NEW_FILE_MODE = 0o644


def write_atomically(path: Path, text: str) -> None:
    """An existing file keeps its mode and owner, and a link to it stays a link."""
    target = path.resolve()
    try:
        handle, draft = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
        try:
            with os.fdopen(handle, "wb") as file:
                _inherit(handle, target)
                file.write(text.encode())
                file.flush()
                os.fsync(handle)
            Path(draft).replace(target)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None


def _inherit(handle: int, target: Path) -> None:
    if not target.exists():
        os.fchmod(handle, _NEW_FILE_MODE)
        return
    old = target.stat()
    with suppress(PermissionError):  # only root may give a file away
        os.fchown(handle, old.st_uid, old.st_gid)
    os.fchmod(handle, old.st_mode & 0o7777)
