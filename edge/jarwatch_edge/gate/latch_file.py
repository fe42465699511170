"""Keep the gate's latch across a restart. The file is written only when the latch changes."""

import logging
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from jarwatch_edge.gate.load import Latch
from jarwatch_edge.ports import Relays
from jarwatch_runtime.storage import set_aside, sync_folder
from jarwatch_schemas.messages import Cause, SensorFaults, Supply

log = logging.getLogger(__name__)


class _Stored(BaseModel):
    version: Literal[1] = 1
    supply: Supply
    cause: Cause | None = None
    sensor_faults: dict[str, SensorFaults] = {}


class LatchFile:
    """Never raises: protection goes on without a disk, and `fault` says what is wrong."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.fault: str | None = None

    def load(self) -> Latch:
        try:
            try:
                stored = _Stored.model_validate_json(self._path.read_bytes())
                return Latch(stored.supply, stored.cause, sensor_faults=stored.sensor_faults)
            except ValidationError:
                aside = set_aside(self._path)
                self._fail(f"{self._path.name} was damaged and is kept as {aside.name}")
        except FileNotFoundError:
            self.save(Latch())  # A disk that cannot be written should be known before it matters.
        except OSError as error:
            self._fail(f"cannot read {self._path}: {error.strerror}")
        return Latch()

    def save(self, latch: Latch) -> bool:
        faults = dict(latch.sensor_faults)
        stored = _Stored(supply=latch.supply, cause=latch.cause, sensor_faults=faults)
        partial = self._path.with_suffix(".tmp")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("w", encoding="utf-8") as file:
                file.write(stored.model_dump_json())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
            sync_folder(self._path.parent)
        except OSError as error:
            self._fail(f"cannot write {self._path}: {error.strerror}")
            return False
        self.fault = None
        return True

    def _fail(self, fault: str) -> None:
        if fault != self.fault:
            log.error("%s", fault)
        self.fault = fault


def reconcile(stored: Latch, held: Relays | None, wired: Collection[str] = Relays._fields) -> Latch:
    """The latch to start from. Relays that kept their state outrank the file, so none moves."""
    signalled, off = stored.supply is not Supply.ON, stored.supply is Supply.DISCONNECTED
    if held is None:
        return replace(stored, held=not (off and "disconnect" in wired))
    if "disconnect" in wired:
        signalled, off = signalled and not off, held.disconnect
    if "shutdown" in wired:
        signalled = held.shutdown
        off = off and (signalled or "disconnect" in wired)
    if not (signalled or off):
        return Latch(sensor_faults=stored.sensor_faults)
    cause = stored.cause or Cause(by="edge", reason="the relays were found this way")
    supply = Supply.DISCONNECTED if off else Supply.SHUTTING_DOWN
    return Latch(supply, cause, sensor_faults=stored.sensor_faults)
