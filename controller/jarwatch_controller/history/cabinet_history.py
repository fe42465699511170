"""Turn one cabinet's live frames, backfill and events into rows for the history file."""

import math
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.history.database import SLOT_MS, Batch, StoredDischarge
from jarwatch_controller.history.discharge_report import Conditions
from jarwatch_controller.history.downsampling import Downsampler, is_under_load
from jarwatch_controller.history.influx_lines import Points
from jarwatch_controller.history.received_frames import ReceivedFrames
from jarwatch_controller.history.rows import Layout, from_ms, to_ms
from jarwatch_controller.history.timestamps import Anchor, SteadyClock
from jarwatch_controller.journal import JournalEntry
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.reading import Reading
from jarwatch_schemas.backfill import CONFIRM_EVERY_S, Backfill
from jarwatch_schemas.messages import Event, EventKind, Frame, Setpoint, State

_UNKNOWN = Estimate()
_KEEP_ALL_AFTER = (EventKind.ALARM_RAISED, EventKind.BANK)
_STATE_EVERY_S = 10.0
_HEALTH_EVERY_MS = 3_600_000
_PACE_SHOWN_S = 0.8
"""How long a boot's first frame waits for a second, to see if they come faster than real time."""


class LiveFrame(NamedTuple):
    boot_id: str
    seq: int
    uptime_s: float
    claimed_ms: int | None
    time_s: float
    """Battery time."""
    under_load: bool
    packed: bytes | None
    """None for a frame that is not kept."""
    layout_id: int


class Pending(NamedTuple):
    heard_s: float
    live: LiveFrame | None
    result: ResultView | None


