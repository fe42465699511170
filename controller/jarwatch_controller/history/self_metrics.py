"""The controller's own load and counters, as the InfluxDB measurement `system`."""

import mmap
import time
from pathlib import Path

from jarwatch_controller.history.counters import HistoryCounters
from jarwatch_controller.history.influx_lines import NS_PER_MS, line, series
from jarwatch_controller.integrations.base import ControllerApi
from jarwatch_schemas.messages import Status

_EVERY_S = 10.0


class SelfMetrics:
    """Owns the counts at the previous point, from which the rates are calculated."""

    def __init__(self, controller: ControllerApi, counters: HistoryCounters, now_s: float) -> None:
        self._controller = controller
        self._counters = counters
        self._series = series("system", site=controller.site.site)
        self._before = (now_s, time.process_time(), controller.stats().frames)
        self._due_s = now_s + 1.0

    def line(self, now_s: float, time_ms: int) -> str | None:
        """A point, when one is due."""
        if now_s < self._due_s:
            return None
        stats, counters, cpu_s = self._controller.stats(), self._counters, time.process_time()
        cabinets = self._controller.views.values()
        then_s, cpu_then_s, frames_then = self._before
        self._before, self._due_s = (now_s, cpu_s, stats.frames), now_s + _EVERY_S
        fields = {
            "cabinets": len(cabinets),
            "cabinets_online": sum(cabinet.status is Status.ONLINE for cabinet in cabinets),
            "frames": stats.frames,
            "frames_per_s": (stats.frames - frames_then) / (now_s - then_s),
            "frames_refused": sum(cabinet.refused_frames for cabinet in cabinets),
            "frames_late": sum(cabinet.late_frames for cabinet in cabinets),
            "frames_backfilled": counters.backfilled,
            "backfills_refused": counters.backfill_refused,
            "messages_dropped": stats.dropped_messages,
            "broker_connections": stats.connections,
            "history_dropped": counters.dropped,
            "influx_refused": counters.influx_refused,
            "backlog": counters.backlog,
            "history_bytes": counters.disk_bytes,
            "cpu_pct": 100 * (cpu_s - cpu_then_s) / (now_s - then_s),
            "memory_bytes": _resident_bytes(),
        }
        return line(self._series, fields, time_ms * NS_PER_MS)


def _resident_bytes() -> int | None:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return None
