"""Read the history file, whether or not a controller is writing it. Every call blocks."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.history.database import MIGRATIONS, SLOT_MS, StoredDischarge
from jarwatch_controller.history.discharge_report import Conditions, DischargeReport
from jarwatch_controller.history.event_log import (
    MAX_PAGE,
    CabinetEvent,
    EventPage,
    EventQuery,
    select_page,
)
from jarwatch_controller.history.rows import DAY_MS, Layout, Row, stored_layout
from jarwatch_runtime.storage import StorageError, connect_read_only
from jarwatch_schemas.messages import Event

_PAGE = 1000

# The slots that hold anything are found one from the next, so an empty year costs nothing.
_READINGS = """
    WITH RECURSIVE slots (number) AS (
        SELECT min(slot) FROM readings WHERE slot >= :first_slot
        UNION ALL
        SELECT (SELECT min(slot) FROM readings WHERE slot > number) FROM slots
        WHERE number < :last_slot
    )
    SELECT time_ms, layout, packed FROM slots CROSS JOIN readings ON slot = number
    WHERE layout IN (SELECT id FROM layouts WHERE cabinet = :cabinet)
        AND time_ms >= :start_ms AND time_ms < :end_ms
    LIMIT :limit
"""

# Each day that has readings is found from the one before.
_DAYS = """
    WITH RECURSIVE days (day) AS (
        SELECT min(slot) / :slots FROM readings WHERE slot >= 0
        UNION ALL
        SELECT (SELECT min(slot) / :slots FROM readings WHERE slot >= (day + 1) * :slots) FROM days
        WHERE day IS NOT NULL
    )
    SELECT day FROM days WHERE day IS NOT NULL
"""

# Each slot is looked up by itself. A range of slots would scan the other cabinets' readings.
_SPACED = """
    WITH RECURSIVE marks (mark) AS (
        SELECT :first_slot UNION ALL SELECT mark + :slots FROM marks WHERE mark + :slots < :end_slot
    ), steps (step) AS (
        SELECT 0 UNION ALL SELECT step + 1 FROM steps WHERE step + 1 < :slots
    )
    SELECT time_ms, layout, packed FROM marks CROSS JOIN readings ON id = (
        SELECT id FROM steps CROSS JOIN readings ON slot = mark + step
        WHERE layout IN (SELECT id FROM layouts WHERE cabinet = :cabinet) LIMIT 1
    )