class CabinetHistory:
    """Owns one cabinet's results that wait to be written, and its record of received frames.

    `collect` takes each result quickly. The `add_` methods later give it a time and add it to a
    batch.
    """

    def __init__(self, cabinet: CabinetView, interval_s: float, *, has_influx: bool) -> None:
        spec = cabinet.spec
        self.follow(cabinet, interval_s)
        self.received = ReceivedFrames(spec.name)
        self.points = Points(spec.site, spec.name) if has_influx else None
        self.pending = deque[Pending]()
        self.spools = False
        """Whether the publisher keeps frames until the controller confirms them."""
        self.busy_s = -math.inf
        """When a discharge or a backfill was last active, on the monotonic clock."""
        self.confirm_s = -math.inf
        """When `received` is next saved and confirmed, even if no reading was kept."""
        self.health_ms: int | None = None
        """The time of a health report that is due."""
        self._under_load = False
        self._onsets = deque[tuple[float, int]](maxlen=16)
        """Battery time and date of the latest readings at which a load came on."""
        self._phase = zlib.crc32(spec.name.encode()) / 2**32
        self._health_hour: int | None = None
        self._state_due_s = -math.inf

    def follow(self, cabinet: CabinetView, interval_s: float) -> None:
        """Take the settings of a new site file. What is pending keeps its layout."""
        self.cabinet = cabinet
        self.layout = Layout(cabinet.name, cabinet.spec.settings.strings)
        self._downsampler = Downsampler(interval_s)
        self._backfill_downsampler = Downsampler(interval_s)
        self._late: tuple[str, Reading] | None = None

    def collect(self, result: ResultView) -> None:
        """This runs between decisions. Packing now frees the frame early, which saves GC time."""
        live = None
        for _, message in result.publications:
            if isinstance(message, Event) and message.kind in _KEEP_ALL_AFTER:
                self._downsampler.keep_all()
        if result.live and (frame := result.frame) and (reading := self.cabinet.reading):
            live = self._take(frame, reading)
            if live.under_load or result.discharge:
                self.busy_s = result.now.monotonic_s
        has_posts = result.publications or result.discharge
        self.pending.append(Pending(result.now.monotonic_s, live, result if has_posts else None))

    def add_pending(self, batch: Batch, clock: SteadyClock, now_s: float) -> Iterator[bool]:
        """Add what is pending to `batch`, one for each step. True if it kept a reading."""
        for _ in range(len(self.pending)):
            heard_s, live, result = self.pending[0]
            now_ms = clock.at_ms(heard_s)
            is_new = live and live.boot_id not in self.received.boots
            if live and is_new and not self._open(live, now_ms, now_s):
                return
            self.pending.popleft()
            time_ms, kept = self._add_live(batch, live, now_ms) if live else (now_ms, False)
            if result:
                time_ms = to_ms(result.now.wall) if result.late else time_ms
                self._add_posts(batch, result, time_ms, now_ms)
            yield kept

    def add_backfill(
        self,
        batch: Batch,
        message: Backfill,
        now_ms: int,
        learn: Callable[[str, Frame, datetime], Iterator[None]],
    ) -> Iterator[bool]:
        """Add the frames to `batch` and pass them to `learn`, in steps. True for each new frame."""
        received, boot_id = self.received, message.boot_id
        if (boot := received.boots.get(boot_id)) is None:
            claimed_ms = to_ms(message.started_at) if message.started_at else None
            others = [other.anchor for other in received.boots.values()]
            boot = received.open(
                boot_id, Anchor.of_missed(message.age_s, claimed_ms, now_ms, others)
            )
        answered = received.touch(boot_id)
        self.spools, self.confirm_s = True, -math.inf
        for frame in message.frames:
            if frame.boot_id != boot_id:
                continue
            answered.add(frame.seq, frame.seq)
            if new := boot.take(frame.seq):
                claimed_ms = to_ms(frame.time) if frame.time else None
                time_ms = boot.anchor.date_late(frame.uptime_s, claimed_ms)
                self._add_late(batch, frame, time_ms)
                for _ in learn(self.cabinet.name, frame, from_ms(time_ms)):
                    yield False
            yield new

    def add_left_over(self, batch: Batch, entry: JournalEntry) -> None:
        """Add what an earlier run saved in its journal, and could not write here."""
        frame_ms = None
        if entry.frame_at and (boot := self.received.boots.get(entry.frame_at[0])):
            frame_ms = boot.anchor.date_late(entry.frame_at[1], None)
        for event in entry.events:
            self._add_event(batch, event, frame_ms or to_ms(event.time))
        if (record := entry.discharge) and record.started_at:
            self._add_ended(batch, record, entry.health, to_ms(record.started_at))

    def add_health(self, batch: Batch) -> None:
        time_ms, self.health_ms = self.health_ms, None
        if self.points and time_ms and (report := self.cabinet.health_report()):
            batch.lifetime_points += self.points.health(report, time_ms)

    def add_discharge(
        self,
        batch: Batch,
        record: Discharge,
        start_ms: int,
        point_ms: int,
        conditions: Conditions | None,
    ) -> None:
        batch.discharges.append(
            stored := StoredDischarge.of(record, start_ms, point_ms, conditions)
        )
        if self.points:
            batch.lifetime_points += self.points.discharge(record, stored)

    def confirmed(self, now_s: float) -> None:
        # Each cabinet has its own phase, so that the confirmations are spread over time.
        turn = math.floor(now_s / CONFIRM_EVERY_S - self._phase) + 1
        self.confirm_s = (turn + self._phase) * CONFIRM_EVERY_S

    def _take(self, frame: Frame, reading: Reading) -> LiveFrame:
        self.spools = self.spools or frame.settings_id is not None
        if self.cabinet.state.testing:
            self._downsampler.keep_all()
        packed = None
        if self._downsampler.keeps(frame, reading):
            packed = self.layout.pack(reading, self.cabinet.estimate)
        claimed_ms = to_ms(frame.time) if frame.time else None
        place = (frame.boot_id, frame.seq, frame.uptime_s, claimed_ms)
        return LiveFrame(*place, reading.time_s, is_under_load(reading), packed, self.layout.id)

    def _open(self, first: LiveFrame, now_ms: int, now_s: float) -> bool:
        """Anchor a new boot. Returns False if that must wait for the boot's second frame."""
        heard_s = self.pending[0].heard_s
        later = [
            item.live.uptime_s - first.uptime_s > 2 * (item.heard_s - heard_s)
            for item in self.pending
            if item.live and item.live.boot_id == first.boot_id and item.live is not first
        ]
        normal, fast = (
            Anchor.of_live(first.uptime_s, first.claimed_ms, now_ms, fast=pace)
            for pace in (False, True)
        )
        if not later and normal.start_ms != fast.start_ms and now_s - heard_s < _PACE_SHOWN_S:
            return False
        self.received.open(first.boot_id, fast if later and later[-1] else normal)
        self.confirm_s = -math.inf
        return True

    def _add_live(self, batch: Batch, live: LiveFrame, now_ms: int) -> tuple[int, bool]:
        boot = self.received.boots[live.boot_id]
        self.received.touch(live.boot_id)
        runs = len(boot.taken.runs)
        if not boot.take(live.seq):
            return boot.anchor.date_late(live.uptime_s, live.claimed_ms), False
        if self.spools and len(boot.taken.runs) > runs:
            self.confirm_s = -math.inf  # Frames are missing. Confirm now, so the edge sends them.
        time_ms = boot.anchor.date_live(live.uptime_s, live.claimed_ms, now_ms)
        if live.under_load and not self._under_load:
            self._onsets.append((live.time_s, time_ms))
        self._under_load = live.under_load
        if live.packed:
            batch.readings.append((time_ms // SLOT_MS, live.layout_id, time_ms, live.packed))
        if self.points and (hour := time_ms // _HEALTH_EVERY_MS) != self._health_hour:
            self._health_hour, self.health_ms = hour, time_ms
        return time_ms, live.packed is not None

    def _add_late(self, batch: Batch, frame: Frame, time_ms: int) -> None:
        before = self._late[1] if self._late and self._late[0] == frame.boot_id else None
        reading = check_frame(self.cabinet.spec, frame, frame.uptime_s, before)
        self._late = (frame.boot_id, reading)
        if self._backfill_downsampler.keeps(frame, reading):
            packed = self.layout.pack(reading, _UNKNOWN)
            batch.readings.append((time_ms // SLOT_MS, self.layout.id, time_ms, packed))
        if is_under_load(reading):
            self._rebuild_around(batch, time_ms)

    def _rebuild_around(self, batch: Batch, time_ms: int) -> None:
        start_ms, end_ms = batch.rebuild_spans.get(self.cabinet.name, (time_ms, time_ms))
        batch.rebuild_spans[self.cabinet.name] = (min(start_ms, time_ms), max(end_ms, time_ms))

    def _add_posts(self, batch: Batch, result: ResultView, time_ms: int, now_ms: int) -> None:
        for _, message in result.publications:
            if isinstance(message, Event):
                self._add_event(batch, message, time_ms)
            elif self.points is None:
                continue
            elif isinstance(message, Setpoint):
                batch.points.append(self.points.setpoint(message, time_ms))
            elif isinstance(message, State) and (
                result.save or result.now.monotonic_s >= self._state_due_s
            ):
                self._state_due_s = result.now.monotonic_s + _STATE_EVERY_S
                batch.points.append(self.points.state(message, now_ms))
        if record := result.discharge:
            dated_at = result.late and record.started_at
            start_ms = to_ms(dated_at) if dated_at else self._date_start(record, time_ms)
            self._add_ended(batch, record, result.health, start_ms)
            self.health_ms = now_ms if result.late else time_ms
            if result.late:  # It may overlap a part that the controller recorded live.
                self._rebuild_around(batch, start_ms)

    def _add_event(self, batch: Batch, event: Event, time_ms: int) -> None:
        dated = event.model_copy(update={"time": from_ms(time_ms)})
        batch.events.append((self.cabinet.name, dated.encode()))
        if self.points:
            batch.points.append(self.points.event(event, time_ms))

    def _add_ended(
        self, batch: Batch, record: Discharge, health: HealthReport | None, start_ms: int
    ) -> None:
        conditions = Conditions.of(self.cabinet.spec, health) if health else None
        self.add_discharge(batch, record, start_ms, start_ms, conditions)

    def _date_start(self, record: Discharge, now_ms: int) -> int:
        """A discharge's start in wall time, counted from the nearest time that a load came on."""
        if not self._onsets:
            return to_ms(record.started_at) if record.started_at else now_ms
        onset_s, onset_ms = min(self._onsets, key=lambda onset: abs(onset[0] - record.start_s))
        return onset_ms + round(1000 * (record.start_s - onset_s))
