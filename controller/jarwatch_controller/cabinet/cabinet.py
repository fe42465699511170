"""One cabinet as the controller sees it: frames, ticks and commands in, messages out. No I/O."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from pydantic import TypeAdapter

from jarwatch_controller.battery.shutdown_stages import Stages
from jarwatch_controller.cabinet.alarms import AlarmEngine, Change
from jarwatch_controller.cabinet.frame_order import Cursor, FrameOrder
from jarwatch_controller.cabinet.logic import Accepted, CabinetLogic, CommandRefusedError
from jarwatch_controller.cabinet.result import Now, StepResult
from jarwatch_controller.cabinet.stage_control import StageControl
from jarwatch_controller.cabinet.switched_bank.logic import BankLogic
from jarwatch_controller.cabinet.ups.logic import UpsLogic
from jarwatch_protection.reading import Finding
from jarwatch_protection.thresholds import AT_CUTOFF_V_PER_CELL
from jarwatch_schemas.commands import Acknowledge, Command, GetStatus, ReplaceJar, ReplyCode
from jarwatch_schemas.messages import (
    Acknowledgement,
    Alarm,
    EventKind,
    Frame,
    Severity,
    State,
    Status,
    Supply,
)
from jarwatch_schemas.site.errors import suggest
from jarwatch_schemas.site.model import CabinetSpec
from jarwatch_schemas.topics import Leaf

STATE_EVERY_S = 5.0
SAVE_EVERY_S = 60.0
SAVE_IN_OUTAGE_S = 15.0
_BATTERY_STEP_S = 300.0
"""Battery time can run faster than real time. After this much, publish and save in any case."""
_BAD_FRAME_ALARM_S = 30.0
_FLOWING_S = 1.5
"""Frames flow while the last one is younger than this."""
_MISSED_FRAMES = 2.5
"""A slow publisher is stale only after this many of its usual intervals."""

EDGE_FAULTS = frozenset(
    {
        "bus_fault",
        "source_fault",
        "output_fault",
        "charger_fault",
        "edge_storage",
        "spool_dropped",
        "bank_refused",
        "order_refused",
        "charge_limited",
        "protection_fault",
    }
)
"""The alarms that an edge may raise in a frame's `faults`."""
_MEASURED = (
    "voltage_v",
    "current_a",
    "ups",
    "temperature_c",
    "lowest_jar_v",
    "runtime_s",
    "runtime_low_s",
)


@dataclass(frozen=True, slots=True)
class _CommonMemory:
    """What is saved for every kind of cabinet."""

    cursor: Cursor = field(default_factory=Cursor)
    battery_alarms: list[Alarm] = field(default_factory=list)
    system_alarms: list[Alarm] = field(default_factory=list)
    shutdown_stages: Stages = field(default_factory=Stages)


_COMMON_MEMORY = TypeAdapter(_CommonMemory)

Memory = dict[str, bytes]
"""A cabinet's saved parts, each a JSON document."""


