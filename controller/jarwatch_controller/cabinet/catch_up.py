"""Learn from frames that the controller missed, as if it had received them in time.

THEORY OF OPERATION

After a gap, live frames come first, and the edge sends the missed ones later. Protection cannot
wait for them. So the live cabinet goes on, and a copy of it starts from the state before the gap:

    live    ──────────┤ gap ├── live frames ──────────────────────▶ ┬ ──▶
    copy              └ missed frames ─▶ the same live frames ─▶ ───┘

The copy sends no order. When it has reached the live cabinet's latest frame, it knows what a
controller with no gap would know. The live cabinet then takes over its battery monitor, and
announces those of its events that it has not announced itself.

The copy and its events are saved, because an edge deletes a frame once it is confirmed. The live
frames that wait are not. After a restart, the copy passes over those as over any lost frames.
"""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from pydantic import TypeAdapter

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.cabinet.alarms import alarm_key
from jarwatch_controller.cabinet.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now, StepResult
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.commands import COMMANDS, ReplyCode
from jarwatch_schemas.messages import Alarm, Event, EventKind, Frame, Status
from jarwatch_schemas.topics import Leaf

PATIENCE_S = 120.0
"""How long to wait for the next missed frame. In a large site, many edges take turns to send."""
UNKNOWN_END_S = 15.0
"""The same where nothing shows that more were missed: before the first frame of a boot."""
_MOST_WAITING = 3600
_MOST_EVENTS = 2000
_FRAMES_PER_STEP = 10
_TEACHING = ("replace_jar", "set_baseline")
"""The commands that change what was learnt. The copy must get them too."""
_ALARM_KINDS = (EventKind.ALARM_RAISED, EventKind.ALARM_CLEARED)


class _Live(NamedTuple):
    """A live frame that waits for the copy."""

    boot_id: str
    seq: int
    payload: bytes
    now: Now
    time_s: float
    follows_gap: bool
    testing: bool


class _Noted(NamedTuple):
    event: Event
    may_announce: bool
    """False during a test that the live cabinet ran, which the copy cannot tell from an outage."""


@dataclass(slots=True)
class _Progress:
    """This is saved, so the field names are fixed."""

    start: dict[str, str]
    """The memory from which the copy is made."""
    missed_until_s: float | None = None
    """Battery time of the latest missed frame. None until one has come."""
    copy_events: list[_Noted] = field(default_factory=list)
    live_events: list[Event] = field(default_factory=list)
    discharges: list[tuple[datetime, Discharge, HealthReport | None]] = field(default_factory=list)


_PROGRESS = TypeAdapter(_Progress)


