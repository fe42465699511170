"""The runtime of a string under load, counted down to the end that its voltage predicts."""

import math
from zlib import crc32

from jarwatch_controller.battery.discharge_curve import polarisation_v, typical_curve
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.gauge.amp_hour_counter import AmpHourCounter, rested_left
from jarwatch_controller.battery.gauge.capacity import Capacities
from jarwatch_controller.battery.gauge.end_bounds import EndBounds, end_bounds
from jarwatch_controller.battery.gauge.load_filter import LoadFilter
from jarwatch_controller.battery.gauge.load_forecast import LoadForecast, forecast_load
from jarwatch_controller.battery.gauge.string_discharge import DischargeMemory, StringDischarge
from jarwatch_controller.battery.rating import effort
from jarwatch_protection.limits import clamp
from jarwatch_protection.reading import StringReading
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_LOADED_DOUBT = 0.15
"""The doubt in a state of charge that is read from a voltage under load."""
_LOW_BOUND = (0.6, 0.75)
"""The low bound stays within these parts of the likely runtime."""
_HELD_WARNING_TIMES, _HELD_S = 2, 120.0
"""While the voltage shows no end, the low bound is at least this many warning times plus this."""
_LOAD_CHANGE = 0.02
_LONG_GAP_S, _PROVING_POINTS = 30.0, 2
_HASTE = 2.0
"""With no low bound yet, and a short runtime, points are taken this much faster."""
_REFIT_AFTER = 0.1
"""A fit that still matches is repeated once this part of the remaining charge is used."""
_SURVEY_AT = 0.93
"""Capacities are also measured at this depth, because the controller may lose power at the end."""


