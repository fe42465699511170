"""Which of a cabinet's frames history has taken, so that none is taken twice or confirmed early."""

from contextlib import suppress

from pydantic import TypeAdapter, ValidationError

from jarwatch_controller.history.timestamps import Anchor
from jarwatch_schemas.backfill import Span, Spans, Stored

_SAVED = TypeAdapter(tuple[int, float, int, list[Span]])
_BOOTS_KEPT = 16
_RUNS_KEPT = 256
"""A frame that is forgotten and sent again gets the same time, and so replaces itself."""
_RUNS_CONFIRMED = 32


class Boot:
    __slots__ = ("anchor", "stored", "taken")

    def __init__(self, anchor: Anchor, stored: list[Span] | None = None) -> None:
        self.anchor = anchor
        self.stored = stored or []
        """What is on the disk."""
        self.taken = Spans(self.stored)
        """That, and what is on its way there."""

    def take(self, seq: int) -> bool:
        """False for a frame that has been taken before."""
        if seq in self.taken:
            return False
        self.taken.add(seq, seq)
        return True


class ReceivedFrames:
    def __init__(self, cabinet: str) -> None:
        self.boots: dict[str, Boot] = {}
        self._cabinet = cabinet
        self._changed: dict[str, Spans] = {}
        """For each boot that is to be saved, the backfilled frames that await an answer."""

    @property
    def changed(self) -> bool:
        return bool(self._changed)

    def load(self, boot_id: str, text: str) -> None:
        with suppress(ValidationError):  # The boot is then simply anchored anew.
            start_ms, uptime_s, last_ms, stored = _SAVED.validate_json(text)
            self.boots[boot_id] = Boot(Anchor(start_ms, uptime_s, last_ms), stored)

    def open(self, boot_id: str, anchor: Anchor) -> Boot:
        self.boots[boot_id] = Boot(anchor)
        return self.boots[boot_id]

    def touch(self, boot_id: str) -> Spans:
        """Have a boot saved. Whatever is added to the result is named in the next confirmation."""
        if boot_id not in self._changed:
            self._changed[boot_id] = Spans()
            self.boots[boot_id] = self.boots.pop(boot_id)
        return self._changed[boot_id]

    def rows(self) -> list[tuple[str, str, str | None]]:
        """The boots to save, and with no text, those to forget."""
        rows: list[tuple[str, str, str | None]] = []
        for boot_id in self._changed:
            boot = self.boots[boot_id]
            del boot.taken.runs[:-_RUNS_KEPT]
            anchor = boot.anchor
            saved = (anchor.start_ms, anchor.uptime_s, anchor.last_ms, boot.taken.runs)
            rows.append((self._cabinet, boot_id, _SAVED.dump_json(saved).decode()))
        return rows + [(self._cabinet, old, None) for old in list(self.boots)[:-_BOOTS_KEPT]]

    def confirmation(self) -> Stored:
        """What may be said once `rows` are on the disk."""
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
        """What was on its way to the disk is lost, so let it be sent again."""
        for boot_id in self._changed:
            boot = self.boots[boot_id]
            boot.taken = Spans(boot.stored)
        self._close()

    def _close(self) -> None:
        self._changed.clear()
        while len(self.boots) > _BOOTS_KEPT:
            del self.boots[next(iter(self.boots))]
