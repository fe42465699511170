"""One cabinet's way into history: live frames, backfill and what the controller made of them."""

import math
import zlib
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.history.journal import SLOT_MS, Batch, Filed
from jarwatch_controller.history.layout import Layout, from_ms, to_ms
from jarwatch_controller.history.ledger import Ledger
from jarwatch_controller.history.points import Points
from jarwatch_controller.history.sieve import Sieve, is_drawn_on
from jarwatch_controller.history.stamps import Anchor, SteadyClock
from jarwatch_controller.outbox import Outbox
from jarwatch_schemas.backfill import CONFIRM_EVERY_S, Backfill
from jarwatch_schemas.messages import Event, EventKind, Frame, Setpoint, State
from jarwatch_schemas.protection.plausibility import check_frame
from jarwatch_schemas.protection.reading import Reading

_UNKNOWN = Estimate()
_STIRRING = (EventKind.ALARM_RAISED, EventKind.BANK)
_STATE_EVERY_S = 10.0
_HEALTH_EVERY_MS = 3_600_000
_PACE_SHOWN_S = 0.8
"""How long a boot's first frame waits for a second, which shows whether they outrun the wall."""


class Live(NamedTuple):
    boot_id: str
    seq: int
    uptime_s: float
    claimed_ms: int | None
    time_s: float
    """Battery time."""
    drawn_on: bool
    packed: bytes | None
    """None for a frame that is not kept."""


class Note(NamedTuple):
    heard_s: float
    live: Live | None
    out: Outbox | None


