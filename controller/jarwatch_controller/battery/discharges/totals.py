"""The running sums of one discharge: small enough to be saved every few seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from jarwatch_controller.battery.discharges.record import Curves, Cutoff, Discharge, DischargedJar
from jarwatch_controller.battery.estimate import Estimate, JarCapacity
from jarwatch_protection.cutoff import find_weakest
from jarwatch_protection.reading import Reading
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_HOLE_INTERVALS, _HOLE_S = 5, 90.0
"""A silence of this many usual intervals, and this long, is a gap in the data."""
_CAUTIOUS_S = 10.0
"""From an unknown charge, the gauge gives a cautious charge until the load has settled. That takes
under this time, or until the next reading."""


@dataclass(slots=True)
class Totals:
    id: str = ""
    started_at: datetime | None = None
    start_s: float = 0.0
    last_s: float = 0.0
    """The latest reading under load."""
    paused_s: float | None = None
    """The first reading without load since then."""
    resumed_s: float | None = None
    """When the load last came back after a pause."""
    lead_s: float = 0.0
    """From the reading before the discharge to its first."""
    interval_s: float = 0.0
    """The usual time between readings; 0 until there are two."""
    gap_s: float = 0.0
    """The latest time between two readings."""
    test: bool = False
    mains_failed: bool = False
    first_a: float | None = None
    first_w: float | None = None
    last_a: float | None = None
    last_w: float | None = None
    charge_as: float = 0.0
    energy_ws: float = 0.0
    unmeasured_s: float = 0.0
    current_estimated: bool = False
    peak_a: float = 0.0
    peak_w: float = 0.0
    temperature_c: float | None = None
    peak_c: float | None = None
    start_soc_pct: float | None = None
    end_soc_pct: float | None = None
    cutoff: Cutoff | None = None
    cutoff_confirmed: bool = False
    lowest_v: dict[str, Sequence[float | None]] = field(default_factory=dict)
    end_v: dict[str, Sequence[float | None]] = field(default_factory=dict)

    def copy(self) -> "Totals":
        return replace(self, lowest_v=dict(self.lowest_v), end_v=dict(self.end_v))

    def add(self, spec: CabinetSpec, reading: Reading, estimate: Estimate) -> None:
        """Take in a reading under load."""
        was_settling = self.last_s - self.start_s < _CAUTIOUS_S
        self._count(reading, estimate)
        self._follow_jars(reading)
        if not self.cutoff_confirmed:
            self._watch_cutoff(spec, reading)
        if reading.mains is False:
            self.mains_failed = True
        if self.temperature_c is None:
            self.temperature_c = reading.strings[0].temperature_c
        hottest_c = reading.hottest_c
        if hottest_c is not None and (self.peak_c is None or hottest_c > self.peak_c):
            self.peak_c = hottest_c
        if self.start_soc_pct is None:
            self.start_soc_pct = estimate.soc_pct
        elif was_settling and estimate.soc_pct is not None:
            self.start_soc_pct = max(self.start_soc_pct, estimate.soc_pct)
        self.end_soc_pct = estimate.soc_pct

    def _count(self, reading: Reading, estimate: Estimate) -> None:
        """Add charge and energy since the last reading under load, by the trapezoid rule."""
        loaded_s = reading.time_s - self.last_s
        measured = reading.discharging and reading.current_a is not None
        if self.paused_s is not None and measured:
            # The load left and came back, on average half-way between two readings.
            loaded_s = min(loaded_s, self.interval_s or self.paused_s - self.last_s)
        hole = self.interval_s and loaded_s > max(_HOLE_INTERVALS * self.interval_s, _HOLE_S)
        self.current_estimated |= reading.current_estimated
        if hole or not measured:
            self.unmeasured_s += loaded_s
        if loaded_s > 0:
            # Two long intervals in a row set the usual interval. A burst of short ones does not.
            self.interval_s = max(min(loaded_s, self.gap_s or loaded_s), 0.75 * self.interval_s)
            self.gap_s = loaded_s
        if self.paused_s is not None:
            self.resumed_s = reading.time_s
        self.last_s, self.paused_s = reading.time_s, None

        current_a = self._current_a(reading, estimate)
        if current_a is None:
            return
        power_w = current_a * reading.voltage_v if reading.voltage_v else self.last_w or 0.0
        if self.last_a is None or self.last_w is None:
            # Assume the first known load for all the time before it.
            self.first_a, self.first_w = self.last_a, self.last_w = current_a, power_w
            loaded_s = reading.time_s - self.start_s
        self.charge_as += loaded_s * (current_a + self.last_a) / 2
        self.energy_ws += loaded_s * (power_w + self.last_w) / 2
        self.last_a, self.last_w = current_a, power_w
        self.peak_a, self.peak_w = max(self.peak_a, current_a), max(self.peak_w, power_w)

    def _current_a(self, reading: Reading, estimate: Estimate) -> float | None:
        """The load's current. Where it is not measured, a UPS goes on drawing the same power."""
        if reading.discharging:
            if reading.current_a is not None:
                return -reading.current_a
            known_a = [s.current_a for s in reading.strings if s.current_a is not None]
            return -sum(known_a) * len(reading.strings) / len(known_a)
        load_w = self.last_w or estimate.load_w
        return load_w / reading.voltage_v if load_w and reading.voltage_v else self.last_a

    def _follow_jars(self, reading: Reading) -> None:
        for string in reading.strings:
            before_v = self.lowest_v.get(string.id, string.jar_v)
            self.end_v[string.id] = string.jar_v
            self.lowest_v[string.id] = [
                v if low is None or (v is not None and v < low) else low
                for low, v in zip(before_v, string.jar_v, strict=True)
            ]

    def _watch_cutoff(self, spec: CabinetSpec, reading: Reading) -> None:
        """Record the first jar under its cutoff. Forget a dip that recovers within `confirm_s`."""
        weakest = find_weakest(reading, spec.profile.cells)
        if weakest is None:
            return
        elapsed_s = reading.time_s - self.start_s
        if weakest.margin_v_per_cell > 0:
            self.cutoff = None
        elif self.cutoff is not None:
            self.cutoff_confirmed = elapsed_s - self.cutoff.elapsed_s >= spec.settings.confirm_s
        else:
            self.cutoff = Cutoff(
                string=weakest.string,
                jar=weakest.jar,
                elapsed_s=round(elapsed_s, 2),
                voltage_v=round(weakest.voltage_v, 3),
                cutoff_v=round(weakest.cutoff_v, 3),
                delivered_ah=None if self.last_a is None else round(self.charge_as / HOUR_S, 4),
            )

    def record(
        self, cabinet: str, jars: Sequence[JarCapacity], curves: Curves, *, finished: bool
    ) -> Discharge:
        # The load came and went somewhere between two readings. Loggers slow down at rest, so
        # neither end counts for more than half of an interval under load.
        head_s = min(self.lead_s, self.interval_s) / 2
        tail_s = min((self.paused_s or self.last_s) - self.last_s, self.interval_s) / 2
        duration_s = head_s + self.last_s - self.start_s + tail_s
        charge_as = self.charge_as + head_s * (self.first_a or 0) + tail_s * (self.last_a or 0)
        energy_ws = self.energy_ws + head_s * (self.first_w or 0) + tail_s * (self.last_w or 0)
        capacity_pct = {(jar.string, jar.jar): jar.capacity_pct for jar in jars}
        return Discharge(
            id=self.id,
            cabinet=cabinet,
            kind="test" if self.test else "outage",
            finished=finished,
            started_at=self.started_at,
            start_s=self.start_s,
            duration_s=round(duration_s, 2),
            delivered_ah=_share(charge_as, HOUR_S),
            energy_wh=_share(energy_ws, HOUR_S),
            mean_current_a=_share(charge_as, duration_s),
            peak_current_a=_share(self.peak_a, 1),
            mean_load_w=_share(energy_ws, duration_s),
            peak_load_w=_share(self.peak_w, 1),
            unmeasured_s=round(self.unmeasured_s, 2),
            current_estimated=self.current_estimated,
            temperature_c=self.temperature_c,
            peak_temperature_c=self.peak_c,
            start_soc_pct=self.start_soc_pct,
            end_soc_pct=self.end_soc_pct,
            cutoff=self.cutoff,
            jars=[
                DischargedJar(
                    string=name,
                    jar=jar,
                    lowest_v=low_v,
                    end_v=end_v,
                    capacity_pct=capacity_pct.get((name, jar)),
                )
                for name, lowest_v in self.lowest_v.items()
                for jar, (low_v, end_v) in enumerate(
                    zip(lowest_v, self.end_v[name], strict=True), 1
                )
            ],
            curves=curves,
        )


def _share(total: float, divisor: float) -> float | None:
    """A sum of zero means that the load was never known, not that it was zero."""
    return round(total / divisor, 4) if total and divisor else None