class Cabinet:
    """Owns one cabinet's status, alarms and published state, and its `CabinetLogic`.

    A frame goes through `protect` and then `follow_up`. Time without frames goes through `tick`,
    and a command through `obey` and then `conclude`. They return a `StepResult`, which the caller
    publishes and saves.
    """

    def __init__(self, spec: CabinetSpec, started_s: float, memory: Memory | None = None) -> None:
        """Raises if `memory` cannot be read or resumed."""
        memory = memory or {}
        common = (
            _COMMON_MEMORY.validate_json(memory["cabinet"])
            if "cabinet" in memory
            else _CommonMemory()
        )
        self.spec = spec
        self.name = spec.name
        self._kind = "bank" if spec.bank else "ups"
        self._settings_id = spec.fingerprint()
        saved = memory.get(self._kind)
        self.logic: CabinetLogic = (
            BankLogic(spec, spec.bank, saved)
            if spec.bank
            else UpsLogic(spec, self._settings_id, saved)
        )
        self._stages = StageControl(spec, self.logic, common.shutdown_stages)
        self.status = Status.OFFLINE
        self.frame: Frame | None = None
        """The latest live frame."""
        self.state = State(status=self.status)
        """As last published."""
        self.refused_frames = 0
        self.late_frames = 0
        self.frame_order = FrameOrder(common.cursor)
        # Battery time stops when frames stop, so the system's alarms run on the receiver's clock.
        self._battery_alarms = AlarmEngine(spec.alarms, common.battery_alarms)
        self._system_alarms = AlarmEngine(spec.alarms, common.system_alarms)
        self._site_findings: Sequence[Finding] = ()
        self._started_s = self._ticked_s = started_s
        self._will_seen = False
        self._bad_frame: tuple[float, str] | None = None
        # Spread the cabinets in time, so that they do not all publish and save at once.
        self._phase = zlib.crc32(spec.name.encode()) / 2**32
        self._state_due_s = self._save_due_s = -math.inf
        self._reported_time_s = common.cursor.time_s

    @property
    def near_cutoff(self) -> bool:
        """Whether the next frame may call for a disconnect that has not been ordered yet."""
        seen = self.logic.monitor.latest if self.logic.monitor else None
        weakest = seen.cutoff.weakest if seen and not seen.cutoff.at_cutoff else None
        near = weakest is not None and weakest.margin_v_per_cell < AT_CUTOFF_V_PER_CELL
        return near and self.state.supply is not Supply.DISCONNECTED

    @property
    def stale_after_s(self) -> float:
        """The setting, or longer for another maker's slow device. Our edge scans every second."""
        slow_s = 0.0 if self.frame is None or self.frame.outputs else self.frame_order.interval_s
        return max(self.spec.settings.stale_after_s, _MISSED_FRAMES * slow_s)

    @property
    def battery_alarms(self) -> list[Alarm]:
        return self._battery_alarms.alarms

    def on_frame(self, frame: Frame, now: Now) -> StepResult:
        return self.follow_up(self.protect(frame, now))

    def protect(self, frame: Frame, now: Now) -> StepResult:
        """The quick half of `on_frame`, which orders any disconnect. `follow_up` must come next."""
        time_s = self.frame_order.admit(frame, now.monotonic_s)
        if time_s is None:
            self.late_frames += 1
            return StepResult(now, self.frame)
        result = StepResult(now, frame)
        result.live, self._will_seen = True, False
        result.after_gap = self.frame_order.after_gap
        result.settings_agree = self._settings_agree(frame)
        self.logic.protect(frame, time_s, result)
        return result

    def follow_up(self, result: StepResult) -> StepResult:
        """The slow half: estimates, charging, alarms and the state."""
        if not result.live or (frame := result.frame) is None:
            return result
        time_s = self.frame_order.cursor.time_s
        self._stages.prepare()
        self._observe(frame, time_s, result)
        self.logic.act(self._battery_alarms.effect, result)
        self._stages.step(result)
        # Set this last. If a step above raises, the state goes stale and the edge protects by
        # itself.
        self.frame = frame
        if self.status is not Status.ONLINE:
            self._update_status(result)
        result.save |= time_s - self._reported_time_s >= _BATTERY_STEP_S
        return self._finish(result)

    def replay(self, frame: Frame, now: Now, not_before_s: float) -> StepResult:
        """Take a past frame into a copy of the cabinet, which watches and does not act.

        The frame's battery time is at least `not_before_s`.
        """
        result, cursor = StepResult(now, frame), self.frame_order.cursor
        if self.frame_order.admit(frame, now.monotonic_s) is not None:
            cursor.time_s = max(cursor.time_s, not_before_s)
            result.late, result.after_gap = True, self.frame_order.after_gap
            result.settings_agree = self._settings_agree(frame)
            self.logic.protect(frame, cursor.time_s, result)
            self._observe(frame, cursor.time_s, result)
            self.frame = frame
        return result

    def adopt(self, copy: "Cabinet | None", alarms: Sequence[Alarm], now: Now) -> StepResult:
        """Take over what a copy at the same frame has learnt, and alarms that it has raised."""
        skipped_s = 0.0
        if copy and isinstance(self.logic, UpsLogic) and isinstance(copy.logic, UpsLogic):
            # Only the copy has counted the time of a boot that the controller missed.
            skipped_s = copy.frame_order.cursor.time_s - self.frame_order.cursor.time_s
            self.frame_order.cursor = copy.frame_order.cursor
            self.logic.adopt(copy.logic.monitor)
        self._battery_alarms.adopt(alarms, skipped_s)
        result = StepResult(now, self.frame)
        result.save = True
        return self._finish(result)

    def continue_from(self, before: "Cabinet") -> None:
        """Replace a cabinet that had other settings, with no pause in the checks of its frames."""
        ours, theirs = self.logic.monitor, before.logic.monitor
        if ours and theirs and self.spec.settings.strings == before.spec.settings.strings:
            ours.continue_from(theirs)
            self.frame_order = before.frame_order
            self.status, self.frame, self.state = before.status, before.frame, before.state
            self._will_seen, self._state_due_s = before._will_seen, before._state_due_s
            self._started_s = before._started_s
        self.refused_frames, self.late_frames = before.refused_frames, before.late_frames

    def on_bad_frame(self, reason: str, now_s: float) -> None:
        self.refused_frames += 1
        self._bad_frame = (now_s, reason)

    def on_will(self, now: Now) -> StepResult:
        """The broker has published the edge's MQTT will. The next live frame cancels it."""
        self._will_seen = True
        return self.tick(now, self._site_findings)

    def needs_tick(self, now_s: float, site_findings: Sequence[Finding]) -> bool:
        """False while frames flow and nothing is wrong. The frames then publish the state."""
        order, flowing_s = self.frame_order, min(_FLOWING_S, self.spec.settings.stale_after_s)
        if self.status is not Status.ONLINE or order.heard_s is None:
            return True
        troubled = site_findings or self._site_findings or self._refused_lately(now_s)
        return bool(
            now_s - order.heard_s >= flowing_s
            or troubled
            or order.has_duplicate(now_s)
            or not self._system_alarms.is_empty
        )

    def tick(
        self, now: Now, site_findings: Sequence[Finding] = (), *, heard_until_s: float = math.inf
    ) -> StepResult:
        """Update the status when no frame has come. `site_findings` are the controller's own
        faults.

        Frames that came after `heard_until_s` may still be in a queue, so later time does not count
        as silence.
        """
        result = StepResult(now, self.frame)
        self._site_findings = site_findings
        self._update_status(result, heard_until_s)
        if self.status is not Status.ONLINE:
            self.logic.wait(now.monotonic_s - max(self._ticked_s, self.frame_order.heard_s or 0.0))
        self._ticked_s = now.monotonic_s
        return self._finish(result, idle=self.status is Status.ONLINE)

    def obey(self, command: Command, result: StepResult, *, verified: bool = False) -> Accepted:
        """Carry out a command, or raise `CommandRefusedError`. Call `conclude` after either.

        `verified` says that the command's `user` has logged in.
        """
        by = Acknowledgement(
            user=command.user, verified=verified, time=result.now.wall, note=command.note
        )
        if isinstance(command, GetStatus):
            return Accepted(f"The cabinet is {self.status}")
        if isinstance(command, Acknowledge):
            if command.code is not None and command.code not in self.spec.alarms:
                raise CommandRefusedError(
                    ReplyCode.INVALID,
                    f"There is no such alarm; {suggest(command.code, self.spec.alarms)}",
                )
            self._acknowledge(command.code, command.string, command.jar, by, result)
            count = len(result.acknowledged)
            return Accepted(f"{count} alarm{'' if count == 1 else 's'} acknowledged")
        online = self.status is Status.ONLINE
        accepted = self.logic.obey(command, self._battery_alarms.effect, online=online)
        if isinstance(command, ReplaceJar):
            self._acknowledge(None, command.string, command.jar, by, result)
        if online:
            self.logic.act(self._battery_alarms.effect, result)
        return accepted

    def conclude(self, result: StepResult) -> StepResult:
        return self._finish(result, idle=True)

    def republish(self) -> None:
        """Have the next frame or tick publish the state, for a broker that may have lost it."""
        self._state_due_s = -math.inf

    def last_state(self, now: Now) -> State:
        """The state to leave retained when the controller stops. It is never `online`."""
        if self.status is Status.ONLINE:
            self.status = Status.STALE
        return self.snapshot(now)

    def snapshot(self, now: Now) -> State:
        fields, monitor = self.logic.describe(), self.logic.monitor
        if self.status is not Status.ONLINE:
            fields |= dict.fromkeys(_MEASURED)
        alarms = self._battery_alarms.alarms + self._system_alarms.alarms
        # An edge that finds its boot id in the state leaves shutdown and restore to the controller.
        in_control = self.frame and self._settings_agree(self.frame)
        return State(
            status=self.status,
            boot_id=self.frame.boot_id if self.frame and in_control else None,
            seq=self.frame.seq if self.frame else None,
            time=now.wall,
            alarms=sorted(alarms, key=lambda alarm: -alarm.severity.rank),
            shutdown_stages=self._stages.describe(),
            resistance_mohm=monitor.health.resistance_mohm if monitor else {},
            **fields,
        )

    def memory(self, cursor: Cursor | None = None) -> Memory:
        """With `cursor`, as if the frames after that had not come."""
        common = _CommonMemory(
            cursor or self.frame_order.cursor,
            self._battery_alarms.alarms,
            self._system_alarms.alarms,
            self._stages.stages,
        )
        return {"cabinet": _COMMON_MEMORY.dump_json(common), self._kind: self.logic.memory()}

    def _observe(self, frame: Frame, time_s: float, result: StepResult) -> None:
        findings = self.logic.observe(frame, time_s, result)
        if result.discharge and self.logic.monitor:
            result.health = self.logic.monitor.health.report()
        if frame.faults:
            findings += [Finding(c, text) for c, text in frame.faults.items() if c in EDGE_FAULTS]
        if not result.settings_agree:
            findings.append(
                Finding("settings_differ", "The edge and the controller have different settings")
            )
        _add_alarm_events(self._battery_alarms.update(findings, time_s, result.now.wall), result)

    def _settings_agree(self, frame: Frame) -> bool:
        return frame.settings_id in (None, self._settings_id)

    def _acknowledge(
        self,
        code: str | None,
        string: str | None,
        jar: int | None,
        by: Acknowledgement,
        result: StepResult,
    ) -> None:
        for engine in (self._battery_alarms, self._system_alarms):
            result.acknowledged += tuple(engine.acknowledge(code, string, jar, by))
            _add_alarm_events(engine.clear_acknowledged(), result)

    def _update_status(self, result: StepResult, heard_until_s: float = math.inf) -> None:
        settings, now_s, heard_s = (
            self.spec.settings,
            result.now.monotonic_s,
            self.frame_order.heard_s,
        )
        silent_s = min(now_s, heard_until_s) - (self._started_s if heard_s is None else heard_s)
        stale_s = self.stale_after_s
        offline_s = settings.offline_after_s + stale_s - settings.stale_after_s
        if self._will_seen or heard_s is None or silent_s > offline_s:
            status = Status.OFFLINE
        else:
            status = Status.STALE if silent_s > stale_s else Status.ONLINE
        result.save |= status is not self.status
        self.status = status

        findings = list(self._site_findings)
        if status is Status.STALE:
            findings.append(Finding("stale", f"No frame for {stale_s:.0f} s"))
        elif status is Status.OFFLINE and (
            heard_s is not None or silent_s > settings.stale_after_s
        ):
            why = "has left the broker" if self._will_seen else "sends no frames"
            findings.append(Finding("offline", f"The edge {why}"))
        if stale_s > _MISSED_FRAMES * settings.stale_after_s:
            message = f"Frames arrive every {self.frame_order.interval_s:.0f} s"
            message += f", and stale_after_s is {settings.stale_after_s:g}"
            findings.append(Finding("slow_frames", message))
        if self.frame_order.has_duplicate(now_s):
            findings.append(
                Finding("duplicate_edge", "Frames arrive with two boot ids at the same time")
            )
        if reason := self._refused_lately(now_s):
            findings.append(Finding("bad_frames", f"A frame was refused: {reason}"))
        _add_alarm_events(self._system_alarms.update(findings, now_s, result.now.wall), result)

    def _refused_lately(self, now_s: float) -> str | None:
        """The reason for the last refusal of a frame, for as long as its alarm lasts."""
        refused = self._bad_frame
        return refused[1] if refused and now_s - refused[0] < _BAD_FRAME_ALARM_S else None

    def _finish(self, result: StepResult, *, idle: bool = False) -> StepResult:
        """Add the state, and ask for a save, if something has changed or the interval is over.

        Normally a frame triggers the state, so that its figures are fresh. A tick or a command
        (`idle`) triggers it only when it is overdue.
        """
        now_s = result.now.monotonic_s
        due = now_s >= self._state_due_s + (STATE_EVERY_S / 4 if idle else 0.0)
        if result.save or result.publish_state or due:
            self.state = self.snapshot(result.now)
            result.publish(Leaf.STATE, self.state)
            self._state_due_s = self._next_s(now_s, STATE_EVERY_S)
        result.save |= result.live and now_s >= self._save_due_s
        if result.save:
            every_s = SAVE_IN_OUTAGE_S if self.state.power == "battery" else SAVE_EVERY_S
            self._save_due_s = self._next_s(now_s, every_s)
            self._reported_time_s = self.frame_order.cursor.time_s
        return result

    def _next_s(self, now_s: float, every_s: float) -> float:
        return (math.floor(now_s / every_s - self._phase) + 1 + self._phase) * every_s


def _add_alarm_events(changes: list[Change], result: StepResult) -> None:
    for raised, alarm in changes:
        result.event(
            EventKind.ALARM_RAISED if raised else EventKind.ALARM_CLEARED,
            alarm.code,
            alarm.message if raised else f"Cleared: {alarm.message}",
            severity=alarm.severity if raised else Severity.INFO,
            string=alarm.string,
            jar=alarm.jar,
            detail={"advice": alarm.advice} if raised else {"severity": alarm.severity},
        )
