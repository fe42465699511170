"""The history file: what the console and `export` read, and where writes wait for InfluxDB.

Every call blocks. The controller makes them all from one thread.
"""

import sqlite3
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.database_file import DatabaseFile
from jarwatch_controller.history.discharge_report import Conditions
from jarwatch_controller.history.event_log import EVENT_ID, EVENT_MS
from jarwatch_controller.history.renaming import Renaming, rename
from jarwatch_controller.history.rows import DAY_MS, Layout, from_ms, stored_layout
from jarwatch_runtime.storage import is_damage
from jarwatch_schemas.site.history import HistorySettings
from jarwatch_schemas.site.model import Site

SLOT_MS = 10_000
"""Readings are indexed by slot and then by cabinet. Indexed by cabinet first, every commit would
rewrite one page of the index for each cabinet; by time alone, every query would read them all."""

MIGRATIONS = (
    """
    CREATE TABLE layouts (id INTEGER PRIMARY KEY, cabinet TEXT NOT NULL, strings TEXT NOT NULL);
    CREATE TABLE readings (
        id INTEGER PRIMARY KEY AUTOINCREMENT, slot INTEGER NOT NULL, layout INTEGER NOT NULL,
        time_ms INTEGER NOT NULL, packed BLOB NOT NULL, UNIQUE (slot, layout, time_ms)
    );
    CREATE TABLE boots (
        cabinet TEXT NOT NULL, boot_id TEXT NOT NULL, json TEXT NOT NULL,
        PRIMARY KEY (cabinet, boot_id)
    );
    CREATE TABLE events (id INTEGER PRIMARY KEY, cabinet TEXT NOT NULL, body BLOB NOT NULL);
    CREATE INDEX events_of_cabinet ON events (cabinet);
    CREATE TABLE discharges (
        id INTEGER PRIMARY KEY, cabinet TEXT NOT NULL, name TEXT NOT NULL,
        start_ms INTEGER NOT NULL, end_ms INTEGER NOT NULL, point_ms INTEGER NOT NULL,
        summary BLOB NOT NULL, body BLOB NOT NULL, UNIQUE (cabinet, name)
    );
    CREATE TABLE unmended (
        cabinet TEXT PRIMARY KEY, start_ms INTEGER NOT NULL, end_ms INTEGER NOT NULL
    );
    CREATE TABLE points (
        id INTEGER PRIMARY KEY AUTOINCREMENT, lifetime INTEGER NOT NULL, body BLOB NOT NULL
    );
    CREATE TABLE marks (shipped_id INTEGER NOT NULL, pruned_ms INTEGER NOT NULL);
    INSERT INTO marks VALUES (0, 0)
    """,
    f"""
    CREATE UNIQUE INDEX events_by_id ON events ({EVENT_ID});
    CREATE INDEX events_by_time ON events ({EVENT_MS});
    CREATE INDEX events_of_cabinet_by_time ON events (cabinet, {EVENT_MS});
    ALTER TABLE discharges ADD COLUMN conditions BLOB
    """,
)

_ROWS_A_STATEMENT = 150
_PRUNED_AT_ONCE = 200
_AGED_AT_ONCE = 50_000
_SIDE_SHARE = 1 / 8
"""Events, discharges and waiting points may each take this much of a file that is full."""


def history_path(site: Site) -> Path:
    return site.data_dir / f"history-{site.site}.sqlite"


class StoredDischarge(NamedTuple):
    """A discharge as it is stored."""

    cabinet: str
    name: str
    start_ms: int
    end_ms: int
    point_ms: int
    """Its time in InfluxDB, kept when the record is rebuilt, so that the point is overwritten."""
    summary: bytes
    body: bytes
    conditions: bytes | None = None
    """Compressed."""

    @classmethod
    def of(
        cls, record: Discharge, start_ms: int, point_ms: int, conditions: Conditions | None = None
    ) -> "StoredDischarge":
        record = record.model_copy(update={"started_at": from_ms(start_ms)})
        summary = record.model_dump_json(exclude={"curves"}).encode()
        end_ms = start_ms + round(1000 * record.duration_s)
        packed = zlib.compress(conditions.encode(), 1) if conditions else None
        times_ms = start_ms, end_ms, point_ms
        return cls(record.cabinet, record.id, *times_ms, summary, record.encode(), packed)


