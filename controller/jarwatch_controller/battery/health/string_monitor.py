"""One string's health: run each check as often as it needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from jarwatch_controller.battery.health.channel_noise import ChannelNoise
from jarwatch_controller.battery.health.design_life import DesignLife, LifeMemory
from jarwatch_controller.battery.health.float_current import FloatCurrent
from jarwatch_controller.battery.health.float_voltage import FloatMemory, FloatMonitor
from jarwatch_controller.battery.health.report import RippleHealth, StringHealth
from jarwatch_controller.battery.health.reported_resistance import Reported, ReportedResistance
from jarwatch_controller.battery.health.resistance import Resistance, ResistanceMemory
from jarwatch_controller.battery.health.ripple_check import judge_ripple, ripple_findings
from jarwatch_controller.battery.health.step_finder import StepFinder
from jarwatch_controller.battery.health.thermal_runaway import RunawayDetector
from jarwatch_controller.battery.health.verdicts import Measures
from jarwatch_controller.battery.health.warmth import warm_jars
from jarwatch_controller.battery.health.weak_jar import lags_its_peers
from jarwatch_protection.reading import Finding, Reading, StringReading
from jarwatch_schemas.commands import BaselineSource
from jarwatch_schemas.messages import Ripple, Stage
from jarwatch_schemas.site.model import CabinetSpec

_RIPPLE_FRESH_S = 900.0
_SPREAD_CLEARS = 0.8

_QUIET_V_PER_CELL = 0.003
"""With noisier voltage channels than this, noise would look like a change of resistance."""
_CHARGED_PCT = 80.0
_LEAST_LINK_RISE_MOHM = 0.02
"""A short link has so little resistance that a monitor's last digit is a large part of it."""


@dataclass(frozen=True, slots=True)
class StringHealthMemory:
    resistance: ResistanceMemory = field(default_factory=ResistanceMemory)
    floating: FloatMemory = field(default_factory=FloatMemory)
    life: LifeMemory = field(default_factory=LifeMemory)
    float_norm_a: float | None = None
    healthy_c: float | None = None
    ran_away: tuple[int, ...] = ()
    """The jars that have been in thermal runaway, and not been replaced since."""
    uneven: bool = False
    monitor: tuple[Reported, ...] = ()
    links: tuple[Reported, ...] = ()


