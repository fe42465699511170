"""Run a log through the same battery monitor and alarm table as the live controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jarwatch.analysis.recording import Recording
from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.battery.monitor import Monitor, Observation
from jarwatch_controller.cabinet.alarms import AlarmEngine, Key
from jarwatch_logs.log import Log
from jarwatch_schemas.messages import Alarm


@dataclass
class RaisedAlarm:
    """One alarm, with a count of how often it was raised."""

    alarm: Alarm
    """As it was first raised."""
    elapsed_s: float
    times: int = 0
    active_at_end: bool = False
    """Its cause is still there when the log ends."""


@dataclass(frozen=True)
class Analysis:
    """Everything that `analyze` found in one log. The text, JSON and report are made from it."""

    recording: Recording
    discharges: list[Discharge]
    alarms: list[RaisedAlarm]
    health: HealthReport
    last: Estimate

    def as_json(self) -> dict[str, Any]:
        return {
            **self.recording.summary(),
            "discharges": [
                each.model_dump(mode="json", exclude={"curves", "version", "cabinet"})
                for each in self.discharges
            ],
            "alarms": [
                each.alarm.model_dump(mode="json", exclude={"active", "acknowledged"})
                | {"elapsed_s": each.elapsed_s, "times": each.times, "standing": each.active_at_end}
                for each in self.alarms
            ],
            "health": self.health.model_dump(mode="json"),
            "at_end": self.last._asdict(),
        }


def analyze_recording(
    recording: Recording,
    on_reading: Callable[[Observation], None] | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Analysis:
    log = recording.log
    monitor, engine = Monitor(recording.spec), AlarmEngine(recording.spec.alarms)
    discharges: list[Discharge] = []
    raised: dict[Key, RaisedAlarm] = {}
    estimate = Estimate()
    for frame in log.frames():
        seen = monitor.observe(frame, frame.uptime_s, time=frame.time)
        estimate = seen.estimate
        if seen.discharge:
            discharges.append(seen.discharge)
        for is_raised, alarm in engine.update(seen.findings, frame.uptime_s, frame.time):
            if is_raised:
                first = alarm.model_copy(update={"since": log.as_written(alarm.since)})
                raised.setdefault(_key(alarm), RaisedAlarm(first, frame.uptime_s)).times += 1
        if on_reading:
            on_reading(seen)
        if frame.seq % 1000 == 0:
            progress(frame.seq / len(log))
    if unfinished := monitor.recorder.finish():
        discharges.append(unfinished)
    for alarm in engine.alarms:
        raised[_key(alarm)].active_at_end = alarm.active
    discharges = [_as_written(log, discharge) for discharge in discharges]
    return Analysis(recording, discharges, list(raised.values()), monitor.health.report(), estimate)


def _as_written(log: Log, discharge: Discharge) -> Discharge:
    name = discharge.id if log.zoned else discharge.id.removesuffix("Z")
    started_at = log.as_written(discharge.started_at)
    return discharge.model_copy(update={"id": name, "started_at": started_at})


def _key(alarm: Alarm) -> Key:
    return alarm.code, alarm.string, alarm.jar
