"""Readings, states, setpoints, events, discharges and health in InfluxDB's line protocol.

Times are in nanoseconds, and every line ends with a newline.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import count
from operator import itemgetter

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.history.database import StoredDischarge
from jarwatch_controller.history.rows import CABINET_FIELDS, DAY_MS, STRING_FIELDS, Layout
from jarwatch_schemas.messages import Event, Message, Setpoint, State

NS_PER_MS = 1_000_000

Value = str | float | bool | None

_CONTROLS = dict.fromkeys([*range(32), 127], " ")
_TEXT = str.maketrans({**_CONTROLS, '"': '\\"', "\\": "\\\\"})
# A tag has no way to hold a backslash before its end or before a separator.
_TAG = str.maketrans({**dict.fromkeys([*_CONTROLS, " "], "\\ "), ",": "\\,", "=": "\\=", "\\": "/"})
_RIPPLE = "ripple_"
_TIME = b"\0"


def series(measurement: str, **tags: object) -> str:
    return measurement + "".join(f",{k}={str(v).translate(_TAG)}" for k, v in sorted(tags.items()))


def line(name: str, fields: Mapping[str, Value], time_ns: int) -> str:
    """One point of the series `name`, without the fields that are unknown.

    Every number is written as a float, so no field can ever change its type.
    """
    known = []
    for key, value in fields.items():
        if isinstance(value, str):
            known.append(f'{key}="{value.translate(_TEXT)}"')
        elif value is not None and math.isfinite(value):
            known.append(f"{key}={float(value)!r}")
    return f"{name} {','.join(known)} {time_ns}\n" if known else ""


def reading_lines(site: str, layout: Layout, time_ms: int, packed: bytes) -> bytes:
    """All the points of one reading. A cached template makes them in one call, for speed."""
    values = layout.unpack(packed)
    template, pick = _template(site, layout, bytes(map(math.isfinite, values)))
    return (template % pick(values)).replace(_TIME, b"%d000000" % time_ms)


@lru_cache(maxsize=2048)
def _template(
    site: str, layout: Layout, known: bytes
) -> tuple[bytes, Callable[[Sequence[float]], object]]:
    text, places = b"", list[int]()
    for name, all_fields in _points(site, layout):
        if fields := {key: place for key, place in all_fields if known[place]}:
            # Seven digits are all that a 32-bit float holds.
            formats = ",".join(f"{key}=%.7g" for key in fields)
            text += f"{name.replace('%', '%%')} {formats} ".encode() + _TIME + b"\n"
            places += fields.values()
    return text, itemgetter(*places) if places else lambda values: ()


def _points(site: str, layout: Layout) -> Iterator[tuple[str, list[tuple[str, int]]]]:
    tags = {"site": site, "cabinet": layout.cabinet}
    yield series("cabinet", **tags), [(key, place) for place, key in enumerate(CABINET_FIELDS)]
    for string in layout.places:
        own = [(key, place) for place, key in enumerate(STRING_FIELDS, string.fields)]
        ripple = [(key.removeprefix(_RIPPLE), at) for key, at in own if key.startswith(_RIPPLE)]
        yield series("string", **tags, string=string.id), own[: -len(ripple)]
        yield series("ripple", **tags, string=string.id), ripple
        for index in range(string.jars):
            fields = [("voltage_v", string.jar_v + index), ("temperature_c", string.jar_c + index)]
            yield series("jar", **tags, string=string.id, jar=index + 1), fields


class Points:
    """Makes one cabinet's lines for everything except readings."""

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

    def discharge(self, record: Discharge, stored: StoredDischarge) -> Iterator[str]:
        time_ns = stored.point_ms * NS_PER_MS
        fields = _plain(record, "version", "cabinet", "finished", "start_s")
        fields |= {"start_ms": stored.start_ms, "end_ms": stored.end_ms}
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
    """A message's text and number fields, under their own names."""
    return {
        key: value
        for key, value in vars(message).items()
        if isinstance(value, str | int | float) and key not in without
    }
