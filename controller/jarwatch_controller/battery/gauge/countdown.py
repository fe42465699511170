"""The runtime of a string under load, counted down to the end that its voltage predicts."""

import math
from typing import NamedTuple
from zlib import crc32

from jarwatch_controller.battery.discharge_curve import End, polarisation_v
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.gauge.amp_hour_counter import (
    LOADED_DOUBT,
    AmpHourCounter,
    loaded_left,
)
from jarwatch_controller.battery.gauge.capacity import Capacities
from jarwatch_controller.battery.gauge.fall import EndBounds
from jarwatch_controller.battery.gauge.load import (
    STEP,
    LoadFilter,
    LoadForecast,
    LoadLevel,
    Pulses,
    forecast_load,
)
from jarwatch_controller.battery.gauge.string_discharge import DischargeMemory, StringDischarge
from jarwatch_controller.battery.gauge.voltage_trace import ReadingErrors
from jarwatch_controller.battery.rating import effort
from jarwatch_protection.limits import clamp, cutoff_v_per_cell
from jarwatch_protection.reading import StringReading
from jarwatch_schemas.messages import Quality
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_LOW_BOUND = (0.3, 0.735)
"""The low bound stays within these parts of the likely runtime. The benchmark calibrates it."""
_HELD_WARNING_TIMES, _HELD_S = 2, 120.0
"""While the voltage shows no end, the low bound is at least this many warning times plus this."""
_COASTS_FOR = 0.03
"""With no new point and no new load, an estimate is only counted down for this part of itself."""
_LOAD_CHANGE = 0.02
"""The end is forecast again when the mean or the peak has changed by this part of the mean."""
_BLIND_S, _PROVING_POINTS = 30.0, 2
"""After this long without a voltage, there is no low bound until this many new points."""
_FAST_PACE, _SLOW_PACE = 2.0, 0.6
"""Points are taken faster while a short runtime has no low bound, and slower while the fit
matches them and the end is far."""
_REFIT_AFTER, _REFIT_RANGE = 0.07, (0.012, 0.35)
"""A fit that still matches is repeated once this part of the remaining charge is used, but within
these parts of the charge used so far."""
_SURVEY_AT, _SURVEY_AGAIN = 0.93, 1.03
"""Capacities are measured from this depth on, because the controller may lose power at the end.
They are measured again whenever the charge used has grown by this factor."""


class _Course(NamedTuple):
    """A load, and the rated amp-hours at which it would end the discharge."""

    load: LoadForecast
    end_ah: float


