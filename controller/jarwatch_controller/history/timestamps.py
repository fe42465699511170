"""Give each reading its wall time. No clock is read here.

A frame's `uptime_s` is steady but has no date. Its `time` has a date, but may be missing or wrong,
or may jump. So each boot of an edge gets an anchor: the wall time at which its uptime was zero.
The anchor is saved with the readings. A frame's `time` is used while it agrees with the anchor. It
moves the anchor only if it also agrees with the controller's clock.
"""

from collections.abc import Iterable
from dataclasses import dataclass

_STEADY_MS = 2000
"""A `time` this near to what the anchor predicts has not stepped."""
_CONFIRMED_MS = 5000
"""A `time` this near to the controller's clock is used, and may move the anchor."""
_MAX_OFFSET_MS = 30_000
"""How far a publisher's clock may be from the controller's and still be used."""
_OLDEST_MS = 7 * 86_400_000
_LONGEST_STEP_S = 30 * 86_400
_OFFSET_LASTS_MS, _OFFSET_LASTS_FRAMES = 60_000, 10
_STEP_LASTS_S = 900.0
_HOST_STARTING_S = 600.0


class SteadyClock:
    """The controller's wall clock. It follows a jump only after the jump has lasted."""

    def __init__(self, wall_s: float, monotonic_s: float) -> None:
        self._offset_s = wall_s - monotonic_s
        self._agreed_s = monotonic_s

    def set(self, wall_s: float, monotonic_s: float) -> None:
        step_s = wall_s - monotonic_s - self._offset_s
        # A host without a real-time clock jumps forward when it first synchronises. Accept that.
        synchronised = step_s > 0 and monotonic_s < _HOST_STARTING_S
        lasted = monotonic_s - self._agreed_s >= _STEP_LASTS_S
        if abs(step_s) * 1000 <= _STEADY_MS or synchronised or lasted:
            self._offset_s += step_s
            self._agreed_s = monotonic_s

    def at_ms(self, monotonic_s: float) -> int:
        return round(1000 * (self._offset_s + monotonic_s))


@dataclass(slots=True)
class _Offset:
    since_ms: int
    least_ahead_ms: int
    frames: int = 0


class Anchor:
    """Dates the frames of one boot."""

    def __init__(self, start_ms: int, uptime_s: float = -1.0, last_ms: int = 0) -> None:
        self.start_ms = start_ms
        self.uptime_s = uptime_s
        """Of the latest live frame."""
        self.last_ms = last_ms
        self._offset: _Offset | None = None
        self._jumped = False

    @classmethod
    def of_live(
        cls, uptime_s: float, claimed_ms: int | None, now_ms: int, *, fast: bool = False
    ) -> "Anchor":
        """From a boot's first live frame. `fast` says that its frames come faster than real time.

        A `time` far in the past normally means a wrong clock. But with `fast` it is used, because
        then a queue is being emptied or a recording is being played.
        """
        behind_ms = _OLDEST_MS if fast else _MAX_OFFSET_MS
        if claimed_ms is None or not -behind_ms <= claimed_ms - now_ms <= _MAX_OFFSET_MS:
            claimed_ms = now_ms
        return cls(claimed_ms - round(1000 * uptime_s))

    @classmethod
    def of_missed(
        cls, age_s: float, claimed_ms: int | None, now_ms: int, others: Iterable["Anchor"]
    ) -> "Anchor":
        """For a boot that was never heard live, and began at least `age_s` ago.

        Its claimed start is used if that is after the end of the boot before it. Otherwise it is
        taken to have begun exactly `age_s` ago.
        """
        latest_ms = now_ms - round(1000 * age_s)
        ends_ms = [other.last_ms for other in others if other.last_ms <= latest_ms + _STEADY_MS]
        earliest_ms = max(ends_ms, default=latest_ms - _OLDEST_MS) - _STEADY_MS
        if claimed_ms is not None and earliest_ms <= claimed_ms <= latest_ms + _MAX_OFFSET_MS:
            return cls(claimed_ms)
        return cls(latest_ms)

    def date_live(self, uptime_s: float, claimed_ms: int | None, now_ms: int) -> int:
        jumped = self.uptime_s >= 0 and not 0 < uptime_s - self.uptime_s < _LONGEST_STEP_S
        if jumped or self._jumped:  # The frame after a wrong uptime needs a new anchor too.
            self.start_ms = self.of_live(uptime_s, claimed_ms, now_ms).start_ms
        self._jumped = jumped
        time_ms = kept_ms = self._date(uptime_s, claimed_ms)
        if claimed_ms is not None and abs(claimed_ms - now_ms) <= _CONFIRMED_MS:
            time_ms = claimed_ms
        elif self._has_lasting_offset(time_ms - now_ms, now_ms):
            time_ms = now_ms
        if time_ms != kept_ms:
            self.start_ms, self._offset = time_ms - round(1000 * uptime_s), None
        if 0 <= self.last_ms - time_ms <= _CONFIRMED_MS:
            # InfluxDB would store two readings with the same time as one point.
            time_ms = self.last_ms + 1
        self.uptime_s, self.last_ms = uptime_s, time_ms
        return time_ms

    def date_late(self, uptime_s: float, claimed_ms: int | None) -> int:
        time_ms = self._date(uptime_s, claimed_ms)
        self.last_ms = max(self.last_ms, time_ms)
        return time_ms

    def _date(self, uptime_s: float, claimed_ms: int | None) -> int:
        predicted_ms = self.start_ms + round(1000 * uptime_s)
        steady = claimed_ms is not None and abs(claimed_ms - predicted_ms) <= _STEADY_MS
        return claimed_ms if claimed_ms is not None and steady else predicted_ms

    def _has_lasting_offset(self, ahead_ms: int, now_ms: int) -> bool:
        """Whether live frames stay far from the controller's clock and do not catch up with it."""
        if abs(ahead_ms) <= _MAX_OFFSET_MS:
            self._offset = None
            return False
        offset = self._offset
        if offset is None or ahead_ms - offset.least_ahead_ms > _CONFIRMED_MS:
            offset = self._offset = _Offset(now_ms, ahead_ms)
        offset.least_ahead_ms = min(offset.least_ahead_ms, ahead_ms)
        offset.frames += 1
        return (
            offset.frames >= _OFFSET_LASTS_FRAMES and now_ms - offset.since_ms >= _OFFSET_LASTS_MS
        )
