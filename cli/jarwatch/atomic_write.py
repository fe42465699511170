"""Write a file atomically: an error or a power cut leaves the old file or the new one."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import Literal, TextIO

from jarwatch.errors import BadInputError, CommandError


@contextmanager
def replacing(path: Path, new_mode: int | None = None) -> Iterator[TextIO]:
    """A file that takes the place of `path` once it is complete.

    An existing file keeps its mode and owner, and a link to it stays a link. A new one gets
    `new_mode`, or what the umask allows.
    """
    begun = False
    try:
        # A pipe or a device cannot be replaced, only written to.
        in_place = path.exists() and not path.is_file()
        with (
            _opened(path, "w")
            if in_place
            else _via_temporary_file(path.resolve(), new_mode) as file
        ):
            begun = True
            yield file
    except OSError as error:
        if begun:
            raise CommandError(f"cannot finish {path}: {error.strerror}") from None
        raise BadInputError(f"cannot write {path}: {error.strerror}") from None


def rewrite_text(path: Path, text: str) -> None:
    """Replace an existing text file, and keep its Windows line ends if it has them."""
    with replacing(path) as file:
        file.write(text.replace("\n", "\r\n") if b"\r\n" in path.read_bytes() else text)


def is_same_file(one: Path, other: Path) -> bool:
    """Whether both paths lead to one file. Links are followed, and the file need not exist."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def _opened(path: Path, mode: Literal["w", "x"]) -> TextIO:
    return path.open(mode, encoding="utf-8", newline="")


@contextmanager
def _via_temporary_file(target: Path, new_mode: int | None) -> Iterator[TextIO]:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".jarwatch-{token_hex(8)}")
    try:
        with _opened(draft, "x") as file:
            _copy_permissions(file.fileno(), target, new_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_permissions(handle: int, target: Path, new_mode: int | None) -> None:
    with suppress(PermissionError):  # Only root can change a file's owner, and FAT has no modes.
        if target.exists():
            old = target.stat()
            os.fchmod(handle, old.st_mode & 0o777)
            os.fchown(handle, old.st_uid, old.st_gid)
        elif new_mode is not None:
            os.fchmod(handle, new_mode)
