"""A cabinet's health: findings for the alarms with every reading, and a report on demand.

Health changes slowly, and a site has thousands of jars. So only the step finder sees every reading.
Heat is checked every 10 s of battery time, float every minute, and each jar every ten minutes. In
between, the last findings are repeated.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field

from jarwatch_controller.battery.estimate import Estimate, JarCapacity
from jarwatch_controller.battery.health.equalizing import EqualizeTimer
from jarwatch_controller.battery.health.report import HealthReport, Verdict
from jarwatch_controller.battery.health.string_monitor import StringHealthMemory, StringMonitor
from jarwatch_controller.battery.health.verdicts import Measures, jar_findings, judge_jar, rank
from jarwatch_controller.battery.health.warmth import room_findings
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.commands import BaselineSource
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.site.model import CabinetSpec

_HEAT_S = 10.0
_SURVEY_S = 60.0
_JUDGE_S = 600.0
_AFTER_DISCHARGE_S = 300.0
"""The gauge may take this long after a discharge to conclude what it showed."""

_WORST_FIRST = (Verdict.REPLACE, Verdict.WATCH, Verdict.GOOD, Verdict.UNKNOWN)


@dataclass(frozen=True, slots=True)
class HealthMemory:
    version: int = 1
    battery: str = ""
    """The kind of jar. If it changes, all that was learnt is dropped."""
    strings: dict[str, StringHealthMemory] = field(default_factory=dict)
    equalize: EqualizeTimer = field(default_factory=EqualizeTimer)


class Health:
    """Owns a `StringMonitor` for each string, the latest findings, and when to equalize."""

    def __init__(
        self,
        spec: CabinetSpec,
        memory: HealthMemory | None = None,
        capacities: Callable[[], Sequence[JarCapacity]] = tuple,
    ) -> None:
        """`capacities` lets the report give each jar's verdict before the first reading."""
        self._spec = spec
        self._battery = f"{spec.profile.cells} cells, {spec.profile.capacity_ah:g} Ah"
        if memory is None or memory.battery != self._battery:
            memory = HealthMemory()
        self._strings = [
            StringMonitor(spec, name, memory.strings.get(name, StringHealthMemory()))
            for name in spec.settings.strings
        ]
        self._equalize = copy(memory.equalize)
        self._capacities = capacities
        self._findings: Sequence[Finding] = ()
        self._jar_findings: list[Finding] = []
        self._other_findings: list[Finding] = []
        self._weak_jars: list[Finding] = []
        self._unheated_s = self._unsurveyed_s = 0.0
        self._unjudged_s = self._on_mains_s = math.inf
        self._stale = True

    def update(
        self,
        reading: Reading,
        estimate: Estimate,
        capacities: Callable[[], Sequence[JarCapacity]],
        stage: Stage | None,
    ) -> Sequence[Finding]:
        """Take in a reading. `stage` is None where jarwatch only observes the charger."""
        self._capacities = capacities
        for monitor, string in zip(self._strings, reading.strings, strict=True):
            if monitor.update(string, reading, estimate.soc_pct):
                self._unjudged_s = math.inf
        if reading.on_battery:
            self._on_mains_s = 0.0
        if stage is Stage.EQUALIZE:
            self._equalize.note_running()
        self._unheated_s += reading.dt_s
        if self._stale or self._unheated_s >= _HEAT_S:
            self._survey(reading, stage)
        return self._findings

    def confirmed(self, weak_jars: Sequence[Finding], reading: Reading) -> list[Finding]:
        """Those of the gauge's `weak_jar` findings that noise or a sensor cannot explain.

        A confirmed jar stays so for as long as the gauge names it.
        """
        before, self._weak_jars = self._weak_jars, []
        for finding in weak_jars:
            known = any((was.string, was.jar) == (finding.string, finding.jar) for was in before)
            if known or self._lags_its_peers(finding, reading):
                self._weak_jars.append(finding)
        return self._weak_jars

    @property
    def equalize_due(self) -> bool:
        advised = any(monitor.uneven for monitor in self._strings)
        return self._equalize.is_due(self._spec, advised=advised)

    @property
    def resistance_mohm(self) -> dict[str, list[float | None]]:
        """As in the report, but quick. A string with no measured jar is left out."""
        return {each.name: mohm for each in self._strings if any(mohm := each.resistance_mohm)}

    def report(self) -> HealthReport:
        rules = self._spec.alarms
        ran_away = {(monitor.name, jar) for monitor in self._strings for jar in monitor.ran_away}
        jars = [
            judge_jar(m, rules, ran_away=(m.string, m.jar) in ran_away) for m in self._measures()
        ]
        verdicts = {jar.verdict for jar in jars}
        return HealthReport(
            cabinet=self._spec.name,
            verdict=next(verdict for verdict in _WORST_FIRST if verdict in verdicts),
            ranked=rank(jars),
            advice=self._advice(),
            equalize_due=self.equalize_due,
            jars=jars,
            strings=[monitor.report() for monitor in self._strings],
        )

    def replace_jar(self, string: str, jar: int) -> None:
        """Forget what was learnt of a jar, because it has been replaced."""
        self._string_of(string, jar).replace_jar(jar)
        self._stale = True

    def set_baseline(
        self, string: str, jar: int, baseline_mohm: float, *, source: BaselineSource = "steps"
    ) -> None:
        """Compare a jar, or the link after it, with this resistance from now on.

        The value is on the scale of the report's `resistance_mohm`, `monitor_mohm` or `link_mohm`.
        """
        if not 0 < baseline_mohm < math.inf:
            raise ValueError(f"a baseline of {baseline_mohm:g} mΩ is not possible")
        self._string_of(string, jar).set_baseline(jar, baseline_mohm, source)
        self._stale = True

    def set_ages(self, ages_s: Mapping[tuple[str, int], float]) -> None:
        """Take the time since each jar was fitted, by string and jar, wherever it is known."""
        for monitor in self._strings:
            jars = range(1, self._spec.settings.strings[monitor.name] + 1)
            monitor.set_ages([ages_s.get((monitor.name, jar)) for jar in jars])

    def memory(self) -> HealthMemory:
        strings = {monitor.name: monitor.memory() for monitor in self._strings}
        return HealthMemory(battery=self._battery, strings=strings, equalize=copy(self._equalize))

    def _string_of(self, string: str, jar: int) -> StringMonitor:
        if not 1 <= jar <= self._spec.settings.strings.get(string, 0):
            raise ValueError(f"cabinet {self._spec.name} has no jar {jar} in string {string}")
        return next(monitor for monitor in self._strings if monitor.name == string)

    def _lags_its_peers(self, weak: Finding, reading: Reading) -> bool:
        return any(
            string.id == weak.string and weak.jar and monitor.lags_its_peers(string, weak.jar)
            for monitor, string in zip(self._strings, reading.strings, strict=True)
        )

    def _survey(self, reading: Reading, stage: Stage | None) -> None:
        dt_s, self._unheated_s = self._unheated_s, 0.0
        self._unsurveyed_s += dt_s
        heating = []
        for monitor, string in zip(self._strings, reading.strings, strict=True):
            monitor.survey_heat(string, reading, dt_s)
            if monitor.heating:
                heating.append(monitor.heating)
        if self._stale or self._unsurveyed_s >= _SURVEY_S:
            self._survey_float(reading, stage)
        if self._stale or self._unjudged_s >= _JUDGE_S:
            rules, self._unjudged_s = self._spec.alarms, 0.0
            self._jar_findings = [f for jar in self._measures() for f in jar_findings(jar, rules)]
        self._findings = (*heating, *self._other_findings, *self._jar_findings)
        self._stale = False

    def _survey_float(self, reading: Reading, stage: Stage | None) -> None:
        dt_s, self._unsurveyed_s = self._unsurveyed_s, 0.0
        running = stage is Stage.EQUALIZE
        completed = self._equalize.advance(self._spec, dt_s, running=running)
        rules, self._other_findings = self._spec.alarms, []
        for monitor, string in zip(self._strings, reading.strings, strict=True):
            if completed:
                monitor.equalized()
            monitor.survey(string, reading, dt_s, stage)
            for finding in monitor.findings():
                if rules[finding.code].holds(finding.value, raised=True):
                    self._other_findings.append(finding)
        if reading.ambient_c is not None:
            self._other_findings += room_findings(reading.ambient_c, rules)
        just_ended = not reading.on_battery and self._on_mains_s < _AFTER_DISCHARGE_S
        self._unjudged_s += math.inf if just_ended else dt_s
        self._on_mains_s += dt_s

    def _measures(self) -> list[Measures]:
        capacity_pct = {(jar.string, jar.jar): jar.capacity_pct for jar in self._capacities()}
        return [jar for monitor in self._strings for jar in monitor.measures(capacity_pct)]

    def _advice(self) -> list[str]:
        advice = {}
        heating = [monitor.heating for monitor in self._strings if monitor.heating]
        for finding in (*heating, *self._other_findings):
            rule = self._spec.alarms[finding.code]
            if rule.holds(finding.value):
                # Two rules may share a message. The more severe comes later, so its advice is kept.
                advice[finding.message] = f"{finding.message}. {rule.advice}"
        return list(advice.values())
