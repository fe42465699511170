"""Keep the life file up to date, from history and from each cabinet's health report.

It reads what history has stored, and not the frames. So one path serves live frames, backfill and
a history that was written before there was a life file, and a kill loses nothing that history has.
"""

import asyncio
import logging
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import partial

from pydantic import ValidationError

from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.event_log import CabinetEvent, EventQuery
from jarwatch_controller.history.queries import MAX_RECORDS
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.history.recorder import FLUSH_S, HistoryRecorder
from jarwatch_controller.history.rows import DAY_MS
from jarwatch_controller.integrations.base import ControllerApi, Integration
from jarwatch_controller.life import register, summary
from jarwatch_controller.life.database import Change, LifeFile, life_path
from jarwatch_controller.life.forecast import WINDOW_DAYS, forecast_jar
from jarwatch_controller.life.influx_lines import day_lines, life_lines
from jarwatch_controller.life.register import Position
from jarwatch_controller.life.trend import to_day
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.storage import StorageError
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.commands import COMMANDS, ReplaceJar, ReplyCode, SetBaseline
from jarwatch_schemas.messages import Event, EventKind, Status
from jarwatch_schemas.site.model import CabinetSpec, Site

log = logging.getLogger(__name__)

UPDATE_EVERY_S = 3600.0
_POLL_S = 0.25
_REST_FACTOR = 4.0
"""After a cabinet, rest this many times as long as it took. The thread shares the interpreter."""
_MOST_REST_S = 1.0
_RETRY_S = 30.0
_LOSS_SHOWN_S = 3600.0
_JAR_DAYS_A_BATCH = 2000
_REGISTER_COMMANDS = ("replace_jar", "set_baseline")
_VERDICT_ALARMS = ("resistance_replace", "capacity_replace", "thermal_runaway")


