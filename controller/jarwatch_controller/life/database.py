"""The life file. Nothing is ever removed from it, whatever the site file says.

Every call blocks. The controller makes them all from one thread.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from jarwatch_controller.database_file import DatabaseFile
from jarwatch_controller.life import register
from jarwatch_controller.life.baseline import baseline_commands
from jarwatch_controller.life.forecast import Forecast
from jarwatch_controller.life.register import Entry, JarLife, Position, RegisterError
from jarwatch_controller.life.summary import SAMPLES_A_DAY, MeasuredDay
from jarwatch_controller.life.trend import StoredDay, Trend, to_day
from jarwatch_runtime.storage import (
    StorageError,
    is_damage,
    open_to_read,
)
from jarwatch_schemas.commands import SetBaseline
from jarwatch_schemas.site.model import Site

MIGRATIONS = (
    """
    CREATE TABLE days (
        cabinet TEXT NOT NULL, string TEXT NOT NULL, day INTEGER NOT NULL,
        samples INTEGER NOT NULL DEFAULT 0, measured BLOB, health BLOB,
        simulated INTEGER NOT NULL DEFAULT 0, sent INTEGER NOT NULL DEFAULT 0,
        UNIQUE (cabinet, string, day)
    );
    CREATE TABLE register (
        cabinet TEXT NOT NULL, string TEXT NOT NULL, jar INTEGER NOT NULL, json TEXT NOT NULL
    );
    CREATE INDEX register_of_position ON register (cabinet, string, jar);
    CREATE TABLE forecasts (
        cabinet TEXT NOT NULL, string TEXT NOT NULL, jar INTEGER NOT NULL, json TEXT NOT NULL,
        PRIMARY KEY (cabinet, string, jar)
    ) WITHOUT ROWID;
    CREATE TABLE applied (event TEXT PRIMARY KEY) WITHOUT ROWID
    """,
)

_NAMED_TABLES = ("days", "register", "forecasts")
_DAY = "SELECT day, measured, health, simulated FROM days WHERE cabinet = ? AND string = ?"

Change = tuple[Position, Callable[[Sequence[Entry]], Sequence[Entry]]]
"""A position, and what to make of its entries in the register."""


def life_path(site: Site) -> Path:
    return site.data_dir / f"life-{site.site}.sqlite"


class LifeFile(DatabaseFile):
    """With `read_only`, nothing is created, and a file that does not exist is empty."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        super().__init__(path)
        self._read_only = read_only

    def trends(
        self, site: Site, cabinet: str, first: date | None = None, last: date | None = None
    ) -> list[Trend]:
        query = f"{_DAY} AND day BETWEEN ? AND ? ORDER BY day"
        span = to_day(first or date.min), to_day(last or date.max)
        with self._transaction() as database:
            return [
                _trend(
                    string, jars, database.execute(query, [cabinet, string, *span])
                ).on_one_scale()
                for string, jars in site.cabinets[cabinet].strings.items()
            ]

    def jars(self, site: Site, cabinet: str) -> list[JarLife]:
        """Every position that the site file gives this cabinet."""
        entries = defaultdict[Position, list[Entry]](list)
        with self._transaction() as database:
            for entry in _entries(database, "cabinet = ?", [cabinet]):
                entries[entry.position].append(entry)
            rows = database.execute("SELECT * FROM forecasts WHERE cabinet = ?", [cabinet])
            forecasts = {Position(*at): Forecast.model_validate_json(text) for *at, text in rows}
        strings = site.cabinets[cabinet].strings
        return [
            JarLife(
                **at._asdict(),
                fitted=register.fitted(at, entries[at]),
                earlier=register.earlier(entries[at]),
                forecast=forecasts.get(at) or Forecast(),
            )
            for string, jars in strings.items()
            for at in (Position(cabinet, string, jar) for jar in range(1, jars + 1))
        ]

    def baseline_commands(
        self, site: Site, cabinet: str, day: date, string: str | None, jar: int | None
    ) -> list[SetBaseline]:
        """What makes `day` the baseline of a cabinet, a string, or one jar."""
        register.check_position(site, cabinet, string, jar)
        if jar is not None and string is None and len(site.cabinets[cabinet].strings) > 1:
            raise RegisterError(f"{cabinet} has several strings; name the string of jar {jar}")
        chosen = [life.fitted for life in self.jars(site, cabinet) if jar in (None, life.jar)]
        commands = [
            command
            for trend in self.trends(site, cabinet)
            if string in (None, trend.string)
            for command in baseline_commands(
                trend, [entry for entry in chosen if entry.string == trend.string], day
            )
        ]
        if not commands:
            raise RegisterError(
                f"no resistance is known for {day} of the jars that are fitted now; choose a day "
                "that the trend shows"
            )
        return commands

    def enter(self, entries: Iterable[Entry]) -> None:
        """Put all of `entries` in the register, or raise `RegisterError` and put in none."""
        with self._transaction() as database:
            database.execute("BEGIN IMMEDIATE")  # The command line may be writing too.
            for entry in entries:
                _change(database, (entry.position, partial(register.entered, new=entry)))

    def apply_once(self, event: str, changes: Iterable[Change]) -> None:
        """Change the register for the command that `event` names, unless that was done before."""
        with self._transaction() as database:
            if database.execute("INSERT OR IGNORE INTO applied VALUES (?)", [event]).rowcount:
                for change in changes:
                    _change(database, change)

    def is_applied(self, event: str) -> bool:
        with self._transaction() as database:
            return any(database.execute("SELECT 1 FROM applied WHERE event = ?", [event]))

    def whole_days(self, cabinet: str, first_day: int) -> set[int]:
        """The days whose summary has every sample, so that no late reading can improve it."""
        query = "SELECT day FROM days WHERE cabinet = ? AND day >= ? AND samples >= ?"
        with self._transaction() as database:
            return {day for (day,) in database.execute(query, [cabinet, first_day, SAMPLES_A_DAY])}

    def put_measured(self, cabinet: str, day: int, strings: Iterable[MeasuredDay]) -> None:
        """A summary from fewer samples is ignored: history has since pruned part of that day."""
        with self._transaction() as database:
            database.executemany(
                "INSERT INTO days (cabinet, day, string, samples, measured) VALUES (?, ?, ?, ?, ?) "
                "ON CONFLICT (cabinet, string, day) DO UPDATE SET samples = excluded.samples, "
                "measured = excluded.measured, sent = 0 "
                "WHERE excluded.samples >= samples AND excluded.measured IS NOT measured",
                [(cabinet, day, *string) for string in strings],
            )

    def put_health(
        self, cabinet: str, days: Iterable[tuple[int, str, bytes]], *, overwrite: bool
    ) -> None:
        """Each of `days` is a day, a string and its `HEALTH` part."""
        with self._transaction() as database:
            database.executemany(
                "INSERT INTO days (cabinet, day, string, health) VALUES (?, ?, ?, ?) "
                "ON CONFLICT (cabinet, string, day) DO UPDATE SET health = excluded.health, "
                "sent = 0 WHERE (? OR health IS NULL) AND excluded.health IS NOT health",
                [(cabinet, *day, overwrite) for day in days],
            )

    def put_days(self, cabinet: str, string: str, days: Iterable[StoredDay]) -> None:
        """Add whole days that did not come from readings, such as the demo's."""
        with self._transaction() as database:
            database.executemany(
                "INSERT INTO days (cabinet, string, day, measured, health, simulated) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                [(cabinet, string, *day) for day in days],
            )

    def put_forecasts(self, forecasts: Mapping[Position, Forecast]) -> None:
        rows = [(*position, each.model_dump_json()) for position, each in forecasts.items()]
        with self._transaction() as database:
            database.executemany("INSERT OR REPLACE INTO forecasts VALUES (?, ?, ?, ?)", rows)

    def unsent(self, cabinet: str, string: str, jars: int, days: int) -> Trend:
        """The newest days that have not been given to the InfluxDB writer as they are now."""
        query = f"{_DAY} AND NOT sent ORDER BY day DESC LIMIT ?"
        with self._transaction() as database:
            return _trend(string, jars, sorted(database.execute(query, [cabinet, string, days])))

    def mark_sent(self, cabinet: str, trend: Trend) -> None:
        with self._transaction() as database:
            database.executemany(
                "UPDATE days SET sent = 1 WHERE cabinet = ? AND string = ? AND day = ?",
                [(cabinet, trend.string, to_day(day)) for day in trend.days.tolist()],
            )

    def rename(self, site: Site) -> None:
        """Carry out the site file's renames. The days are then sent again, under the new name."""
        with self._transaction() as database:
            for name, settings in site.cabinets.items():
                if settings.renamed_from:
                    _rename(database, "cabinet", name, settings.renamed_from, settings.renamed_from)
                for new, old in settings.strings_renamed_from.items():
                    _rename(database, "string", new, old, name)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with super()._transaction() as database:
                yield database
        except ValidationError as error:
            raise StorageError(f"cannot read {self.path}: a record is damaged") from error

    def _is_lost(self, error: sqlite3.Error) -> bool:
        return is_damage(error) and not self._read_only

    def _open(self) -> sqlite3.Connection:
        if self._read_only:
            self._database = open_to_read(self.path, MIGRATIONS)
            return self._database
        database = self._open_to_write(MIGRATIONS)
        # The command line and the controller both write, and neither is in a hurry.
        database.execute("PRAGMA busy_timeout = 30000")
        return database