@dataclass(slots=True)
class Batch:
    """What is written in one transaction."""

    readings: list[tuple[int, int, int, bytes]] = field(default_factory=list)
    """Slot, layout, time and packed values."""
    events: list[tuple[str, bytes]] = field(default_factory=list)
    discharges: list[StoredDischarge] = field(default_factory=list)
    points: list[str] = field(default_factory=list)
    lifetime_points: list[str] = field(default_factory=list)
    rebuild_spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each cabinet, the time span of backfilled discharge readings (table `unmended`)."""

    def __len__(self) -> int:
        records = len(self.readings) + len(self.events) + len(self.discharges)
        return records + len(self.points) + len(self.lifetime_points)


class Backlog(NamedTuple):
    """The oldest of what InfluxDB does not have yet."""

    readings: list[tuple[int, Layout, int, bytes]]
    """Id, layout, time and packed values."""
    points: list[tuple[int, bool, bytes]]
    """Id, whether they are kept for life, and lines."""
    waiting: int
    """All the readings that wait, these included."""


class HistoryFile(DatabaseFile):
    """Owns the one writing connection to the file, and keeps the file within its limits."""

    _verb = "write"

    def __init__(
        self, path: Path, layouts: Sequence[Layout], limits: HistorySettings, *, has_influx: bool
    ) -> None:
        super().__init__(path)
        self.size_bytes = 0
        self._layouts = {layout.id: layout for layout in layouts}
        self._layout_rows: dict[int, int] = {}
        """For each layout's id, its row in this file. They differ if a renaming took the id."""
        self._limits = limits
        self._has_influx = has_influx

    def follow(self, layouts: Sequence[Layout], limits: HistorySettings) -> None:
        """Take the settings of a new site file. Earlier layouts may still be in a batch."""
        self._layouts |= {layout.id: layout for layout in layouts}
        self._limits = limits

    def rename(self, changes: Sequence[Renaming]) -> None:
        with self._transaction() as database:
            self._layout_rows.clear()
            for change in changes:
                rename(database, change)

    def has_event(self, event_id: str | None) -> bool:
        with self._transaction() as database:
            found = database.execute(f"SELECT 1 FROM events WHERE {EVENT_ID} = ?", [event_id])
            return found.fetchone() is not None

    def boots(self) -> list[tuple[str, str, str]]:
        with self._transaction() as database:
            return database.execute("SELECT * FROM boots ORDER BY rowid").fetchall()

    def write(self, batch: Batch, boots: Sequence[tuple[str, str, str | None]]) -> None:
        """Return once `batch` is on the disk, with the record of which frames it holds."""
        points = [
            (lifetime, "".join(lines).encode(errors="replace"))
            for lifetime, all_lines in enumerate((batch.points, batch.lifetime_points))
            for first in range(0, len(all_lines), _ROWS_A_STATEMENT)
            if (lines := all_lines[first : first + _ROWS_A_STATEMENT])
        ]
        stored = [
            record._replace(body=zlib.compress(record.body, 1)) for record in batch.discharges
        ]
        with self._transaction() as database:
            rows = {key: self._layout_row(database, key) for key in {r[1] for r in batch.readings}}
            readings = [(slot, rows[key], *rest) for slot, key, *rest in batch.readings]
            _insert(database, "INSERT OR IGNORE INTO readings", readings)
            _insert(database, "INSERT OR IGNORE INTO events", batch.events)
            _insert(database, "INSERT OR REPLACE INTO discharges", stored)
            _insert(database, "INSERT INTO points", points)
            _insert(database, "INSERT OR REPLACE INTO boots", [b for b in boots if b[2]], key="")
            forgotten = [boot[:2] for boot in boots if not boot[2]]
            database.executemany("DELETE FROM boots WHERE cabinet = ? AND boot_id = ?", forgotten)
            database.executemany(
                "INSERT INTO unmended VALUES (?, ?, ?) ON CONFLICT (cabinet) DO UPDATE SET "
                "start_ms = min(start_ms, excluded.start_ms), "
                "end_ms = max(end_ms, excluded.end_ms)",
                [(cabinet, *span) for cabinet, span in batch.rebuild_spans.items()],
            )

    def rebuild_spans(self) -> list[tuple[str, int, int]]:
        with self._transaction() as database:
            return database.execute("SELECT * FROM unmended").fetchall()

    def finish_rebuild(self, span: tuple[str, int, int], merged: Sequence[str]) -> None:
        """Remove a span unless it has grown since, and the records that were merged into others."""
        with self._transaction() as database:
            done = "DELETE FROM unmended WHERE cabinet = ? AND start_ms = ? AND end_ms = ?"
            database.execute(done, span)
            gone = [(span[0], name) for name in merged]
            database.executemany("DELETE FROM discharges WHERE cabinet = ? AND name = ?", gone)

    def backlog(self, readings: int, points: int) -> Backlog:
        with self._transaction() as database:
            rows = database.execute(
                "SELECT readings.id, cabinet, strings, time_ms, packed FROM readings "
                "CROSS JOIN layouts ON layouts.id = layout "
                "WHERE readings.id > (SELECT shipped_id FROM marks) ORDER BY readings.id LIMIT ?",
                [readings],
            ).fetchall()
            texts = database.execute("SELECT * FROM points ORDER BY id LIMIT ?", [points])
            return Backlog(
                [(key, stored_layout(name, shape), *rest) for key, name, shape, *rest in rows],
                [(key, bool(life), body) for key, life, body in texts],
                _number(database, "SELECT max(id) FROM readings") - rows[0][0] + 1 if rows else 0,
            )

    def mark_sent(self, reading: int | None, points: Sequence[int]) -> None:
        with self._transaction() as database:
            if reading is not None:
                # The file may be a new one by now, whose readings have not been sent.
                known = "EXISTS (SELECT 1 FROM readings WHERE id >= :id)"
                database.execute(
                    f"UPDATE marks SET shipped_id = :id WHERE {known}", {"id": reading}
                )
            database.executemany("DELETE FROM points WHERE id = ?", [[key] for key in points])

    def prune(self, now_ms: int) -> int:
        """Keep to the limits. Returns how many readings and points InfluxDB will now never get."""
        limit_bytes, lost = self._limits.max_mb * 1e6, 0
        with self._transaction() as database:
            sent = _number(database, "SELECT shipped_id FROM marks") if self._has_influx else 2**62
            oldest_slot = (now_ms - self._limits.days * DAY_MS) // SLOT_MS
            aged = "id IN (SELECT id FROM readings WHERE slot < ? AND +id <= ? LIMIT ?)"
            _remove(database, now_ms, aged, oldest_slot, sent, _AGED_AT_ONCE)
            if _used_bytes(database) > limit_bytes:
                for table in ("events", "discharges"):
                    _trim(database, table, _SIDE_SHARE * limit_bytes)
                lost += _trim(database, "points", _SIDE_SHARE * limit_bytes)
            while _used_bytes(database) > limit_bytes and (
                first := _number(database, "SELECT min(id) FROM readings")
            ):
                last = first + _PRUNED_AT_ONCE
                unsent = "SELECT count(*) FROM readings WHERE id > ? AND id < ?"
                lost += _number(database, unsent, sent, last)
                _remove(database, now_ms, "id < ?", last)
            self.size_bytes = _used_bytes(database)
        return lost

    def _is_lost(self, error: sqlite3.Error) -> bool:
        return is_damage(error) or "no such table" in str(error)

    def _open(self) -> sqlite3.Connection:
        database = self._open_to_write(MIGRATIONS)
        database.execute("PRAGMA secure_delete = OFF")
        database.execute("PRAGMA journal_size_limit = 8000000")
        self._layout_rows.clear()
        return database

    def _layout_row(self, database: sqlite3.Connection, key: int) -> int:
        if key not in self._layout_rows:
            names = [self._layouts[key].cabinet, self._layouts[key].strings]
            find = "SELECT min(id) FROM layouts WHERE cabinet = ? AND strings = ?"
            for row in (key, None):
                if database.execute(find, names).fetchone()[0] is None:
                    database.execute(
                        "INSERT OR IGNORE INTO layouts VALUES (?, ?, ?)", [row, *names]
                    )
            self._layout_rows[key] = database.execute(find, names).fetchone()[0]
        return self._layout_rows[key]