class StringMonitor:
    """Owns the health checks of one string, and which of its jars have had a thermal runaway."""

    def __init__(self, spec: CabinetSpec, name: str, memory: StringHealthMemory) -> None:
        jars = spec.settings.strings[name]
        self._spec, self.name = spec, name
        self._steps = StepFinder(spec)
        self._resistance = Resistance(spec, jars, memory.resistance)
        tolerance_pct = spec.settings.health.baseline_tolerance_pct
        self._monitor = ReportedResistance(jars, memory.monitor, tolerance_pct)
        self._links = ReportedResistance(jars, memory.links, None)
        self._channels = ChannelNoise()
        self._floating = FloatMonitor(spec, jars, memory.floating)
        self._current = FloatCurrent(spec, memory.float_norm_a)
        self._runaway = RunawayDetector(spec, memory.healthy_c)
        self._life = DesignLife(spec, jars, memory.life)
        self._measured_ripple: Ripple | None = None
        self._ripple: RippleHealth | None = None
        self._ripple_age_s = 0.0
        self._heating_s = 0.0
        self._faulty_s = 0.0
        self._warm: list[Finding] = []
        self.heating: Finding | None = None
        self.ran_away = set(memory.ran_away)
        self.uneven = memory.uneven
        """The jars float far enough apart to advise equalizing."""

    def update(self, string: StringReading, reading: Reading, soc_pct: float | None) -> bool:
        """The quick work for every reading. True if a jar's measures have changed."""
        if reading.on_battery:
            self._floating.discharged(string.current_a, reading.dt_s)
            self._current.lose()
            if reading.discharging or string.current_a is None:
                self._runaway.discharged(reading.dt_s)
        elif string.ripple:
            # The limits apply on float. On battery, ripple from the inverter is normal.
            self._measured_ripple = string.ripple
        self._channels.update(string)
        changed = self._measure_steps(string, reading.time_s, soc_pct)
        changed |= self._drop_faulty(string, reading)
        if string.jar_mohm or string.link_mohm:
            charged = not reading.on_battery and (soc_pct is None or soc_pct >= _CHARGED_PCT)
            changed |= self._monitor.update(string.jar_mohm, charged=charged)
            changed |= self._links.update(string.link_mohm, charged=True)
        return changed

    def survey_heat(self, string: StringReading, reading: Reading, dt_s: float) -> None:
        was = self.heating
        now = self.heating = self._runaway.survey(string, reading.ambient_c, self._current, dt_s)
        self._heating_s = self._heating_s + dt_s if was and now else 0.0
        if now and now.jar and self._heating_s > self._spec.alarms["thermal_runaway"].delay_s:
            self.ran_away.add(now.jar)

    def survey(
        self, string: StringReading, reading: Reading, dt_s: float, stage: Stage | None
    ) -> None:
        self._monitor.survey(dt_s)
        self._links.survey(dt_s)
        self._follow_ripple(dt_s)
        self._warm = warm_jars(string, self._spec.alarms["jar_warm"].clear_at or 0.0)
        if self.heating:
            self._warm = [each for each in self._warm if each.jar != self.heating.jar]
        self._life.age(string, dt_s, self._ripple.temperature_rise_c if self._ripple else 0.0)
        if string.is_open:
            # The jars of an open string drift apart, which says nothing about their health.
            self.equalized()
            return
        if reading.on_battery:
            return
        if string.quality.current_a.estimated:
            string = string._replace(current_a=None)  # The UPS's load says nothing of the charge.
        self._floating.survey(string, dt_s, stage, reading.mains)
        self._current.survey(string, self._floating.state, self._runaway.healthy_c, dt_s)
        limit_v = self._spec.settings.health.equalize_spread_v_per_cell
        spread_v = self._floating.spread_v_per_cell or 0.0
        self.uneven = spread_v >= limit_v * (_SPREAD_CLEARS if self.uneven else 1)

    def lags_its_peers(self, string: StringReading, jar: int) -> bool:
        return lags_its_peers(string, jar, self._channels, self._spec.profile.cells)

    def set_baseline(self, jar: int, baseline_mohm: float, source: BaselineSource) -> None:
        if source == "steps":
            self._resistance.set_baseline(jar - 1, baseline_mohm)
        else:
            reported = self._monitor if source == "monitor" else self._links
            reported.set_baseline(jar - 1, baseline_mohm)

    def set_ages(self, ages_s: Sequence[float | None]) -> None:
        self._life.set_ages(ages_s)

    def equalized(self) -> None:
        self._floating.forget_offsets()
        self.uneven = False

    def replace_jar(self, jar: int) -> None:
        for monitor in (self._resistance, self._floating, self._life, self._runaway):
            monitor.replace_jar(jar - 1)
        self._monitor.forget(jar - 1)
        for index in range(max(jar - 2, 0), jar):  # The links on both sides are made again.
            self._links.forget(index)
        self.ran_away.discard(jar)
        self.heating = None

    @property
    def resistance_mohm(self) -> list[float | None]:
        return [j.resistance_mohm and round(j.resistance_mohm, 3) for j in self._resistance.jars]

    def measures(self, capacity_pct: Mapping[tuple[str, int], float | None]) -> list[Measures]:
        name, offsets_v = self.name, self._floating.offsets_v_per_cell
        columns = zip(self._resistance.jars, offsets_v, self._life.used_pct(), strict=True)
        return [
            Measures(
                name,
                jar,
                resistance,
                offset_v,
                capacity_pct.get((name, jar)),
                used_pct,
                self._monitor.judge(jar - 1),
                self._links.judge(jar - 1),
            )
            for jar, (resistance, offset_v, used_pct) in enumerate(columns, 1)
        ]

    def findings(self) -> Iterator[Finding]:
        """The findings that are no jar's verdict. Their values may be too small for an alarm."""
        name, current = self.name, self._current
        rules, error_v = self._spec.alarms, self._floating.error_v_per_cell
        if error_v is not None and abs(error_v) >= (rules["float_voltage"].clear_at or 0.0):
            side = "above" if error_v > 0 else "below"
            message = f"String {name} is {abs(error_v):.3f} V/cell {side} its float voltage"
            yield Finding("float_voltage", message, name, value=abs(error_v))
        if (times := current.times_norm) and rules["float_current_high"].holds(times, raised=True):
            message = (
                f"String {name} draws {current.current_a:.3g} A on float, "
                f"at least {times:.1f} times its normal current"
            )
            yield Finding("float_current_high", message, name, value=times)
        if self.uneven and (spread_v := self._floating.spread_v_per_cell):
            message = f"The jars of string {name} float {spread_v:.3f} V/cell apart"
            yield Finding("equalize_advised", message, name)
        if self._ripple:
            yield from ripple_findings(name, self._ripple)
        yield from self._warm
        for index, link in enumerate(self._links.each if self._links.in_use else ()):
            mohm, baseline_mohm = link.mohm, link.baseline_mohm
            if mohm and baseline_mohm and mohm - baseline_mohm >= _LEAST_LINK_RISE_MOHM:
                rise_pct = 100 * (mohm / baseline_mohm - 1)
                message = f"The link after jar {index + 1} of string {name} is at {mohm:.3g} mΩ"
                message += f", {rise_pct:.0f}% above its baseline"
                yield Finding("link_high", message, name, index + 1, rise_pct)

    def report(self) -> StringHealth:
        return StringHealth(
            id=self.name,
            float_state=self._floating.state,
            float_spread_v_per_cell=self._floating.spread_v_per_cell,
            float_current_a=self._current.current_a,
            float_norm_a=self._current.norm_a,
            float_current_resolved=self._current.resolved,
            float_alarm_a=self._current.alarm_a,
            ripple=self._ripple,
            resistance_scale_mohm=self._resistance.scale_mohm,
        )

    def memory(self) -> StringHealthMemory:
        return StringHealthMemory(
            resistance=self._resistance.memory(),
            floating=self._floating.memory(),
            life=self._life.memory(),
            float_norm_a=self._current.learnt_a,
            healthy_c=self._runaway.healthy_c,
            ran_away=tuple(sorted(self.ran_away)),
            uneven=self.uneven,
            monitor=self._monitor.memory(),
            links=self._links.memory(),
        )

    def _measure_steps(self, string: StringReading, time_s: float, soc_pct: float | None) -> bool:
        measured = False
        for step in self._steps.update(string, time_s):
            noise_v = string.checks.channels.calibration.noise_v / len(string.jar_v) ** 0.5
            if noise_v < _QUIET_V_PER_CELL:
                noise = self._channels.estimate(string)
                measured |= self._resistance.measure(step, string, soc_pct, noise)
        return measured

    def _drop_faulty(self, string: StringReading, reading: Reading) -> bool:
        """Forget what a channel showed shortly before it was found faulty. A channel that only
        falls silent has shown nothing wrong."""
        faulty = []
        if None in string.jar_v and (scan := string.checks.scan):
            pairs = enumerate(zip(string.jar_v, scan.jars_v, strict=True))
            faulty = [i for i, (valid_v, read_v) in pairs if valid_v is None and read_v is not None]
        self._faulty_s = self._faulty_s + reading.dt_s if faulty else 0.0
        if faulty and self._faulty_s <= self._spec.alarms["jar_sensor"].delay_s:
            faulty = []
        for index in faulty:
            self._floating.forget_offset(index)
        return self._resistance.review(faulty, reading.time_s)

    def _follow_ripple(self, dt_s: float) -> None:
        """Not every frame carries a ripple measurement, so the latest is kept for a while."""
        measured, self._measured_ripple = self._measured_ripple, None
        self._ripple_age_s = 0.0 if measured else self._ripple_age_s + dt_s
        if measured:
            self._ripple = judge_ripple(self._spec, measured)
        elif self._ripple_age_s > _RIPPLE_FRESH_S:
            self._ripple = None
