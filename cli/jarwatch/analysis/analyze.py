"""Run a log through the same battery monitor and alarm table as the live controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jarwatch.analysis.recording import Recording
from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.health import HealthReport, Verdict
from jarwatch_controller.battery.health.resistance import UNMEASURED
from jarwatch_controller.battery.health.verdicts import Measures, judge_jar, rank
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
    estimate, unfounded = Estimate(), recording.unfounded_alarms
    for frame in log.frames():
        seen = monitor.observe(frame, frame.uptime_s, time=frame.time)
        estimate = seen.estimate
        if seen.discharge:
            discharges.append(seen.discharge)
        findings = [each for each in seen.findings if each.code not in unfounded]
        for is_raised, alarm in engine.update(findings, frame.uptime_s, frame.time):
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
    health = monitor.health.report()
    if log.current_estimated:
        discharges = [_without_capacities(discharge) for discharge in discharges]
        ran_away = {(string, jar) for code, string, jar in raised if code == "thermal_runaway"}
        health = _judged_without_current(recording, health, ran_away)
    return Analysis(recording, discharges, list(raised.values()), health, estimate)


def _without_capacities(discharge: Discharge) -> Discharge:
    jars = [jar.model_copy(update={"capacity_pct": None}) for jar in discharge.jars]
    return discharge.model_copy(update={"jars": jars})


def _judged_without_current(
    recording: Recording, health: HealthReport, ran_away: set[tuple[str | None, int | None]]
) -> HealthReport:
    """Judge each jar again without its capacity and resistance, which have the current's error."""
    jars = []
    for jar in health.jars:
        offset_v, life_pct = jar.float_offset_v_per_cell, jar.life_used_pct
        measures = Measures(jar.string, jar.jar, UNMEASURED, offset_v, None, life_pct)
        hot = (jar.string, jar.jar) in ran_away
        jars.append(judge_jar(measures, recording.spec.alarms, ran_away=hot))
    ranked = rank(jars)
    strings = [
        each.model_copy(update={"float_current_a": None, "float_current_resolved": False})
        for each in health.strings
    ]
    verdict = ranked[0].verdict if ranked else Verdict.UNKNOWN
    changes = {"jars": jars, "ranked": ranked, "verdict": verdict, "strings": strings}
    return health.model_copy(update=changes)


def _as_written(log: Log, discharge: Discharge) -> Discharge:
    name = discharge.id if log.zoned else discharge.id.removesuffix("Z")
    started_at = log.as_written(discharge.started_at)
    return discharge.model_copy(update={"id": name, "started_at": started_at})


def _key(alarm: Alarm) -> Key:
    return alarm.code, alarm.string, alarm.jar