def _trend(string: str, jars: int, rows: Iterable[tuple[int, bytes, bytes, bool]]) -> Trend:
    return Trend.of(string, jars, [StoredDay(*row) for row in rows])


def _entries(database: sqlite3.Connection, where: str, arguments: Sequence[object]) -> list[Entry]:
    """The position comes from the columns, because a rename changes only those."""
    rows = database.execute(f"SELECT * FROM register WHERE {where} ORDER BY rowid", arguments)
    return [
        Entry.model_validate_json(text).model_copy(update=Position(*at)._asdict())
        for *at, text in rows
    ]


def _change(database: sqlite3.Connection, change: Change) -> None:
    (position, changed), where = change, "cabinet = ? AND string = ? AND jar = ?"
    entries = changed(_entries(database, where, position))
    database.execute(f"DELETE FROM register WHERE {where}", position)
    rows = [(*position, entry.model_dump_json(exclude_defaults=True)) for entry in entries]
    database.executemany("INSERT INTO register VALUES (?, ?, ?, ?)", rows)


def _rename(database: sqlite3.Connection, column: str, new: str, old: str, cabinet: str) -> None:
    for table in _NAMED_TABLES:
        unsent = ", sent = 0" if table == "days" else ""
        database.execute(
            f"UPDATE OR REPLACE {table} SET {column} = ?{unsent} "
            f"WHERE {column} = ? AND cabinet = ?",
            [new, old, cabinet],
        )