class LifeRecorder(Integration):
    """Owns the life file, its thread, and the list of cabinets that are due for an update.

    Every cabinet is due each hour. One is also due after its first frame, a discharge, a change
    of a jar's verdict, or a change of its register. In an outage the controller is busiest, and
    this thread would delay its orders. So only a change of the register is then not left for later.
    """

    def __init__(self, controller: ControllerApi, history: HistoryRecorder) -> None:
        self.file = LifeFile(life_path(controller.site))
        self.disk = Worker("life")
        self._controller = controller
        self._history = history
        self._reader = Reader(history_path(controller.site))
        self._due: dict[str, float] = {}
        """Cabinets, and the moment up to which history must be on the disk before their update."""
        self._heard = set[str]()
        self._asked = set[str]()
        """The due cabinets that were given to `update_soon`."""
        self._commanded = set[str]()
        """The cabinets whose jars were changed by a command since their last update."""
        self._searched: dict[str, tuple[date, int]] = {}
        """For each cabinet, the day and the count of backfill when all its days were last read."""
        self._renamed: Site | None = None
        self._failure: str | None = None

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        changed = result.discharge is not None
        if result.live and cabinet.name not in self._heard:
            self._heard.add(cabinet.name)
            changed = True
        for _, message in result.publications:
            if isinstance(message, Event):
                changed |= message.code in _VERDICT_ALARMS
                if _changes_register(message):
                    self._commanded.add(cabinet.name)
                    changed = True
        if changed:
            self._make_due([cabinet.name], result.now.monotonic_s)

    def on_site(self) -> None:
        self._make_all_due()

    def update_soon(self, cabinets: Iterable[str]) -> None:
        self._asked.update(names := list(cabinets))
        self._make_due(names, -math.inf)

    @property
    def faults(self) -> Mapping[str, str]:
        loss = self.file.loss
        damage = loss[1] if loss and time.monotonic() - loss[0] < _LOSS_SHOWN_S else None
        return {"history_dropped": fault} if (fault := self._failure or damage) else {}

    async def run(self) -> None:
        all_due_s = -math.inf
        while True:
            await asyncio.sleep(_POLL_S)
            if time.monotonic() >= all_due_s:
                all_due_s = time.monotonic() + UPDATE_EVERY_S
                self._make_all_due()
            while name := self._next_due():
                await self._update_and_rest(name)

    async def stop(self) -> None:
        await asyncio.wait([self.disk.submit(self.file.close)], timeout=1.0)

    async def update(self, name: str, today: date) -> None:
        """Bring one cabinet's days, register and forecasts up to date."""
        site, submit = self._controller.site, self.disk.submit
        if (cabinet := self._controller.views.get(name)) is None:
            return
        spec, report = cabinet.spec, cabinet.health_report()
        # A silent cabinet's report is old, and would fill the trend with days that nobody measured.
        is_current = cabinet.status is Status.ONLINE or name in self._commanded
        self._commanded.discard(name)
        if site is not self._renamed:
            await submit(partial(self.file.rename, site))
            self._renamed = site
        await submit(partial(self._follow_commands, spec))
        ages_s = await submit(partial(self._ages_s, site, name, today))
        if name not in self._commanded:  # Else a jar may be new, and the register not know it yet.
            self._controller.set_jar_ages(name, ages_s)
        await self._summarise(spec, today)
        if report and is_current:
            days = [(to_day(today), *string) for string in summary.reported(report)]
            await submit(partial(self.file.put_health, name, days, overwrite=True))
        if report:
            await submit(partial(self._forecast, site, spec, report, today))
        if site.influxdb:
            await self._send(site, name, today)

    def _make_due(self, cabinets: Iterable[str], after_s: float) -> None:
        for name in cabinets:
            self._due[name] = max(self._due.get(name, after_s), after_s)

    def _make_all_due(self) -> None:
        # History carries out a rename at the end of a flush, so wait for the one after it.
        self._make_due(self._controller.views, time.monotonic() + FLUSH_S)

    def _next_due(self) -> str | None:
        """Somebody waits for the result of a command, so those cabinets come first."""
        ready = [name for name, since_s in self._due.items() if since_s < self._history.flushed_s]
        ready = [name for name in ready if not self._waits_for_mains(name)]
        return max(ready, key=self._commanded.__contains__, default=None)

    def _waits_for_mains(self, name: str) -> bool:
        cabinet, asked = self._controller.views.get(name), name in self._asked
        return (
            cabinet is not None and cabinet.is_in_outage and not (asked or name in self._commanded)
        )

    async def _update_and_rest(self, name: str) -> None:
        del self._due[name]
        self._asked.discard(name)
        began_s = time.monotonic()
        try:
            await self.update(name, datetime.now(UTC).date())
        except StorageError as error:
            failure = f"The jars' daily summaries cannot be saved: {error}"
            if failure != self._failure:
                log.error("%s", failure)
            self._failure = failure
            self.update_soon([name])
            await asyncio.sleep(_RETRY_S)
        else:
            self._failure = None
            await asyncio.sleep(min(_REST_FACTOR * (time.monotonic() - began_s), _MOST_REST_S))

    async def _summarise(self, spec: CabinetSpec, today: date) -> None:
        """Today; and all earlier days once a day and after backfill, which may have filled them."""
        submit, searched = self.disk.submit, (today, self._history.counters.backfilled)
        if self._searched.get(spec.name) != searched:
            for day in await submit(partial(self._unfinished_days, spec.name, to_day(today))):
                await submit(partial(self._summarise_day, spec, day))
            await submit(partial(self._add_capacities, spec.name))
            self._searched[spec.name] = searched
        await submit(partial(self._summarise_day, spec, to_day(today)))

    async def _send(self, site: Site, name: str, today: date) -> None:
        """Lines wait in history's queue on the disk, which outlasts a server that is away."""
        submit, queue = self.disk.submit, self._history.add_lifetime_points
        for string, jars in site.cabinets[name].strings.items():
            unsent = partial(self.file.unsent, name, string, jars, _JAR_DAYS_A_BATCH // jars)
            while (trend := await submit(unsent)).days.size:
                await queue(await submit(partial(list, day_lines(site.site, name, trend))))
                await submit(partial(self.file.mark_sent, name, trend))
        lives = await submit(partial(self.file.jars, site, name))
        await queue(await submit(partial(list, life_lines(site.site, lives, today))))

    # The methods below run on the thread.

    def _ages_s(self, site: Site, name: str, today: date) -> dict[tuple[str, int], float]:
        return {
            (life.string, life.jar): (today - fitted_on).total_seconds()
            for life in self.file.jars(site, name)
            if (fitted_on := life.fitted.fitted_on)
        }

    def _unfinished_days(self, name: str, today: int) -> list[int]:
        days = [day for day in self._reader.days() if day < today]
        return sorted(set(days) - self.file.whole_days(name, days[0])) if days else []

    def _summarise_day(self, spec: CabinetSpec, day: int) -> None:
        span = (day * DAY_MS, (day + 1) * DAY_MS, summary.SAMPLE_EVERY_MS)
        samples = self._reader.spaced(spec.name, *span)
        self.file.put_measured(spec.name, day, summary.measured(spec, samples))

    def _add_capacities(self, name: str) -> None:
        days = [
            (to_day(record.started_at.astimezone(UTC).date()), *string)
            for record in self._reader.discharges(name, MAX_RECORDS)
            if record.started_at
            for string in summary.discharged(record)
        ]
        self.file.put_health(name, days, overwrite=False)

    def _follow_commands(self, spec: CabinetSpec) -> None:
        query = EventQuery(
            cabinets=[spec.name],
            kinds=[EventKind.COMMAND],
            codes=list(_REGISTER_COMMANDS),
            oldest_first=True,
        )
        for found in self._reader.every_event(query):
            if _changes_register(event := found.event):
                # Release 1 gave its events no id.
                key = event.id or f"{event.time.isoformat()} {event.message}"
                with suppress(ValidationError):
                    self.file.apply_once(key, _changes(spec, found))

    def _forecast(self, site: Site, spec: CabinetSpec, report: HealthReport, today: date) -> None:
        first = today - timedelta(days=WINDOW_DAYS)
        trends = {trend.string: trend for trend in self.file.trends(site, spec.name, first)}
        fitted = {life.fitted.position: life.fitted for life in self.file.jars(site, spec.name)}
        limit_pct = spec.alarms["resistance_replace"].raise_at or 0.0
        forecasts = {}
        for jar in report.jars:
            at = Position(spec.name, jar.string, jar.jar)
            forecasts[at] = forecast_jar(trends[jar.string], jar, fitted[at].first_day, limit_pct)
        self.file.put_forecasts(forecasts)


def _changes_register(event: Event) -> bool:
    is_command = event.kind is EventKind.COMMAND and event.code in _REGISTER_COMMANDS
    return is_command and event.detail.get("result") == ReplyCode.OK


def _changes(spec: CabinetSpec, found: CabinetEvent) -> Iterator[Change]:
    event, day = found.event, found.event.time.astimezone(UTC).date()
    command = COMMANDS[event.code].model_validate(event.detail.get("arguments"))
    assert isinstance(command, ReplaceJar | SetBaseline)
    renamed = {old: new for new, old in spec.settings.strings_renamed_from.items()}
    string = command.string or next(iter(spec.settings.strings))
    at = Position(spec.name, renamed.get(string, string), command.jar)
    if isinstance(command, ReplaceJar):
        yield at, partial(register.replaced, at, command=command, day=day)
    elif command.source != "link":
        for jar in command.by_jar:
            each = at._replace(jar=jar)
            yield each, partial(register.rebased, each, day=command.measured_on or day)
