"""The tables that `jarwatch export` and the console's downloads share.

Each function yields the headings and then the rows. Write them with `tabular.writing`, which
makes text safe in a spreadsheet.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC

from jarwatch_controller.history import CabinetEvent
from jarwatch_controller.life.register import Entry, JarLife
from jarwatch_controller.life.trend import HEALTH, MEASURED, Trend

Rows = Iterator[Sequence[object]]

_OF_EVENT = ("kind", "code", "severity", "string", "jar", "message")
_OF_COMMAND = ("user", "verified", "source", "result", "note")
_OF_JAR = (*MEASURED.of_jars, *HEALTH.of_jars)
_OF_STRING = {
    name: name if name.startswith("ambient") else f"string_{name}" for name in MEASURED.of_string
}
_OF_ENTRY = tuple(name for name in Entry.model_fields if name != "measured_since")
_OF_FORECAST = ("replace", "replace_earliest", "replace_latest")


def event_rows(events: Iterable[CabinetEvent]) -> Rows:
    yield "time", "cabinet", *_OF_EVENT, *_OF_COMMAND
    for cabinet, event in events:
        time = event.time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        command = [event.detail.get(name) for name in _OF_COMMAND]
        flags_as_numbers = [int(cell) if isinstance(cell, bool) else cell for cell in command]
        yield time, cabinet, *(getattr(event, name) for name in _OF_EVENT), *flags_as_numbers


def trend_rows(cabinets: Iterable[tuple[str, Sequence[Trend]]]) -> Rows:
    """A row for each jar and day. The string's values are repeated for each of its jars."""
    yield "date", "cabinet", "string", "jar", *_OF_JAR, *_OF_STRING.values(), "simulated"
    for cabinet, trends in cabinets:
        for trend in trends:
            for (day, values, jars), simulated in zip(trend.by_day(), trend.simulated, strict=True):
                shared = [*(values[name] for name in _OF_STRING), int(simulated)]
                for number, jar in enumerate(jars, 1):
                    yield day, cabinet, trend.string, number, *map(jar.get, _OF_JAR), *shared


def register_rows(lives: Iterable[JarLife]) -> Rows:
    """A row for each jar that is or was fitted. The register can import this table again."""
    yield *_OF_ENTRY, *_OF_FORECAST
    for life in lives:
        for entry in life.earlier:
            yield *(getattr(entry, name) for name in _OF_ENTRY), *[None] * len(_OF_FORECAST)
        forecast = life.forecast.describe(), life.forecast.earliest, life.forecast.latest
        yield *(getattr(life.fitted, name) for name in _OF_ENTRY), *forecast