class Track:
    def __init__(self, cabinet: Cabinet, interval_s: float, *, ships: bool) -> None:
        spec = cabinet.spec
        self.cabinet = cabinet
        self.layout = Layout(spec.name, spec.settings.strings)
        self.ledger = Ledger(spec.name)
        self.points = Points(spec.site, spec.name) if ships else None
        self.notes = deque[Note]()
        self.spools = False
        """Whether the publisher wants to hear what is stored."""
        self.busy_s = -math.inf
        """When a discharge or a backfill last gave a sign, on the monotonic clock."""
        self.confirm_s = -math.inf
        """When the ledger is next saved and confirmed, whether or not a reading was kept."""
        self.health_ms: int | None = None
        """The time of a health report that is due."""
        self._sieve, self._late_sieve = Sieve(interval_s), Sieve(interval_s)
        self._late: tuple[str, Reading] | None = None
        self._drawn_on = False
        self._onsets = deque[tuple[float, int]](maxlen=16)
        """Battery time and date of the latest readings at which a load came on."""
        self._phase = zlib.crc32(spec.name.encode()) / 2**32
        self._health_hour: int | None = None
        self._state_due_s = -math.inf

    def note(self, out: Outbox) -> None:
        """This runs on the control path. Packing here lets the frame's objects die young."""
        live = None
        for _, message in out.posts:
            if isinstance(message, Event) and message.kind in _STIRRING:
                self._sieve.stir()
        if out.live and (frame := out.frame) and (reading := self.cabinet.pilot.reading):
            live = self._take(frame, reading)
            if live.drawn_on or out.discharge:
                self.busy_s = out.now.monotonic_s
        self.notes.append(Note(out.now.monotonic_s, live, out if out.posts else None))

    def file_notes(self, batch: Batch, clock: SteadyClock, now_s: float) -> Iterator[bool]:
        """Add the notes to `batch`, one for each step. True for a step that kept a reading."""
        for _ in range(len(self.notes)):
            heard_s, live, out = self.notes[0]
            now_ms = clock.at_ms(heard_s)
            is_new = live and live.boot_id not in self.ledger.boots
            if live and is_new and not self._open(live, now_ms, now_s):
                return
            self.notes.popleft()
            time_ms, kept = self._file_live(batch, live, now_ms) if live else (now_ms, False)
            if out:
                self._file_posts(batch, out, time_ms, now_ms)
            yield kept

    def file_backfill(self, batch: Batch, message: Backfill, now_ms: int) -> Iterator[bool]:
        """Add the frames to `batch`, one for each step. True for a step whose frame was new."""
        ledger, boot_id = self.ledger, message.boot_id
        if (boot := ledger.boots.get(boot_id)) is None:
            claimed_ms = to_ms(message.started_at) if message.started_at else None
            others = [other.anchor for other in ledger.boots.values()]
            boot = ledger.open(boot_id, Anchor.of_missed(message.age_s, claimed_ms, now_ms, others))
        answered = ledger.touch(boot_id)
        self.spools, self.confirm_s = True, -math.inf
        for frame in message.frames:
            if frame.boot_id != boot_id:
                continue
            answered.add(frame.seq, frame.seq)
            if new := boot.take(frame.seq):
                claimed_ms = to_ms(frame.time) if frame.time else None
                self._file_late(batch, frame, boot.anchor.date_late(frame.uptime_s, claimed_ms))
            yield new

    def file_health(self, batch: Batch) -> None:
        if self.points and self.health_ms and (monitor := self.cabinet.pilot.monitor):
            batch.lifetime_points += self.points.health(monitor.health.report(), self.health_ms)
        self.health_ms = None

    def file_discharge(self, batch: Batch, record: Discharge, start_ms: int, point_ms: int) -> None:
        batch.discharges.append(filed := Filed.of(record, start_ms, point_ms))
        if self.points:
            batch.lifetime_points += self.points.discharge(record, filed)

    def confirmed(self, now_s: float) -> None:
        # A fleet that started together should not be answered together.
        turn = math.floor(now_s / CONFIRM_EVERY_S - self._phase) + 1
        self.confirm_s = (turn + self._phase) * CONFIRM_EVERY_S

    def _take(self, frame: Frame, reading: Reading) -> Live:
        self.spools = self.spools or frame.settings_id is not None
        if self.cabinet.state.testing:
            self._sieve.stir()
        packed = None
        if self._sieve.keeps(frame, reading):
            monitor, state = self.cabinet.pilot.monitor, self.cabinet.state
            seen = monitor.latest if monitor else None
            estimate = seen.estimate if seen else Estimate(state.soc_pct, state.runtime_s)
            packed = self.layout.pack(reading, estimate)
        claimed_ms = to_ms(frame.time) if frame.time else None
        place = (frame.boot_id, frame.seq, frame.uptime_s, claimed_ms)
        return Live(*place, reading.time_s, is_drawn_on(reading), packed)

    def _open(self, first: Live, now_ms: int, now_s: float) -> bool:
        """Anchor a new boot, unless it is better to wait and see its pace."""
        heard_s = self.notes[0].heard_s
        later = [
            note.live.uptime_s - first.uptime_s > 2 * (note.heard_s - heard_s)
            for note in self.notes
            if note.live and note.live.boot_id == first.boot_id and note.live is not first
        ]
        calm, hurried = (
            Anchor.of_live(first.uptime_s, first.claimed_ms, now_ms, hurried=pace)
            for pace in (False, True)
        )
        if not later and calm.start_ms != hurried.start_ms and now_s - heard_s < _PACE_SHOWN_S:
            return False
        self.ledger.open(first.boot_id, hurried if later and later[-1] else calm)
        self.confirm_s = -math.inf
        return True

    def _file_live(self, batch: Batch, live: Live, now_ms: int) -> tuple[int, bool]:
        boot = self.ledger.boots[live.boot_id]
        self.ledger.touch(live.boot_id)
        runs = len(boot.taken.runs)
        if not boot.take(live.seq):
            return boot.anchor.date_late(live.uptime_s, live.claimed_ms), False
        if self.spools and len(boot.taken.runs) > runs:
            self.confirm_s = -math.inf  # A gap: the sooner the edge knows, the sooner it is filled.
        time_ms = boot.anchor.date_live(live.uptime_s, live.claimed_ms, now_ms)
        if live.drawn_on and not self._drawn_on:
            self._onsets.append((live.time_s, time_ms))
        self._drawn_on = live.drawn_on
        if live.packed:
            batch.readings.append((time_ms // SLOT_MS, self.layout.id, time_ms, live.packed))
        if self.points and (hour := time_ms // _HEALTH_EVERY_MS) != self._health_hour:
            self._health_hour, self.health_ms = hour, time_ms
        return time_ms, live.packed is not None

    def _file_late(self, batch: Batch, frame: Frame, time_ms: int) -> None:
        before = self._late[1] if self._late and self._late[0] == frame.boot_id else None
        reading = check_frame(self.cabinet.spec, frame, frame.uptime_s, before)
        self._late = (frame.boot_id, reading)
        if self._late_sieve.keeps(frame, reading):
            packed = self.layout.pack(reading, _UNKNOWN)
            batch.readings.append((time_ms // SLOT_MS, self.layout.id, time_ms, packed))
        if is_drawn_on(reading):
            start_ms, end_ms = batch.unmended.get(self.cabinet.name, (time_ms, time_ms))
            batch.unmended[self.cabinet.name] = (min(start_ms, time_ms), max(end_ms, time_ms))

    def _file_posts(self, batch: Batch, out: Outbox, time_ms: int, now_ms: int) -> None:
        for _, message in out.posts:
            if isinstance(message, Event):
                dated = message.model_copy(update={"time": from_ms(time_ms)})
                batch.events.append((self.cabinet.name, dated.encode()))
            if self.points is None:
                continue
            if isinstance(message, Event):
                batch.points.append(self.points.event(message, time_ms))
            elif isinstance(message, Setpoint):
                batch.points.append(self.points.setpoint(message, time_ms))
            elif isinstance(message, State) and (
                out.save or out.now.monotonic_s >= self._state_due_s
            ):
                self._state_due_s = out.now.monotonic_s + _STATE_EVERY_S
                batch.points.append(self.points.state(message, now_ms))
        if record := out.discharge:
            start_ms = self._date_start(record, time_ms)
            self.file_discharge(batch, record, start_ms, start_ms)
            self.health_ms = time_ms

    def _date_start(self, record: Discharge, now_ms: int) -> int:
        """Count from the nearest onset, which after a restart is the first frame under load."""
        if not self._onsets:
            return to_ms(record.started_at) if record.started_at else now_ms
        onset_s, onset_ms = min(self._onsets, key=lambda onset: abs(onset[0] - record.start_s))
        return onset_ms + round(1000 * (record.start_s - onset_s))
