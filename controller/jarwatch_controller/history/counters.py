"""Counters of lost and waiting history, for alarms and for the controller's own metrics."""

import logging
import time
from dataclasses import dataclass, field

from jarwatch_runtime.rate_limit import QuietLog

log = logging.getLogger(__name__)

_DROP_SHOWN_S = 60.0


@dataclass(slots=True)
class HistoryCounters:
    """`backlog` and `disk_bytes` are present values. The others count since the start."""

    dropped: int = 0
    """Readings and points that were lost, for any reason."""
    influx_refused: int = 0
    """The part of `dropped` that InfluxDB refused."""
    backfilled: int = 0
    backfill_refused: int = 0
    backlog: int = 0
    """Readings that wait for InfluxDB."""
    disk_bytes: int = 0
    _last_drop: tuple[float, str] | None = None
    _quiet: QuietLog = field(default_factory=lambda: QuietLog(log))

    def drop(self, count: int, why: str) -> None:
        self.dropped += count
        self._last_drop = (time.monotonic(), why)
        self._quiet.warn("dropped %d history records: %s", count, why)

    def recent_drop(self, now_s: float) -> str | None:
        if self._last_drop is None or now_s - self._last_drop[0] >= _DROP_SHOWN_S:
            return None
        return f"History records were dropped, {self.dropped} so far: {self._last_drop[1]}"