class CatchUp:
    """Owns one cabinet's copy while missed frames may arrive. At other times it holds nothing."""

    def __init__(self, cabinet: Cabinet, memory: bytes | None = None) -> None:
        self.cabinet = cabinet
        self.changed = False
        """Whether `memory` should be saved. The caller resets this."""
        self._progress = _PROGRESS.validate_json(memory) if memory else None
        self._restarted = self._progress is not None
        """The copy then has a gap before the next live frame, even if the cabinet has none."""
        self._copy: Cabinet | None = None
        self._waiting = deque[_Live](maxlen=_MOST_WAITING)
        self._missed_s: float | None = None
        """When a missed frame last came, on the receiver's clock."""

    @property
    def is_open(self) -> bool:
        return self._progress is not None

    def follow(self, cabinet: Cabinet) -> None:
        """Go on for a cabinet with the same strings and new settings. The copy gets them too."""
        if self._progress and self._copy:
            self._progress.start = _as_text(self._copy.memory())
        self.cabinet, self._copy = cabinet, None

    def note_frame(self, result: StepResult) -> None:
        """Call this for each live frame, between the cabinet's `protect` and `follow_up`."""
        follows_gap = self.cabinet.frame_order.before_gap is not None or self._restarted
        self._restarted = False
        if follows_gap:
            self._open()
        if self._progress and (frame := result.frame):
            time_s, testing = self.cabinet.frame_order.cursor.time_s, self.cabinet.state.testing
            place = (frame.boot_id, frame.seq, frame.encode())
            self._waiting.append(_Live(*place, result.now, time_s, follows_gap, testing))

    def note_events(self, result: StepResult) -> None:
        """Call this with each result of the live cabinet."""
        if self._progress and (events := result.events):
            self._progress.live_events += events
            del self._progress.live_events[:-_MOST_EVENTS]
            self.changed = True

    def take_missed(self, frame: Frame, time: datetime, now_s: float) -> Iterator[None]:
        """Replay a missed frame, after any live ones that are older. It yields after each."""
        live = self.cabinet
        if live.status is not Status.ONLINE and live.frame_order.is_ahead(frame):
            self._open(before_gap=False)  # It came before the first live frame after the gap.
        self._missed_s = now_s
        while self._waiting and self._is_older(self._waiting[0], frame):
            self._replay_live()
            yield
        if (progress := self._progress) and self._the_copy().frame_order.is_ahead(frame):
            self._replay(frame, time)
            progress.missed_until_s = self._the_copy().frame_order.cursor.time_s
            self.changed = True

    def step(self, now: Now) -> list[StepResult]:
        """Do a little work, between two frames. Returns what to announce, once all is done."""
        if self._progress is None:
            return []
        if self._missed_s is None:
            self._missed_s = now.monotonic_s
        for _ in range(_FRAMES_PER_STEP):
            if not self._waiting or self._may_be_missing(self._waiting[0], now.monotonic_s):
                break
            if self._progress.missed_until_s is None and self._is_last_gap():
                self.close()  # Nothing came, as from a publisher that keeps no frames.
                return []
            self._replay_live()
        if self._waiting or self.cabinet.state.testing:
            return []
        if self._is_level() or now.monotonic_s - self._missed_s > PATIENCE_S:
            return self._finish(self._progress, now)
        return []

    def close(self) -> None:
        """Drop the copy, whether it has finished or not. The missed frames are still in history."""
        self._progress = self._copy = self._missed_s = None
        self._waiting.clear()
        self.changed = True

    def memory(self) -> bytes | None:
        if (progress := self._progress) is None:
            return None
        if self._copy:
            progress = replace(progress, start=_as_text(self._copy.memory()))
        return _PROGRESS.dump_json(progress)

    def _open(self, *, before_gap: bool = True) -> None:
        # A switched bank has no monitor to take over.
        if self._progress is None and self.cabinet.logic.monitor:
            cursor = self.cabinet.frame_order.before_gap if before_gap else None
            self._progress, self.changed = _Progress(_as_text(self.cabinet.memory(cursor))), True

    def _the_copy(self) -> Cabinet:
        assert self._progress is not None
        if self._copy is None:
            memory = {part: text.encode() for part, text in self._progress.start.items()}
            self._copy = Cabinet(self.cabinet.spec, 0.0, memory)
        return self._copy

    def _is_older(self, live: _Live, missed: Frame) -> bool:
        """An edge sends the oldest first. A boot that was never live lies in the next gap."""
        if live.boot_id == missed.boot_id:
            return live.seq < missed.seq
        boots = list(self.cabinet.frame_order.cursor.boots)
        if missed.boot_id in boots and live.boot_id in boots:
            return boots.index(live.boot_id) < boots.index(missed.boot_id)
        return not live.follows_gap

    def _may_be_missing(self, live: _Live, now_s: float) -> bool:
        """Whether to wait for more of the frames before this one."""
        last = self._copy.frame if self._copy else None
        if not live.follows_gap or (last and (last.boot_id, last.seq + 1) == live[:2]):
            return False
        waited_s = now_s - max(live.now.monotonic_s, self._missed_s or 0.0)
        if live.seq <= 1:
            return waited_s < UNKNOWN_END_S
        if self.cabinet.status is not Status.ONLINE:
            self._missed_s = now_s  # An edge that is out of reach cannot send them.
            return True
        return waited_s < PATIENCE_S

    def _is_last_gap(self) -> bool:
        return sum(live.follows_gap for live in self._waiting) <= 1

    def _is_level(self) -> bool:
        """Whether the copy has reached the live cabinet's latest frame."""
        ours, live = self._copy and self._copy.frame, self.cabinet.frame
        return bool(ours and live and (ours.boot_id, ours.seq) == (live.boot_id, live.seq))

    def _replay_live(self) -> None:
        live = self._waiting.popleft()
        self._replay(Frame.model_validate_json(live.payload), live.now.wall, live)

    def _replay(self, frame: Frame, time: datetime, live: _Live | None = None) -> None:
        progress, now = self._progress, Now(time.timestamp(), time)
        assert progress is not None
        result = self._the_copy().replay(frame, now, live.time_s if live else 0.0)
        may_announce = not (live and live.testing)
        progress.copy_events += [_Noted(e, may_announce) for e in result.events if _happened(e)]
        del progress.copy_events[:-_MOST_EVENTS]
        if record := result.discharge:
            until_s = progress.missed_until_s
            if live is None or (until_s is not None and record.start_s <= until_s):
                progress.discharges.append((time, record, result.health))

    def _finish(self, progress: _Progress, now: Now) -> list[StepResult]:
        copy, level = self._the_copy(), self._is_level()
        self.close()
        if progress.missed_until_s is None:
            return []
        news = self._not_announced(progress, copy)
        results = [self._late(now, event.time, event) for event in news]
        for time, record, health in progress.discharges:
            results.append(result := self._late(now, time))
            result.discharge, result.health = record, health
        raised = Counter(self._key(event) for event in news)
        unknown = [
            alarm
            for alarm in copy.battery_alarms
            if raised[self._key(alarm, EventKind.ALARM_RAISED)]
            > raised[self._key(alarm, EventKind.ALARM_CLEARED)]
        ]
        if level:
            _teach(copy, progress.live_events)
        return [*results, self.cabinet.adopt(copy if level else None, unknown, now)]

    def _not_announced(self, progress: _Progress, copy: Cabinet) -> list[Event]:
        """The copy's events, less one for each like event of the live cabinet.

        The live cabinet has seen only the end of what happened, so the latest ones are taken away.
        """
        announced = Counter(self._key(event) for event in progress.live_events)
        # The live cabinet will itself clear an alarm that only it still holds.
        live, ours = (
            {self._key(alarm, EventKind.ALARM_CLEARED) for alarm in each.battery_alarms}
            for each in (self.cabinet, copy)
        )
        announced.update(live - ours)
        news = []
        for event, may_announce in reversed(progress.copy_events):
            announced[key := self._key(event)] -= 1
            if announced[key] < 0 and may_announce:
                news.append(event)
        return news[::-1]

    def _key(self, about: Event | Alarm, kind: EventKind | None = None) -> tuple[object, ...]:
        kind = about.kind if isinstance(about, Event) else kind
        if kind in _ALARM_KINDS and (rule := self.cabinet.spec.alarms.get(about.code)):
            return kind, *alarm_key(rule, about)
        return kind, about.code

    def _late(self, now: Now, time: datetime, event: Event | None = None) -> StepResult:
        result = StepResult(Now(now.monotonic_s, time), self.cabinet.frame)
        result.late = True
        if event:
            message, detail = f"{event.message} (reported late)", event.detail | {"late": True}
            late = event.model_copy(update={"message": message, "detail": detail})
            result.publish(Leaf.EVENT, late)
        return result


def _happened(event: Event) -> bool:
    """False for an event about an order of the copy, which was never sent."""
    if event.kind is EventKind.ORDER:
        return event.detail.get("by") == "edge"
    return event.kind is not EventKind.COMMAND and event.code != "order_unconfirmed"


def _teach(copy: Cabinet, live_events: list[Event]) -> None:
    for event in live_events:
        done = event.kind is EventKind.COMMAND and event.detail.get("result") == ReplyCode.OK
        if done and event.code in _TEACHING:
            command = COMMANDS[event.code].model_validate(event.detail["arguments"])
            copy.logic.obey(command, Effect.NONE, online=True)


def _as_text(memory: dict[str, bytes]) -> dict[str, str]:
    return {part: text.decode() for part, text in memory.items()}
