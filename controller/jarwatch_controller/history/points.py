"""What InfluxDB is told beside the readings: states, setpoints, events, discharges and health."""

from collections.abc import Iterator
from itertools import count

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.history.journal import Filed
from jarwatch_controller.history.layout import DAY_MS
from jarwatch_controller.history.lines import Value, line, series
from jarwatch_schemas.messages import Event, Message, Setpoint, State

NS_PER_MS = 1_000_000


class Points:
    """Writes the lines of one cabinet."""

    def __init__(self, site: str, cabinet: str) -> None:
        self._tags = {"site": site, "cabinet": cabinet}
        self._state = series("state", **self._tags)
        self._setpoint = series("setpoint", **self._tags)
        self._events = count()

    def state(self, state: State, time_ms: int) -> str:
        worst = state.alarms[0] if state.alarms else None
        fields: dict[str, Value] = {
            "status": state.status,
            "power": state.power or "",
            "supply": state.supply,
            "stage": state.stage or "",
            "mode": state.mode,
            "testing": state.testing,
            "maintenance": state.maintenance,
            "soc_pct": state.soc_pct,
            "runtime_s": state.runtime_s,
            "alarms": len(state.alarms),
            "severity": worst.severity.rank + 1 if worst else 0,
            "alarm": worst.message if worst else "",
        }
        fields |= {f"battery_{number}": role for number, role in (state.bank or {}).items()}
        return line(self._state, fields, time_ms * NS_PER_MS)

    def setpoint(self, setpoint: Setpoint, time_ms: int) -> str:
        return line(self._setpoint, _plain(setpoint, "lease_s"), time_ms * NS_PER_MS)

    def event(self, event: Event, time_ms: int) -> str:
        name = series("event", **self._tags, kind=event.kind, severity=event.severity)
        # One frame may bring several events of a kind, and equal times would leave only the last.
        time_ns = time_ms * NS_PER_MS + next(self._events) % NS_PER_MS
        return line(name, _plain(event, "kind", "severity", "seq", "uptime_s"), time_ns)

    def discharge(self, record: Discharge, filed: Filed) -> Iterator[str]:
        time_ns = filed.point_ms * NS_PER_MS
        fields = _plain(record, "version", "cabinet", "finished", "start_s")
        fields |= {"start_ms": filed.start_ms, "end_ms": filed.end_ms}
        if record.cutoff:
            fields |= {"cutoff_string": record.cutoff.string, "cutoff_jar": record.cutoff.jar}
        yield line(series("discharge", **self._tags), fields, time_ns)
        for jar in record.jars:
            name = series("jar_discharge", **self._tags, string=jar.string, jar=jar.jar)
            yield line(name, {"id": record.id, **_plain(jar, "string", "jar")}, time_ns)

    def health(self, report: HealthReport, time_ms: int) -> Iterator[str]:
        """One point a day for each series, which later reports of that day overwrite."""
        time_ns = time_ms // DAY_MS * DAY_MS * NS_PER_MS
        fields = _plain(report, "version", "cabinet") | {
            "advice": " ".join(report.advice),
            "jars_to_replace": sum(jar.verdict == "replace" for jar in report.jars),
            "jars_to_watch": sum(jar.verdict == "watch" for jar in report.jars),
        }
        yield line(series("cabinet_health", **self._tags), fields, time_ns)
        for string in report.strings:
            fields = _plain(string, "id")
            if string.ripple:
                fields |= {f"ripple_{key}": value for key, value in _plain(string.ripple).items()}
            yield line(series("string_health", **self._tags, string=string.id), fields, time_ns)
        for jar in report.jars:
            name = series("jar_health", **self._tags, string=jar.string, jar=jar.jar)
            fields = _plain(jar, "string", "jar") | {"reasons": "; ".join(jar.reasons)}
            yield line(name, fields, time_ns)


def _plain(message: Message, *without: str) -> dict[str, Value]:
    """A message's texts and numbers, under the names that they have everywhere else."""
    return {
        key: value
        for key, value in vars(message).items()
        if isinstance(value, str | int | float) and key not in without
    }
