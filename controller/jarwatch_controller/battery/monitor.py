"""All that can be learnt about a battery from its frames. No decision is taken here."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge, DischargeRecorder, RecorderMemory
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.gauge.cabinet_gauge import Gauge, GaugeMemory
from jarwatch_controller.battery.health import Health, HealthMemory
from jarwatch_controller.battery.pooled_readings import PooledReadings
from jarwatch_protection.cutoff import CutoffState, follow_cutoff
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.known_faults import known_faults
from jarwatch_protection.reading import Finding, Reading, StringReading
from jarwatch_schemas.messages import Frame, SensorFaults, Stage
from jarwatch_schemas.site.model import CabinetSpec

_UNKNOWN = Estimate()
_EMPTY = Estimate(soc_pct=0.0, runtime_s=0.0, runtime_low_s=0.0)


@dataclass(frozen=True, slots=True)
class MonitorMemory:
    gauge: GaugeMemory | None = None
    health: HealthMemory | None = None
    recorder: RecorderMemory | None = None
    time_s: float | None = None
    sensor_faults: dict[str, SensorFaults] = field(default_factory=dict)


class Observation(NamedTuple):
    """What the monitor concluded from one frame."""

    reading: Reading
    cutoff: CutoffState
    estimate: Estimate
    findings: list[Finding]
    discharge: Discharge | None
    """The record of a discharge that has just ended."""
    resumed: bool = False
    """This is the first reading after a restart. Its `dt_s` is how long the controller was away."""


class Monitor:
    """Owns one cabinet's gauge, health and discharge recorder, and its latest observation.

    The live controller, `replay` and `analyze` all see a battery through this class.
    """

    def __init__(self, spec: CabinetSpec, memory: MonitorMemory | None = None) -> None:
        memory = memory or MonitorMemory()
        self.gauge = Gauge(spec, memory.gauge)
        self.health = Health(spec, memory.health, self.gauge.capacities)
        self.recorder = DischargeRecorder(spec, memory.recorder)
        self.latest: Observation | None = None
        self._spec = spec
        self._pooled = PooledReadings()
        self._time_s = memory.time_s
        self._saved_faults = memory.sensor_faults
        self._hot_c = spec.alarms["jar_hot"].clear_at or 0.0
        over_v = spec.alarms["jar_overvoltage"].clear_at or 0.0
        self._high_v = (spec.profile.jar_max_v_per_cell + over_v) * spec.profile.cells

    def observe(self, frame: Frame, time_s: float, *, time: datetime | None = None) -> Observation:
        """Take in a frame at battery time `time_s`."""
        return self.update(self.check(frame, time_s), time=time)

    def check(
        self, frame: Frame, time_s: float, *, after_gap: bool = False, excused: bool = False
    ) -> Observation:
        """The quick half: find the valid readings, and any jar at its cutoff. It changes
        nothing."""
        before = self.latest
        known = frame.outputs.sensor_faults if frame.outputs else None
        if before is None:
            known = self._saved_faults if known is None else self._saved_faults | known
        reading = check_frame(self._spec, frame, time_s, before.reading if before else None, known)
        if before is None and self._time_s is not None:
            reading = reading._replace(dt_s=max(time_s - self._time_s, 0.0), after_gap=after_gap)
        cutoff = follow_cutoff(
            before.cutoff if before else CutoffState(), reading, self._spec, excused=excused
        )
        estimate = _EMPTY if cutoff.at_cutoff else _UNKNOWN
        return Observation(reading, cutoff, estimate, [], None, before is None)

    def update(
        self,
        checked: Observation,
        *,
        time: datetime | None = None,
        stage: Stage | None = None,
        testing: bool = False,
    ) -> Observation:
        """The slow half: gauge, health and record. `stage` is None if the charger is observed."""
        before, reading, cutoff = self.latest, checked.reading, checked.cutoff
        self.count_pooled()
        self._time_s = reading.time_s
        estimate = self.gauge.update(reading)
        if cutoff.at_cutoff:
            if not (before and before.cutoff.at_cutoff):
                self.gauge.note_cutoff()
            estimate = estimate._replace(soc_pct=0.0, runtime_s=0.0, runtime_low_s=0.0, full=False)
        findings = self._findings(reading, cutoff, estimate, stage)
        capacities = self.gauge.capacities
        ended = self.recorder.update(reading, estimate, capacities, time=time, testing=testing)
        self.latest = Observation(reading, cutoff, estimate, findings, ended, checked.resumed)
        return self.latest

    def pool(self, checked: Observation, *, stage: Stage | None, count: bool) -> Observation:
        """In place of `update`, for a reading so like the last that no discharge begins or ends.

        Health sees it now. The gauge and the record get such readings as one: with `count`, or
        before the next `update`. Until then the estimate stays as it is.
        """
        reading, cutoff = checked.reading, checked.cutoff
        self._pooled.add(reading)
        if count:
            self.count_pooled()
        estimate = self.latest.estimate if self.latest else _UNKNOWN
        findings = self._findings(reading, cutoff, estimate, stage)
        self.latest = Observation(reading, cutoff, estimate, findings, None)
        return self.latest

    def count_pooled(self) -> None:
        """Bring the gauge, the record and the estimate up to the latest reading."""
        if self.latest and (reading := self._pooled.take()):
            self._time_s = reading.time_s
            estimate = self.gauge.update(reading)
            self.recorder.update(reading, estimate, self.gauge.capacities, time=None)
            self.latest = self.latest._replace(estimate=estimate)

    def continue_from(self, before: "Monitor") -> None:
        """Take over what the memory of a monitor of the same strings does not hold."""
        self.latest, self._pooled = before.latest, before._pooled

    def replace_jar(self, string: str, jar: int) -> None:
        self.gauge.replace_jar(string, jar)
        self.health.replace_jar(string, jar)

    def memory(self) -> MonitorMemory:
        faults = known_faults(self.latest.reading, {}) if self.latest else self._saved_faults
        return MonitorMemory(
            self.gauge.memory(), self.health.memory(), self.recorder.memory(), self._time_s, faults
        )

    def _findings(
        self, reading: Reading, cutoff: CutoffState, estimate: Estimate, stage: Stage | None
    ) -> list[Finding]:
        findings = list(reading.faults)
        if reading.on_battery and not cutoff.under:
            findings += _disputed_cutoffs(reading)
        if reading.hottest_c is not None and reading.hottest_c >= self._hot_c:
            findings += self._hot_jars(reading, reading.hottest_c)
        for string in reading.strings:
            if string.highest_v is not None and string.highest_v >= self._high_v:
                findings += self._high_jars(string)
        findings += self.health.confirmed(self.gauge.findings(), reading)
        findings += self.health.update(reading, estimate, self.gauge.capacities, stage)
        return findings

    def _high_jars(self, string: StringReading) -> Iterator[Finding]:
        profile = self._spec.profile
        for jar, voltage_v in enumerate(string.jar_v, 1):
            if voltage_v is not None and voltage_v >= self._high_v:
                over_v = voltage_v / profile.cells - profile.jar_max_v_per_cell
                message = f"Jar {jar} of string {string.id} is at {voltage_v:.2f} V"
                yield Finding("jar_overvoltage", message, string.id, jar, over_v)

    def _hot_jars(self, reading: Reading, hottest_c: float) -> list[Finding]:
        """A failed probe keeps its last hot value. With no probes, the room's value is used."""
        hot = [
            Finding(
                "jar_hot", f"Jar {jar} of string {s.id} is at {heat_c:.1f} °C", s.id, jar, heat_c
            )
            for s in reading.strings
            for jar, heat_c in enumerate(s.held_c, 1)
            if heat_c is not None and heat_c >= self._hot_c
        ]
        return hot or [Finding("jar_hot", f"The cabinet is at {hottest_c:.1f} °C", value=hottest_c)]


def _disputed_cutoffs(reading: Reading) -> Iterator[Finding]:
    """The load stays on although one measurement is under the cutoff. People must know."""
    for string in reading.strings:
        worst_v = string.checks.channels.verdict.worst_v
        if worst_v is not None and worst_v <= string.cutoff_v_per_cell and not string.is_open:
            message = f"One measurement puts a jar of string {string.id} under its cutoff"
            yield Finding("sensor_conflict", f"{message}, and the other does not", string.id)
