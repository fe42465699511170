"""Decide which frames are live, and give each its battery time.

A frame is live if it is newer than all before it. A repeated or late frame never counts. A frame
with an absurd `seq` must not block the good frames after it. Only `boot_id`, `seq` and `uptime_s`
are used, because the edge's wall clock may be wrong.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from jarwatch_schemas.messages import Frame

_LONGEST_STEP_S = 30 * 86_400.0
"""A longer step in `uptime_s` is a publisher's error, and counts as no time at all."""
_LARGEST_SEQ_STEP = 50
"""A step in `seq` beyond this, and beyond what the time passed explains, may be an error."""
_SEQ_RESET_BEHIND = 1_000_000
"""A frame this far behind in `seq` is not late: the earlier `seq` was an error."""
_RUN = 3
"""Return to an earlier boot after this many frames in a row, if the newer boot is silent."""
_SILENT_S = 5.0
_DUPLICATE_S = 15.0
_BOOTS_KEPT = 8
_GAP_S = 10.0
"""Frames that are missing for longer than this are a gap. Estimates bridge a shorter time."""


class Position(NamedTuple):
    seq: int
    uptime_s: float


@dataclass(slots=True)
class Cursor:
    """The latest frame of each boot. It is saved, so that no frame counts twice after a restart."""

    boot_id: str | None = None
    boots: dict[str, Position] = field(default_factory=dict)
    time_s: float = 0.0
    interval_s: float = 0.0
    """The usual time between frames. Lost and delayed frames do not lengthen it."""


class FrameOrder:
    """Owns one cabinet's position in its frames, and its battery time."""

    def __init__(self, cursor: Cursor | None = None) -> None:
        self.cursor = cursor or Cursor()
        self.heard_s: float | None = None
        """When the last live frame arrived, on the receiver's clock."""
        self.after_gap = False
        """Edge and controller both restarted before the last live frame, so time was lost."""
        self.before_gap: Cursor | None = None
        """If frames may have been missed just before the last live one: the cursor until then."""
        self._before_jump: Position | None = None
        self._boot_sent_one_frame = False
        self._run = 0
        self._duplicate_frames = 0
        self._duplicate_s = 0.0
        self._intervals_s = deque(filter(None, [self.cursor.interval_s]), maxlen=3)

    def admit(self, frame: Frame, now_s: float) -> float | None:
        """The frame's battery time if it is live, and None if it is a repeat or late."""
        cursor = self.cursor
        last = cursor.boots.get(frame.boot_id)
        if frame.boot_id == cursor.boot_id and last:
            if (last := self._follows(frame, last, now_s)) is None:
                return None
            step_s = frame.uptime_s - last.uptime_s
            is_gap = frame.seq > last.seq + 1 and step_s > _GAP_S
            self._boot_sent_one_frame = False
            if frame.seq == last.seq + 1 and self.heard_s is not None:
                self._intervals_s.append(min(step_s, now_s - self.heard_s))
                cursor.interval_s = min(self._intervals_s)
        elif last is None:
            # Uptime restarts at a reboot, so use the time since the last frame, if we measured it.
            step_s = 0.0 if self.heard_s is None else now_s - self.heard_s
            is_gap = cursor.boot_id is not None or frame.seq > 1
            self._boot_sent_one_frame, self._before_jump = True, None
        elif self._earlier_boot_is_running(frame, last, now_s):
            step_s, is_gap = 0.0, False
            self._boot_sent_one_frame, self._before_jump = False, None
        else:
            return None
        self.after_gap = self.heard_s is None and cursor.boot_id not in (None, frame.boot_id)
        self.before_gap = replace(cursor, boots=dict(cursor.boots)) if is_gap else None
        cursor.time_s += step_s if 0 < step_s < _LONGEST_STEP_S else 0.0
        cursor.boot_id = frame.boot_id
        cursor.boots.pop(frame.boot_id, None)
        cursor.boots[frame.boot_id] = Position(frame.seq, frame.uptime_s)
        if len(cursor.boots) > _BOOTS_KEPT:
            del cursor.boots[next(iter(cursor.boots))]
        self.heard_s, self._run = now_s, 0
        return cursor.time_s

    @property
    def interval_s(self) -> float:
        return self.cursor.interval_s

    def is_ahead(self, frame: Frame) -> bool:
        """Whether the frame is later in the present boot, or of a boot that is not known."""
        last = self.cursor.boots.get(frame.boot_id)
        return last is None or (frame.boot_id == self.cursor.boot_id and frame.seq > last.seq)

    def has_duplicate(self, now_s: float) -> bool:
        """Whether a second publisher keeps sending new frames beside the one that is followed."""
        return self._duplicate_frames > _RUN and now_s - self._duplicate_s < _DUPLICATE_S

    def _follows(self, frame: Frame, last: Position, now_s: float) -> Position | None:
        """The position that `frame` follows within its boot, or None if it is repeated or late."""
        before_jump = self._before_jump
        if frame.seq > last.seq:
            waited_s = 0.0 if self.heard_s is None else now_s - self.heard_s
            jumped = (
                frame.seq - last.seq > _LARGEST_SEQ_STEP + 2 * waited_s and self.heard_s is not None
            )
            self._before_jump = (before_jump or last) if jumped else None
            return last
        if before_jump and 0 < frame.seq - before_jump.seq <= _RUN:
            self._before_jump = None
            return last
        # A late frame is also behind in uptime, and it is never weeks of frames behind.
        is_newer = frame.seq < last.seq and frame.uptime_s > last.uptime_s
        return last if is_newer or last.seq - frame.seq > _SEQ_RESET_BEHIND else None

    def _earlier_boot_is_running(self, frame: Frame, last: Position, now_s: float) -> bool:
        if frame.seq <= last.seq:
            return False
        self.cursor.boots[frame.boot_id] = Position(frame.seq, frame.uptime_s)
        self._duplicate_frames = (
            self._duplicate_frames + 1 if now_s - self._duplicate_s < _DUPLICATE_S else 1
        )
        self._duplicate_s = now_s
        self._run += 1
        newer_is_silent = self.heard_s is None or now_s - self.heard_s > _SILENT_S
        return self._boot_sent_one_frame or (self._run >= _RUN and newer_is_silent)
