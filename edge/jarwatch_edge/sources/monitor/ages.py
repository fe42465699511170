"""How old a monitor's readings are. They carry no time, so only their changes can show it."""

from collections.abc import Hashable
from dataclasses import dataclass

from jarwatch_schemas.profile import HOUR_S, Profile

_STOPPED_AFTER_RENEWALS = 3
_LEAST_STOPPED_S = 10.0
_LEAST_FROZEN_DEPTH = 0.05
"""The voltage of a full jar dips and recovers, and can seem steady for a few percent of depth."""
_LEAST_FALL_V_PER_DEPTH = 0.1
"""For one cell, at any load. Its acid alone accounts for twice this."""


@dataclass
class _Seen:
    value: Hashable
    changed_s: float
    renewed_s: float
    read_s: float
    drawn_ah: float = 0.0
    """Since it changed."""


class ReadingAges:
    """Owns the last value of everything that it is asked about, and when that changed."""

    def __init__(self, renewal_s: float, profile: Profile) -> None:
        self._renewal_s = renewal_s
        self._profile = profile
        self._stopped_s = max(_STOPPED_AFTER_RENEWALS * renewal_s, _LEAST_STOPPED_S)
        self._seen: dict[Hashable, _Seen] = {}

    def age_s(self, key: Hashable, value: Hashable, now_s: float) -> float:
        """A value is new if it has changed, or if the monitor has had time to measure it again."""
        seen = self._see(key, value, now_s)
        if now_s - seen.renewed_s >= self._renewal_s:
            seen.renewed_s = now_s
        return now_s - seen.renewed_s

    def has_stopped(self, key: Hashable, heartbeat: float, now_s: float) -> bool:
        """Whether a number that changes with every measurement no longer does."""
        return now_s - self._see(key, heartbeat, now_s).changed_s > self._stopped_s

    def is_frozen(
        self, key: Hashable, voltages: Hashable, step_v: float, current_a: float, now_s: float
    ) -> bool:
        """Whether jars that read in steps of `step_v` have stayed the same for too much charge."""
        seen, profile = self._see(key, voltages, now_s), self._profile
        seen.drawn_ah += max(-current_a, 0.0) * (now_s - seen.read_s) / HOUR_S
        seen.read_s = now_s
        depth = max(_LEAST_FROZEN_DEPTH, step_v / profile.cells / _LEAST_FALL_V_PER_DEPTH)
        long_enough = now_s - seen.changed_s > self._stopped_s
        return long_enough and seen.drawn_ah > depth * profile.capacity_ah

    def _see(self, key: Hashable, value: Hashable, now_s: float) -> _Seen:
        if key not in self._seen or self._seen[key].value != value:
            self._seen[key] = _Seen(value, now_s, now_s, now_s)
        return self._seen[key]