class Countdown:
    """Owns one string's runtime estimate through one discharge."""

    def __init__(
        self,
        spec: CabinetSpec,
        counter: AmpHourCounter,
        capacities: Capacities,
        load: LoadFilter,
        memory: DischargeMemory | None = None,
    ) -> None:
        self._profile = spec.profile
        self._held_s = _HELD_WARNING_TIMES * spec.settings.shutdown_lead_s + _HELD_S
        self._capacity_ah, self._cells = spec.profile.capacity_ah, spec.profile.cells
        self._confirm_s, self._warning_s = spec.settings.confirm_s, spec.settings.shutdown_lead_s
        self._phase = crc32(spec.name.encode()) / 2**32
        self._counter = counter
        self._capacities = capacities
        self.load = load
        self._pulses = Pulses()
        self.discharge = StringDischarge(spec.profile, memory, self._phase) if memory else None
        self._demand = LoadLevel(0.0, 0.0)
        self._courses: tuple[_Course, _Course] | None = None
        """If the load stays as it is now, and if it comes back to what is usual for it."""
        self._last_a = load.current_a or 0.0
        self._effort = 1.0
        self._unmarked_ah = 0.0
        """Drawn since the latest point."""
        self._fitted_ah = self._surveyed_ah = 0.0
        """The charge that was used at the latest fit, and at the latest survey."""
        self._left_ah = 0.0
        self._bounds: EndBounds | None = None
        self._latest = Estimate()
        self._coast_s = 0.0
        """For how much longer `_latest` may only be counted down."""
        self._on_course = False
        """The latest point lay where the fit before it expected."""
        self._pace = 1.0
        self._unproven_points = 0
        self._blind_s = 0.0
        """For how long the frames have had no voltage."""
        self._wire_was_loose = False
        self._disputed = set[int]()

    def update(
        self, string: StringReading, current_a: float, cell_v: float, cell_c: float, dt_s: float
    ) -> Estimate | None:
        """None until the load has settled. `cell_v` is the string's mean, and 0 if never read."""
        self._follow_missing_voltage(string, dt_s)
        loaded_s = dt_s if self._last_a else 0.0
        drawn_a, self._last_a = (current_a + self._last_a) / 2, current_a
        self._unmarked_ah += drawn_a * dt_s / HOUR_S
        if self._follow_load(current_a, dt_s) or (self._demand.mean_a and not self._courses):
            self._forecast(string, cell_v, cell_c)
        self._counter.discharge(drawn_a, self._effort, dt_s)
        if not ((discharge := self.discharge) and self._courses):
            return None
        used_ah, peak_a = self._used_ah(discharge), self._demand.peak_a
        self._follow_faults(discharge, string, used_ah)
        discharge.trace.wait(self._pace * loaded_s)
        # The cutoff comes at the load's peak, so only readings at that load are used.
        at_peak = cell_v > 0 and abs(current_a - peak_a) <= STEP * peak_a
        if at_peak and not string.checks.load.mixed:
            drop_v = polarisation_v(current_a / self._capacity_ah)
            since_ah = _voltage_quality(string).age_s * current_a * self._effort / HOUR_S
            if discharge.trace.add(string, used_ah - since_ah, drop_v):
                self._take_point(discharge, string, cell_v, cell_c)
        power_w = (self.load.current_a or 0.0) * cell_v * self._cells * len(string.best_v)
        self._coast_s -= dt_s
        soc_pct, runtime_s, low_s = self._latest[:3]
        if self._coast_s > 0 and soc_pct and runtime_s and low_s and at_peak:
            kept = 1 - dt_s / runtime_s
            estimate = Estimate(kept * soc_pct, kept * runtime_s, kept * low_s, False, power_w)
        else:
            estimate = self._estimate(discharge, *self._courses, used_ah, power_w)
            self._coast_s = _COASTS_FOR * (estimate.runtime_low_s or 0.0) * at_peak
        self._latest = estimate
        slow = dt_s > self._confirm_s and len(discharge.trace)
        if slow and _is_at_cutoff(string, self._cells) and discharge.is_near(discharge.end):
            return self._as_empty(estimate)
        return estimate

    def note_guess(self, dt_s: float) -> None:
        """The current over this time was not measured."""
        if self.discharge:
            self.discharge.guessed_ah += self._last_a * self._effort * dt_s / HOUR_S

    def note_gap(self, dt_s: float) -> None:
        """Nothing was read for this time. After a long gap, the low bound needs new points."""
        self.note_guess(dt_s)
        if dt_s > _BLIND_S:
            self._unproven_points, self._coast_s = _PROVING_POINTS, 0.0

    def each_jar(self) -> list[tuple[float | None, float | None]] | None:
        """Each jar's charge in percent, and its runtime."""
        discharge = self.discharge
        if not (discharge and self._courses) or (spares_ah := discharge.spares_ah()) is None:
            return None
        used_ah, (now, usual) = self._used_ah(discharge), self._courses
        leader_s, own_s = self._latest.runtime_s or 0.0, self._runtime_s(now, usual, used_ah)
        return [
            (
                _soc_pct(discharge.start_left(jar), used_ah, self._left_ah + spare_ah),
                leader_s + max(self._runtime_s(now, usual, used_ah - spare_ah) - own_s, 0.0),
            )
            if math.isfinite(spare_ah)
            else (None, None)
            for jar, spare_ah in enumerate(spares_ah)
        ]

    def pause(self) -> None:
        """The load has gone. Keep what the discharge has shown, for it may be over.

        That is the capacities if it began full, or else the charge.
        """
        discharge, counter = self.discharge, self._counter
        self._last_a = self._coast_s = 0.0
        if not (discharge and discharge.settled and self._courses):
            return
        self._capacities.start_survey(discharge, self._effort)
        if not discharge.started_full:
            used_ah = self._used_ah(discharge)
            soc_pct = _soc_pct(discharge.start_left(discharge.leader), used_ah, self._left_ah)
            counter.assume(soc_pct / 100, counter.doubt, self._capacities.weakest_ah)
            discharge.start_ah = (counter.spent_ah or 0.0) - used_ah

    def _as_empty(self, estimate: Estimate) -> Estimate:
        """For a frame at the cutoff, when the next frame is too far off to wait for.

        One frame alone signals no server, so the low bound is zero only if it was due anyway.
        """
        low_s = estimate.runtime_low_s
        due = low_s is not None and low_s <= self._warning_s
        return Estimate(0.0, 0.0, 0.0 if due else None, False, estimate.load_w)

    def _follow_missing_voltage(self, string: StringReading, dt_s: float) -> None:
        """Frames without a voltage are a gap too."""
        if self._blind_s > _BLIND_S and string.lowest_v is not None:
            self._unproven_points = _PROVING_POINTS
        self._blind_s = self._blind_s + dt_s if string.lowest_v is None else 0.0

    def _follow_load(self, current_a: float, dt_s: float) -> bool:
        """Whether the demand has changed."""
        self._pulses.follow(current_a, dt_s)
        if demand := self._pulses.demand:
            mean_a, peak_a = demand
            self.load.current_a, self.load.odd_a = mean_a, None
        else:
            self.load.follow(current_a, dt_s)
            mean_a = peak_a = self.load.current_a or 0.0
        before = self._demand
        least_a = _LOAD_CHANGE * mean_a
        if abs(mean_a - before.mean_a) <= least_a and abs(peak_a - before.peak_a) <= least_a:
            return False
        self._demand = LoadLevel(mean_a, peak_a)
        if self.discharge and before.peak_a and abs(peak_a - before.peak_a) > STEP * before.peak_a:
            self.discharge.trace.start_afresh()
        return True

    def _follow_faults(
        self, discharge: StringDischarge, string: StringReading, used_ah: float
    ) -> None:
        """Behind a loose sense wire no capacity is measured. When such a wire or a faulty channel
        is found, the latest points still hold its error, so the low bound needs new ones."""
        if loose := bool(string.checks.wires.shifts_v):
            discharge.guessed_ah = used_ah
        verdict = string.checks.channels.verdict
        # With only two jars, or across a load step, the channel that is named is a guess.
        named = verdict.worst_v and len(string.jar_v) > 2 and not string.checks.load.unsteady_for_s
        disputed = verdict.faulty_jars if named else ()
        if (loose and not self._wire_was_loose) or not self._disputed.issuperset(disputed):
            discharge.trace.start_afresh()
            self._unproven_points, self._coast_s = _PROVING_POINTS, 0.0
            self._disputed.update(disputed)
        self._wire_was_loose = loose

    def _take_point(
        self, discharge: StringDischarge, string: StringReading, cell_v: float, cell_c: float
    ) -> None:
        """Use the trace's new point: fit again if that is due, and measure the capacities."""
        used_ah = discharge.trace.used_ah
        if None in string.jar_v and string.quality.jar_v.fitted:
            discharge.misread.update(jar for jar, v in enumerate(string.jar_v) if v is None)
        self.load.mark(cell_v, self._unmarked_ah, self._capacity_ah)
        self._unmarked_ah, self._bounds, self._coast_s = 0.0, None, 0.0
        self._unproven_points = max(self._unproven_points - 1, 0)
        least, most = _REFIT_RANGE
        life_ah = clamp(_REFIT_AFTER * self._left_ah, least * used_ah, most * used_ah)
        self._on_course = discharge.follow_point()
        if not self._on_course or abs(used_ah - self._fitted_ah) > life_ah:
            self._forecast(string, cell_v, cell_c, refit=True)
            self._fitted_ah = used_ah
        if self._courses and (forecast := discharge.forecast):
            discharge.trace.look_again_before(self._courses[0].end_ah - forecast.early_ah)
        self._capacities.withdraw_disproved(discharge)
        deep = self._courses and used_ah > _SURVEY_AT * self._courses[0].end_ah
        if deep and used_ah > _SURVEY_AGAIN * self._surveyed_ah:
            self._capacities.start_survey(discharge, self._effort)
            self._surveyed_ah = used_ah

    def _begin(self, string: StringReading, cell_v: float) -> StringDischarge | None:
        """None while neither the count nor a voltage gives the charge at the start."""
        profile, counter, capacities = self._profile, self._counter, self._capacities
        if counter.spent_ah is None and cell_v and not string.checks.load.mixed:
            left = loaded_left(profile, cell_v, self._last_a)
            counter.assume(left, LOADED_DOUBT, capacities.weakest_ah)
        if counter.spent_ah is None:
            return None
        memory = DischargeMemory(
            start_ah=counter.spent_ah,
            doubt=counter.doubt,
            capacity_ah=capacities.expected_ah,
            capacity_doubt=capacities.doubts(self._effort),
            early_v=list(capacities.early_v),
        )
        if step_v := _voltage_quality(string).step:
            jars = 1 if string.quality.jar_v.fitted else len(string.best_v)
            memory.errors = ReadingErrors(step_v / (jars * profile.cells), repeats=True)
        return StringDischarge(profile, memory, self._phase)

    def _forecast(
        self, string: StringReading, cell_v: float, cell_c: float, *, refit: bool = False
    ) -> None:
        """Work out where the present load, and the usual one, would end the discharge."""
        self._effort = effort(self._profile, self._demand.mean_a, cell_c)
        self.discharge = discharge = self.discharge or self._begin(string, cell_v)
        if discharge is None:
            return
        cell_v = cell_v or self._profile.rested_empty_v_per_cell
        now = usual = self._forecast_load(self._demand, string, cell_v, cell_c)
        if (usual_demand := self.load.usual(self._demand)) != self._demand:
            usual = self._forecast_load(usual_demand, string, cell_v, cell_c)
        discharge.end, self._bounds, self._coast_s = usual.end, None, 0.0
        if refit or (discharge.forecast is None and len(discharge.trace) > 1):
            discharge.refit()
        self._courses = (
            _Course(now, discharge.end_ah(now.end)),
            _Course(usual, discharge.end_ah(usual.end)),
        )

    def _forecast_load(
        self, demand: LoadLevel, string: StringReading, cell_v: float, cell_c: float
    ) -> LoadForecast:
        """The current follows the string's voltage, which falls until the lowest jar's cutoff."""
        profile = self._profile
        rate_c = demand.peak_a / profile.capacity_ah
        lowest_v = min(string.lowest_v / profile.cells, cell_v) if string.lowest_v else cell_v
        fall_v = max(lowest_v - cutoff_v_per_cell(profile, rate_c, cell_c), 0.0)
        growth = math.pow(cell_v / (cell_v - fall_v), self.load.power_like)
        load = forecast_load(profile, demand, growth, cell_c)
        if string.current_a is None:
            # The discharge will end at the fallback cutoff, whatever load is assumed here.
            return load._replace(end=End.at(rate_c, string.cutoff_v_per_cell))
        return load

    def _estimate(
        self,
        discharge: StringDischarge,
        now: _Course,
        usual: _Course,
        used_ah: float,
        power_w: float,
    ) -> Estimate:
        left_ah = self._left_ah = max(usual.end_ah - used_ah, 0.0)
        runtime_s, low_s = self._runtime_s(now, usual, used_ah), None
        if (forecast := discharge.forecast) and discharge.settled and not self._unproven_points:
            low_s = runtime_s * clamp(1 - forecast.early_ah / (left_ah or 1e-9), *_LOW_BOUND)
            if low_s < self._held_s or discharge.is_near(now.load.end):
                low_s = self._checked_s(discharge, now.load, used_ah, low_s)
                runtime_s = max(runtime_s, low_s)
        if low_s is None:
            self._pace = _FAST_PACE if runtime_s < self._held_s else 1.0
        else:
            self._pace = _SLOW_PACE if self._on_course and low_s > self._held_s else 1.0
        soc_pct = _soc_pct(discharge.start_left(discharge.leader), used_ah, left_ah)
        return Estimate(soc_pct, runtime_s, low_s, False, power_w or None)

    def _runtime_s(self, now: _Course, usual: _Course, used_ah: float) -> float:
        """The charge that the usual load can take, drawn at the present current.

        A peak that may come signals no server, so the last minutes go by the present load.
        """
        now_s = self._time_s(now.load, now.end_ah - used_ah)
        if usual.load is now.load:
            return now_s
        usual_s = self._time_s(usual.load, usual.end_ah - used_ah)
        return max(usual_s * usual.load.mean_a / now.load.mean_a, min(now_s, self._held_s))

    def _checked_s(
        self, discharge: StringDischarge, load: LoadForecast, used_ah: float, low_s: float
    ) -> float:
        """The count and the fit may signal the servers only if the fall of the voltage agrees."""
        if self._bounds is None:
            self._bounds = discharge.bounds(load.end)
        soonest_s, latest_s = (self._time_s(load, end_ah - used_ah) for end_ah in self._bounds)
        low_s = max(min(low_s, _LOW_BOUND[1] * latest_s), min(soonest_s, self._held_s))
        # A new load takes some seconds to be accepted, but a smaller one holds a signal at once.
        lighter = not self._pulses.demand and 0 < self._last_a < (1 - STEP) * self._demand.mean_a
        return low_s * self._demand.mean_a / self._last_a if lighter else low_s

    def _time_s(self, load: LoadForecast, rated_ah: float) -> float:
        return self._counter.time_to_spend_s(rated_ah, load.mean_a, load.effort)

    def _used_ah(self, discharge: StringDischarge) -> float:
        used_ah = (self._counter.spent_ah or 0.0) - discharge.start_ah
        return used_ah if used_ah > 0 else 0.0


def _voltage_quality(string: StringReading) -> Quality:
    quality = string.quality
    return quality.jar_v if quality.jar_v.fitted else quality.voltage_v


def _is_at_cutoff(string: StringReading, cells: int) -> bool:
    return string.lowest_v is not None and string.lowest_v <= string.cutoff_v_per_cell * cells


def _soc_pct(start_left: float, used_ah: float, left_ah: float) -> float:
    """The state of charge as a part of what this load can draw. It is zero at the cutoff."""
    return left_ah and 100 * start_left * left_ah / (left_ah + used_ah)