def _insert(
    database: sqlite3.Connection, verb: str, rows: Sequence[Sequence[object]], key: str = "NULL, "
) -> None:
    """Insert many rows per statement, because each statement waits for the interpreter lock."""
    for first in range(0, len(rows), _ROWS_A_STATEMENT):
        some = rows[first : first + _ROWS_A_STATEMENT]
        marks = f"({key}{', '.join('?' * len(some[0]))})"
        database.execute(f"{verb} VALUES {', '.join([marks] * len(some))}", [*chain(*some)])


def _number(database: sqlite3.Connection, query: str, *arguments: float) -> int:
    return int(database.execute(query, arguments).fetchone()[0] or 0)


def _used_bytes(database: sqlite3.Connection) -> int:
    pages = _number(database, "PRAGMA page_count") - _number(database, "PRAGMA freelist_count")
    return pages * _number(database, "PRAGMA page_size")


def _remove(database: sqlite3.Connection, now_ms: int, where: str, *arguments: float) -> None:
    """Remove readings, and record the time up to which the file is now incomplete."""
    if latest_ms := _number(
        database, f"SELECT max(time_ms) FROM readings WHERE {where}", *arguments
    ):
        database.execute("UPDATE marks SET pruned_ms = max(pruned_ms, ?)", [min(latest_ms, now_ms)])
        database.execute(f"DELETE FROM readings WHERE {where}", arguments)


def _trim(database: sqlite3.Connection, table: str, limit_bytes: float) -> int:
    """Remove a table's oldest rows until the rest fit, and return the lines that they held."""
    if _number(database, f"SELECT sum(length(body)) FROM {table}") <= limit_bytes:
        return 0
    newer = f"SELECT id, sum(length(body)) OVER (ORDER BY id DESC) AS bytes FROM {table}"
    last = _number(database, f"SELECT max(id) FROM ({newer}) WHERE bytes > ?", 0.9 * limit_bytes)
    removed = database.execute(f"SELECT body FROM {table} WHERE id <= ?", [last])
    lines = sum(body.count(b"\n") for (body,) in removed)
    database.execute(f"DELETE FROM {table} WHERE id <= ?", [last])
    return int(lines)