"""


class StoredReading(NamedTuple):
    time_ms: int
    layout: Layout
    packed: bytes


class Mean(NamedTuple):
    """The mean of each stored value over one step. What is not known is NaN."""

    time_ms: int
    layout: Layout
    values: list[float]


class Reader:
    """A file that does not exist yet is empty. One that cannot be read raises `StorageError`."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def layouts(self, cabinet: str) -> list[Layout]:
        return list(dict.fromkeys(self._layouts(cabinet).values()))

    def samples(self, cabinet: str, start_ms: int, end_ms: int) -> Iterator[StoredReading]:
        """Readings in order of time, a page at a time so that each read transaction is short."""
        layouts = self._layouts(cabinet)
        asked = {"cabinet": cabinet, "end_ms": end_ms, "last_slot": end_ms // SLOT_MS}
        limit = _PAGE
        while layouts:
            place = {"start_ms": start_ms, "first_slot": start_ms // SLOT_MS, "limit": limit}
            page = sorted(self._select(_READINGS, asked | place))
            if more := len(page) == limit:
                # The last slot may be cut short, so it is read again with the next page.
                start_ms = max(start_ms, page[-1][0] // SLOT_MS * SLOT_MS)
                page = [found for found in page if found[0] < start_ms]
                limit = _PAGE if page else 4 * limit
            for time_ms, key, packed in page:
                if key in layouts and layouts[key].fits(packed):
                    yield StoredReading(time_ms, layouts[key], packed)
            if not more:
                return

    def spaced(
        self, cabinet: str, start_ms: int, end_ms: int, every_ms: int
    ) -> list[StoredReading]:
        """The first reading in each `every_ms`. The three times are multiples of `SLOT_MS`."""
        layouts = self._layouts(cabinet)
        span = {"first_slot": start_ms // SLOT_MS, "end_slot": end_ms // SLOT_MS}
        found = self._select(_SPACED, {"cabinet": cabinet, "slots": every_ms // SLOT_MS, **span})
        return [
            StoredReading(time_ms, layouts[key], packed)
            for time_ms, key, packed in found
            if key in layouts and layouts[key].fits(packed)
        ]

    def days(self) -> list[int]:
        """The days on which any cabinet has a reading, counted from 1970 and in order."""
        return [day for (day,) in self._select(_DAYS, {"slots": DAY_MS // SLOT_MS})]

    def pruned_ms(self) -> int:
        """Readings up to this time may have been removed."""
        return max((ms for (ms,) in self._select("SELECT pruned_ms FROM marks", [])), default=0)

    def events(self, cabinet: str | None, limit: int) -> list[CabinetEvent]:
        where, arguments = ("", []) if cabinet is None else ("WHERE cabinet = ?", [cabinet])
        query = f"SELECT cabinet, body FROM events {where} ORDER BY id DESC LIMIT ?"
        found = self._select(query, [*arguments, limit])
        with self._reading():
            return [CabinetEvent(name, Event.model_validate_json(body)) for name, body in found]

    def event_page(self, query: EventQuery) -> EventPage:
        found = self._select(*select_page(query))
        page = found[: query.limit]
        with self._reading():
            events = [CabinetEvent(name, Event.model_validate_json(body)) for name, body, _ in page]
        return EventPage(events, page[-1][2] if len(found) > len(page) else None)

    def every_event(self, query: EventQuery) -> Iterator[CabinetEvent]:
        """The events of all pages. The query's `limit` does not apply."""
        after = query.after
        while True:
            page = self.event_page(query.model_copy(update={"limit": MAX_PAGE, "after": after}))
            yield from page.events
            if (after := page.next) is None:
                return

    def discharges(self, cabinet: str, limit: int) -> list[Discharge]:
        query = "SELECT summary FROM discharges WHERE cabinet = ? ORDER BY start_ms DESC LIMIT ?"
        found = self._select(query, [cabinet, limit])
        with self._reading():
            return [Discharge.model_validate_json(summary) for (summary,) in found]

    def discharge(self, cabinet: str, name: str) -> Discharge | None:
        report = self.discharge_report(cabinet, name)
        return report.discharge if report else None

    def discharge_report(self, cabinet: str, name: str) -> DischargeReport | None:
        query = "SELECT * FROM discharges WHERE cabinet = ? AND name = ?"
        if not (found := self._select(query, [cabinet, name])):
            return None
        stored = StoredDischarge(*found[0][1:])
        with self._reading():
            record = Discharge.model_validate_json(zlib.decompress(stored.body))
            if stored.conditions is None:
                return DischargeReport(record, None)
            conditions = Conditions.model_validate_json(zlib.decompress(stored.conditions))
            return DischargeReport(record, conditions)

    def stored(self, cabinet: str, start_ms: int, end_ms: int) -> list[StoredDischarge]:
        """The discharges that touch a span, in the order of writing and without their curves."""
        found = self._select(
            "SELECT cabinet, name, start_ms, end_ms, point_ms, summary, x'' FROM discharges "
            "WHERE cabinet = ? AND end_ms >= ? AND start_ms <= ? ORDER BY id",
            [cabinet, start_ms, end_ms],
        )
        return [StoredDischarge(*record) for record in found]

    def _layouts(self, cabinet: str) -> dict[int, Layout]:
        """By the id that readings are stored under. After a renaming, that is not `Layout.id`."""
        shapes = self._select("SELECT id, strings FROM layouts WHERE cabinet = ?", [cabinet])
        return {key: stored_layout(cabinet, strings) for key, strings in shapes}

    def _select(self, query: str, arguments: Sequence[object] | Mapping[str, object]) -> list[Any]:
        with self._reading():
            if not self._path.exists():
                return []
            with closing(connect_read_only(self._path)) as database:
                version = database.execute("PRAGMA user_version").fetchone()[0]
                if version > len(MIGRATIONS):
                    raise StorageError(
                        f"it is format {version} and this jarwatch reads {len(MIGRATIONS)}; "
                        "use the version that the controller runs"
                    )
                return database.execute(query, arguments).fetchall() if version else []

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, zlib.error, ValidationError) as error:
            reason = "a record is damaged" if isinstance(error, ValidationError) else error
            raise StorageError(f"cannot read {self._path}: {reason}") from error


def averaged(samples: Iterable[StoredReading], step_ms: int) -> Iterator[Row]:
    """One row for each step that has a reading, labelled with the step's start."""
    return (mean.layout.row(mean.time_ms, mean.values) for mean in means(samples, step_ms))


def means(samples: Iterable[StoredReading], step_ms: int) -> Iterator[Mean]:
    for step, within in groupby(samples, lambda sample: sample.time_ms // step_ms):
        # If a cabinet's strings change within a step, only the last layout is used.
        for layout, alike in groupby(within, lambda sample: sample.layout):
            values = np.frombuffer(b"".join(sample.packed for sample in alike), "<f4")
            mean = Mean(step * step_ms, layout, _means(values.reshape(-1, layout.width)))
        yield mean


def _means(values: NDArray[np.float32]) -> list[float]:
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        means = values.sum(axis=0, dtype=float, where=known) / known.sum(axis=0)
    # Four decimals are finer than any sensor, and hide that 540.1 has no exact 32-bit form.
    return np.round(means, 4).tolist()  # type: ignore[no-any-return]