class Countdown:
    """Owns one string's runtime estimate, from when the load comes until it goes."""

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
        self._phase = crc32(spec.name.encode()) / 2**32
        self._counter = counter
        self._capacities = capacities
        self.load = load
        self.discharge = StringDischarge(spec.profile, memory, self._phase) if memory else None
        self._load_forecast: LoadForecast | None = None
        self._forecast_a = self._end_ah = self._left_ah = 0.0
        self._last_a = load.current_a or 0.0
        self._effort = 1.0
        self._fitted_ah = 0.0
        self._bounds = EndBounds()
        self._pace = 1.0
        self._surveyed = False
        self._unproven_points = 0
        self._blind_s = 0.0

    def update(
        self, string: StringReading, current_a: float, cell_v: float, cell_c: float, dt_s: float
    ) -> Estimate | None:
        """None until the load has settled. `cell_v` is the string's mean, and 0 if never read."""
        if self._blind_s > _LONG_GAP_S and string.lowest_v is not None:
            self._unproven_points = _PROVING_POINTS  # Frames without a voltage were a gap too.
        self._blind_s = self._blind_s + dt_s if string.lowest_v is None else 0.0
        self.load.follow(current_a, dt_s)
        load_a = self.load.current_a
        if load_a and abs(load_a - self._forecast_a) > _LOAD_CHANGE * load_a:
            self._forecast_load(string, cell_v, cell_c)
        if self.discharge is None and self._load_forecast:
            self.discharge = self._begin(self._load_forecast, cell_v)
        self._counter.discharge((current_a + self._last_a) / 2, self._effort, dt_s)
        self._last_a = current_a
        if not (load_a and (discharge := self.discharge)):
            return None
        used_ah = self._used_ah(discharge)
        if string.checks.wires.shifts_v:
            discharge.guessed_ah = used_ah  # Behind a loose wire, no capacity is measured.
        drop_v = polarisation_v(current_a / self._profile.capacity_ah)
        if cell_v and discharge.trace.add(string, used_ah, drop_v, self._pace * dt_s):
            self.load.mark(cell_v)
            self._unproven_points = max(self._unproven_points - 1, 0)
            stale = used_ah - self._fitted_ah > _REFIT_AFTER * min(self._left_ah, used_ah / 2)
            if stale or not discharge.on_course(discharge.trace.used_ah):
                self._forecast_load(string, cell_v, cell_c, refit=True)
                self._fitted_ah = used_ah
            self._bounds = end_bounds(discharge.trace, discharge.end_v, may_dip=discharge.may_dip)
            discharge.trace.look_again_before(self._bounds.soonest_ah)
            if used_ah > _SURVEY_AT * self._end_ah and not self._surveyed:
                self._capacities.start_survey(discharge, self._effort)
                self._surveyed = True
        power_w = load_a * cell_v * self._profile.cells * len(string.best_v)
        return self._load_forecast and self._estimate(
            discharge, self._load_forecast, used_ah, power_w
        )

    def note_guess(self, dt_s: float) -> None:
        """The current over this time was not read."""
        if self.discharge:
            self.discharge.guessed_ah += self._last_a * self._effort * dt_s / HOUR_S

    def note_gap(self, dt_s: float) -> None:
        """Nothing was read for this time. After a long gap, the low bound needs new points."""
        self.note_guess(dt_s)
        if dt_s > _LONG_GAP_S:
            self._unproven_points = _PROVING_POINTS

    def each_jar(self) -> list[tuple[float | None, float | None]] | None:
        """Each jar's charge in percent, and its runtime."""
        discharge, load_forecast = self.discharge, self._load_forecast
        if not (discharge and load_forecast):
            return None
        used_ah = self._used_ah(discharge)
        if (spares_ah := discharge.spares_ah()) is None:
            return None
        lefts_ah = [self._left_ah + spare_ah for spare_ah in spares_ah]
        return [
            (
                _soc_pct(discharge.start_left(jar), used_ah, left_ah),
                left_ah / load_forecast.ah_per_s,
            )
            if math.isfinite(left_ah)
            else (None, None)
            for jar, left_ah in enumerate(lefts_ah)
        ]

    def finish(self) -> None:
        """Keep what the discharge showed: the capacities if it began full, or else the charge."""
        discharge, counter = self.discharge, self._counter
        if not (discharge and discharge.settled and self._load_forecast):
            return
        self._capacities.start_survey(discharge, self._effort)
        if not discharge.started_full:
            start_left = discharge.start_left(discharge.leader)
            soc_pct = _soc_pct(start_left, self._used_ah(discharge), self._left_ah)
            counter.assume(soc_pct / 100, counter.doubt, self._capacities.weakest_ah)

    def _begin(self, load_forecast: LoadForecast, cell_v: float) -> StringDischarge | None:
        profile, counter, capacities = self._profile, self._counter, self._capacities
        if counter.spent_ah is None and cell_v:
            rested_v = cell_v + polarisation_v(self._forecast_a / profile.capacity_ah)
            counter.assume(rested_left(profile, rested_v), _LOADED_DOUBT, capacities.weakest_ah)
        if counter.spent_ah is None:
            return None
        memory = DischargeMemory(
            start_ah=counter.spent_ah,
            doubt=counter.doubt,
            capacity_ah=capacities.expected_ah,
            capacity_doubt=capacities.doubts(self._effort),
            early_v=list(capacities.early_v),
            end_v=load_forecast.end_v,
        )
        return StringDischarge(profile, memory, self._phase)

    def _forecast_load(
        self, string: StringReading, cell_v: float, cell_c: float, *, refit: bool = False
    ) -> None:
        profile, cell_v = self._profile, cell_v or self._profile.rested_empty_v_per_cell
        lowest_v = min(string.lowest_v / profile.cells, cell_v) if string.lowest_v else cell_v
        load_forecast = forecast_load(profile, self.load, cell_v, lowest_v, cell_c)
        self._forecast_a = self.load.current_a or 0.0
        if string.current_a is None:
            # The discharge will end at the fallback cutoff, whatever load is assumed here.
            drop_v = polarisation_v(self._forecast_a / profile.capacity_ah)
            load_forecast = load_forecast._replace(end_v=string.cutoff_v_per_cell + drop_v)
        self._load_forecast = load_forecast
        self._effort = effort(profile, self._forecast_a, cell_c)
        if discharge := self.discharge:
            discharge.end_v = load_forecast.end_v
            if refit:
                discharge.refit()
            if discharge.forecast:
                self._end_ah = discharge.forecast.end_at(load_forecast.end_v)

    def _estimate(
        self,
        discharge: StringDischarge,
        load_forecast: LoadForecast,
        used_ah: float,
        power_w: float,
    ) -> Estimate:
        start_left, forecast = discharge.start_left(discharge.leader), discharge.forecast
        if forecast is None:
            usable = start_left - typical_curve(self._profile).left_at(load_forecast.end_v)
            self._end_ah = usable * self._capacities.weakest_ah
        left_ah = self._left_ah = max(self._end_ah - used_ah, 0.0)
        runtime_s = left_ah / load_forecast.ah_per_s
        low_s = None
        if forecast and discharge.settled and not self._unproven_points:
            low_s = left_ah and runtime_s * clamp(1 - forecast.early_ah / left_ah, *_LOW_BOUND)
            soonest_s = (self._bounds.soonest_ah - used_ah) / load_forecast.ah_per_s
            latest_s = (self._bounds.latest_ah - used_ah) / load_forecast.ah_per_s
            # The count and the fit may cause a shutdown only if the fall of the voltage agrees.
            low_s = max(min(low_s, _LOW_BOUND[1] * latest_s), min(soonest_s, self._held_s), 0.0)
            runtime_s = max(runtime_s, low_s)
        self._pace = _HASTE if low_s is None and runtime_s < self._held_s else 1.0
        soc_pct = _soc_pct(start_left, used_ah, left_ah)
        return Estimate(soc_pct, runtime_s, low_s, False, power_w or None)

    def _used_ah(self, discharge: StringDischarge) -> float:
        return max((self._counter.spent_ah or 0.0) - discharge.start_ah, 0.0)


def _soc_pct(start_left: float, used_ah: float, left_ah: float) -> float:
    """The state of charge as a part of what this load can draw. It is zero at the cutoff."""
    return left_ah and 100 * start_left * left_ah / (left_ah + used_ah)
