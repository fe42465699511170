"""The spool's files. Every call blocks, and may raise `OSError`.

A segment is a gzip stream of lines, each a checksum and a frame. It is only ever appended to and
then deleted whole, which wears an SD card least: a database would rewrite several pages for each
frame. A power cut can cost only the end of the last segment.
"""

import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from jarwatch_runtime.storage import sync_folder
from jarwatch_schemas.messages import Frame

VERSION = 1
"""In each file's name. A later release reads the earlier formats until they have all been sent."""

_NAME = re.compile(r"(\d+)-(\w+)\.v(\d+)\.gz")
_GZIP = 31
_BLOCK_BYTES = 4096
_DAMAGED_KEPT = 3


class Entry(NamedTuple):
    seq: int
    uptime_s: float
    payload: bytes


@dataclass(slots=True)
class Segment:
    """One spool file, which holds frames of one boot."""

    number: int
    boot_id: str
    path: Path
    size_bytes: int = 0
    damaged: bool = False

    @property
    def disk_bytes(self) -> int:
        return -(-self.size_bytes // _BLOCK_BYTES) * _BLOCK_BYTES

    def read(self) -> list[tuple[Frame, bytes]]:
        """Every frame that is whole. One that is garbled marks the segment as damaged."""
        frames = []
        *lines, _torn = b"".join(self._inflate()).split(b"\n")
        for line in lines:
            payload = line[9:]
            try:
                if line + b"\n" == _line(payload):
                    frames.append((Frame.model_validate_json(payload), payload))
            except ValidationError:
                continue
        self.damaged |= len(frames) < len(lines)
        return frames

    def remove(self) -> None:
        if not self.damaged:
            self.path.unlink(missing_ok=True)
            return
        self.path.rename(self.path.with_suffix(".damaged"))
        for old in sorted(self.path.parent.glob("*.damaged"))[:-_DAMAGED_KEPT]:
            old.unlink()

    def _inflate(self) -> Iterator[bytes]:
        data, stream = self.path.read_bytes(), zlib.decompressobj(_GZIP)
        try:
            # In small pieces, because an error takes the whole of its piece with it.
            for start in range(0, len(data), 256):
                yield stream.decompress(data[start : start + 256])
        except zlib.error:
            self.damaged = True


class Appender:
    """Writes one segment. After an error it must not be used again."""

    def __init__(self, folder: Path, number: int, boot_id: str) -> None:
        self.segment = Segment(number, boot_id, folder / f"{number:09}-{boot_id}.v{VERSION}.gz")
        self.frames = 0
        self._stream = zlib.compressobj(wbits=_GZIP)
        self._named = False

    def append(self, entries: Sequence[Entry], *, sync: bool) -> None:
        """Without `sync` the frames outlive this process, and the kernel writes them in time."""
        text = b"".join(_line(entry.payload) for entry in entries)
        data = self._stream.compress(text) + self._stream.flush(zlib.Z_SYNC_FLUSH)
        path = self.segment.path
        if not self.frames:
            path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        if sync and not self._named:
            sync_folder(path.parent)
            self._named = True
        self.segment.size_bytes += len(data)
        self.frames += len(entries)


def find_segments(folder: Path) -> tuple[list[Segment], int]:
    """The segments left by earlier runs, oldest first, and how many are of a newer format."""
    folder.mkdir(parents=True, exist_ok=True)
    named = [(path, name) for path in folder.iterdir() if (name := _NAME.fullmatch(path.name))]
    segments = [
        Segment(int(name[1]), name[2], path, path.stat().st_size)
        for path, name in named
        if int(name[3]) <= VERSION
    ]
    return sorted(segments, key=lambda segment: segment.number), len(named) - len(segments)


def probe(folder: Path) -> None:
    """Find out whether the folder can be written again."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "probe"
    try:
        path.write_bytes(b"\n")
    finally:
        path.unlink(missing_ok=True)


def _line(payload: bytes) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(payload), payload)
