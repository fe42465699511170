"""Which frames are live, and what battery time each was taken at.

A repeated or late frame must never count. An absurd one must not leave the cabinet deaf to the
next good frame. No wall clock is trusted for either.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from jarwatch_schemas.messages import Frame

_LONGEST_STEP_S = 30 * 86_400.0
"""A longer step in `uptime_s` is a publisher's error, and counts as no time at all."""
_LEAP = 50
"""A step in `seq` beyond this, and beyond what the time passed explains, may be an error."""
_NEVER_SO_LATE = 1_000_000
_RUN = 3
"""An earlier boot that sends this many frames in a row lives, if the newer one is silent."""
_SILENT_S = 5.0
_RIVAL_S = 15.0
_BOOTS_KEPT = 8


class Place(NamedTuple):
    seq: int
    uptime_s: float


@dataclass(slots=True)
class Cursor:
    """Where a cabinet's frames have got to. It is saved, so a restart replays nothing."""

    boot_id: str | None = None
    boots: dict[str, Place] = field(default_factory=dict)
    time_s: float = 0.0
    interval_s: float = 0.0
    """The usual time between frames. Lost and delayed frames do not lengthen it."""


class FrameOrder:
    def __init__(self, cursor: Cursor | None = None) -> None:
        self.cursor = cursor or Cursor()
        self.heard_s: float | None = None
        """When the last live frame arrived, on the receiver's clock."""
        self.after_gap = False
        """Edge and controller both restarted before the last live frame, so time was lost."""
        self._before_leap: Place | None = None
        self._only_one = False
        self._run = 0
        self._rival_frames = 0
        self._rival_s = 0.0
        self._intervals_s = deque(filter(None, [self.cursor.interval_s]), maxlen=3)

    def admit(self, frame: Frame, now_s: float) -> float | None:
        """The frame's battery time if it is live, and None if it is a repeat or late."""
        cursor = self.cursor
        last = cursor.boots.get(frame.boot_id)
        if frame.boot_id == cursor.boot_id and last:
            if (last := self._follows(frame, last, now_s)) is None:
                return None
            step_s = frame.uptime_s - last.uptime_s
            self._only_one = False
            if frame.seq == last.seq + 1 and self.heard_s is not None:
                self._intervals_s.append(min(step_s, now_s - self.heard_s))
                cursor.interval_s = min(self._intervals_s)
        elif last is None:
            # No uptime spans a reboot, so the silence stands in, if we were there to time it.
            step_s = 0.0 if self.heard_s is None else now_s - self.heard_s
            self._only_one, self._before_leap = True, None
        elif self._earlier_boot_lives(frame, last, now_s):
            step_s = 0.0
            self._only_one, self._before_leap = False, None
        else:
            return None
        self.after_gap = self.heard_s is None and cursor.boot_id not in (None, frame.boot_id)
        cursor.time_s += step_s if 0 < step_s < _LONGEST_STEP_S else 0.0
        cursor.boot_id = frame.boot_id
        cursor.boots.pop(frame.boot_id, None)
        cursor.boots[frame.boot_id] = Place(frame.seq, frame.uptime_s)
        if len(cursor.boots) > _BOOTS_KEPT:
            del cursor.boots[next(iter(cursor.boots))]
        self.heard_s, self._run = now_s, 0
        return cursor.time_s

    @property
    def interval_s(self) -> float:
        return self.cursor.interval_s

    def has_rival(self, now_s: float) -> bool:
        """Whether a second publisher keeps sending new frames beside the one that is followed."""
        return self._rival_frames > _RUN and now_s - self._rival_s < _RIVAL_S

    def _follows(self, frame: Frame, last: Place, now_s: float) -> Place | None:
        """The place that `frame` follows within its boot, or None."""
        before_leap = self._before_leap
        if frame.seq > last.seq:
            waited_s = 0.0 if self.heard_s is None else now_s - self.heard_s
            leapt = frame.seq - last.seq > _LEAP + 2 * waited_s and self.heard_s is not None
            self._before_leap = (before_leap or last) if leapt else None
            return last
        if before_leap and 0 < frame.seq - before_leap.seq <= _RUN:
            self._before_leap = None
            return last
        # A late frame is behind in uptime too, and never by weeks of frames.
        is_newer = frame.seq < last.seq and frame.uptime_s > last.uptime_s
        return last if is_newer or last.seq - frame.seq > _NEVER_SO_LATE else None

    def _earlier_boot_lives(self, frame: Frame, last: Place, now_s: float) -> bool:
        if frame.seq <= last.seq:
            return False
        self.cursor.boots[frame.boot_id] = Place(frame.seq, frame.uptime_s)
        self._rival_frames = self._rival_frames + 1 if now_s - self._rival_s < _RIVAL_S else 1
        self._rival_s = now_s
        self._run += 1
        newer_is_silent = self.heard_s is None or now_s - self.heard_s > _SILENT_S
        return self._only_one or (self._run >= _RUN and newer_is_silent)
