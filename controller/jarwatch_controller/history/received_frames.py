"""Which frames history has received, so that none is stored twice or confirmed too early."""

from contextlib import suppress

from pydantic import TypeAdapter, ValidationError

from jarwatch_controller.history.timestamps import Anchor
from jarwatch_schemas.backfill import Span, Spans, Stored

_SAVED = TypeAdapter(tuple[int, float, int, list[Span]])
_BOOTS_KEPT = 16
_RUNS_KEPT = 256
"""Ranges of `seq` per boot. An older frame that is sent again gets the same time: no duplicate."""
_RUNS_CONFIRMED = 32


class Boot:
    """One run of an edge: its time anchor, and the ranges of `seq` that were received."""

    __slots__ = ("anchor", "stored", "taken")

    def __init__(self, anchor: Anchor, stored: list[Span] | None = None) -> None:
        self.anchor = anchor
        self.stored = stored or []
        """What is on the disk."""
        self.taken = Spans(self.stored)
        """What is on the disk, or waiting to be written."""

    def take(self, seq: int) -> bool:
        """False for a frame that has been taken before."""
        if seq in self.taken:
            return False
        self.taken.add(seq, seq)
        return True


class ReceivedFrames:
    """Owns one cabinet's latest boots.

    Save `rows`, then call `commit`, or `roll_back` if they were lost.
    """

    def __init__(self, cabinet: str) -> None:
        self.boots: dict[str, Boot] = {}
        self._cabinet = cabinet
        self._changed: dict[str, Spans] = {}
        """For each boot that is to be saved, the backfilled frames that await an answer."""

    @property
    def changed(self) -> bool:
        return bool(self._changed)

    def load(self, boot_id: str, text: str) -> None:
        with suppress(ValidationError):  # A damaged row only means a new anchor for the boot.
            start_ms, uptime_s, last_ms, stored = _SAVED.validate_json(text)
            self.boots.setdefault(boot_id, Boot(Anchor(start_ms, uptime_s, last_ms), stored))

    def open(self, boot_id: str, anchor: Anchor) -> Boot:
        self.boots[boot_id] = Boot(anchor)
        return self.boots[boot_id]

    def touch(self, boot_id: str) -> Spans:
        """Mark a boot for saving. Frames added to the result are in the next confirmation."""
        if boot_id not in self._changed:
            self._changed[boot_id] = Spans()
            self.boots[boot_id] = self.boots.pop(boot_id)
        return self._changed[boot_id]

    def rows(self) -> list[tuple[str, str, str | None]]:
        """The boots to save. A row whose text is None is a boot to delete."""
        rows: list[tuple[str, str, str | None]] = []
        for boot_id in self._changed:
            boot = self.boots[boot_id]
            del boot.taken.runs[:-_RUNS_KEPT]
            anchor = boot.anchor
            saved = (anchor.start_ms, anchor.uptime_s, anchor.last_ms, boot.taken.runs)
            rows.append((self._cabinet, boot_id, _SAVED.dump_json(saved).decode()))
        return rows + [(self._cabinet, old, None) for old in list(self.boots)[:-_BOOTS_KEPT]]

    def confirmation(self) -> Stored:
        """The message for the edge. Send it only after `rows` are on the disk."""
        boots = {
            boot_id: [*answered.runs[-500:], *self.boots[boot_id].taken.runs[-_RUNS_CONFIRMED:]]
            for boot_id, answered in list(self._changed.items())[-_BOOTS_KEPT:]
        }
        return Stored(boots=boots)

    def commit(self) -> None:
        for boot_id in self._changed:
            boot = self.boots[boot_id]
            boot.stored = boot.taken.runs.copy()
        self._close()

    def roll_back(self) -> None:
        """The frames that were waiting to be written are lost. Accept them if they come again."""
        for boot_id in self._changed:
            boot = self.boots[boot_id]
            boot.taken = Spans(boot.stored)
        self._close()

    def _close(self) -> None:
        self._changed.clear()
        while len(self.boots) > _BOOTS_KEPT:
            del self.boots[next(iter(self.boots))]
