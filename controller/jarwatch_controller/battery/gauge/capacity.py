"""What each jar of a string holds, as its discharges have shown."""

import math
from dataclasses import dataclass, field

import numpy as np

from jarwatch_controller.battery.discharge_curve import typical_curve
from jarwatch_controller.battery.gauge.curve_fit import Floats, Forecast, JarPoints, early_knee_v
from jarwatch_controller.battery.gauge.string_discharge import StringDischarge
from jarwatch_schemas.profile import Profile

_NAMEPLATE_DOUBT, _MEASURED_DOUBT = 0.25, 0.07
"""The doubt in a capacity that is taken from the nameplate, and in one that was measured."""
_TABLE_DOUBT, _PEUKERT_DOUBT = 0.2, 0.5
"""The doubt in the correction for the rate, as a part of it: by a maker's table, and by the law."""
_LEAST_USABLE = 0.5
"""A discharge that could use less than this part of the capacity is too short to measure it."""
_DEEP = 0.6
"""A jar is measured once it has given this part of what it holds."""
_DEEP_FALL_V = 0.08
"""Its voltage must also be this far under that of a full cell."""
_KNEE_SEEN = 0.85
"""From this part of what a jar holds, its points show where its knee lies."""
_MORE_TO_GIVE_V = 0.03
"""A cell this far above its cutoff has more to give."""
_FAULTY_STEP_V = 0.025
"""A sudden drop this large, above the cutoff, shows a wrong reading or a wrong count."""
_ALIKE = 0.04
"""Jars this near the median jar share its fit, so a healthy string needs only two fits."""
_FITS_PER_FRAME, _S_PER_FIT = 2, 10.0
"""A survey fits this many jars in a frame, or one for each such time that a slow frame covers."""


@dataclass
class CapacityMemory:
    measured: list[float | None] = field(default_factory=list)
    """Each jar's capacity over its rating, corrected for rate and temperature."""
    early_v: list[float] = field(default_factory=list)
    effort: float = 1.0
    """The `rating.effort` of the discharge that measured them."""


class Capacities:
    """Owns the measured capacity of each jar of one string. Jars count from 0 here.

    After a deep discharge, a *survey* measures the jars from their traces, a few in each frame.
    """

    def __init__(self, profile: Profile, jars: int, memory: CapacityMemory) -> None:
        self._profile = profile
        self.measured = list(memory.measured) or [None] * jars
        self.early_v = list(memory.early_v) or [0.0] * jars
        self._effort = memory.effort
        self._survey: tuple[StringDischarge, float] | None = None
        self._waiting: list[int] = []
        self._median = 0
        self._derive()

    def doubts(self, effort: float) -> list[float]:
        """Each jar's doubt. It grows with the distance from the rate at which it was measured."""
        untried = abs(math.log(effort)) * (_TABLE_DOUBT if self._profile.table else _PEUKERT_DOUBT)
        rated = math.hypot(_NAMEPLATE_DOUBT, untried)
        measured = _MEASURED_DOUBT + abs(math.log(effort / self._effort))
        return [measured if capacity else rated for capacity in self.measured]

    def forget(self, jar: int) -> None:
        self.measured[jar], self.early_v[jar] = None, 0.0
        self._waiting = [other for other in self._waiting if other != jar]
        self._derive()

    def start_survey(self, discharge: StringDischarge, effort: float) -> None:
        """Queue the jars: the leader, the median, and then the lowest first."""
        leading = discharge.forecast
        if discharge.measures_capacity and leading and leading.used_ah > _DEEP / 2 * leading.end_ah:
            order = np.argsort(discharge.trace.latest_v()).tolist()
            self._median = order[len(order) // 2]
            jars = dict.fromkeys([discharge.leader, self._median, *order])
            self._waiting = [jar for jar in jars if jar not in discharge.misread]
            self._survey = discharge, effort

    def withdraw_disproved(self, discharge: StringDischarge) -> None:
        """Forget each capacity that its jar has now outlasted. A later survey measures it again."""
        used_ah = discharge.trace.used_ah
        if used_ah < self.weakest_ah / 2 or not discharge.counted:
            return
        usable = max(self._usable(discharge), _LEAST_USABLE)
        given = used_ah / (usable * self._profile.capacity_ah)
        for jar, cell_v in enumerate(discharge.trace.latest_v().tolist()):
            outlasted = (self.measured[jar] or math.inf) < given
            if outlasted and cell_v > discharge.end.cell_v + _MORE_TO_GIVE_V:
                self.forget(jar)

    def continue_survey(self, dt_s: float) -> None:
        """Measure a few jars, so that no frame is held up."""
        if self._survey is None:
            return
        discharge, effort = self._survey
        for _ in range(max(_FITS_PER_FRAME, int(dt_s / _S_PER_FIT))):
            if not self._waiting:
                break
            jar = self._waiting.pop(0)
            if self._measure(discharge, jar):
                self._effort = effort
            elif jar in (discharge.leader, self._median):
                # Jars at a higher voltage are even less discharged.
                latest_v = discharge.trace.latest_v()
                self._waiting = [each for each in self._waiting if latest_v[each] < latest_v[jar]]
        if not self._waiting:
            self._survey = None
        self._derive()

    def memory(self) -> CapacityMemory:
        return CapacityMemory(list(self.measured), list(self.early_v), self._effort)

    def _usable(self, discharge: StringDischarge) -> float:
        """The part of a typical curve that lies above this discharge's cutoff."""
        return 1 - typical_curve(self._profile).left_at(discharge.end.cell_v)

    def _measure(self, discharge: StringDischarge, jar: int) -> bool:
        capacity_ah, end = self._profile.capacity_ah, discharge.end
        # What a jar at its rating would give in this discharge.
        rated_ah = self._usable(discharge) * capacity_ah * discharge.start_left(jar)
        points = discharge.trace.points(jar)
        if rated_ah < _LEAST_USABLE * capacity_ah or not (points and discharge.forecast):
            return False
        cell_v = discharge.forecast.restated_v(points, end.polarisation_v)
        high = cell_v[-1] > self._profile.rested_full_v_per_cell - _DEEP_FALL_V
        if high or _has_faulty_step(points, end.cell_v):
            return False
        forecast = None
        if (end_ah := _crossing_ah(points.used_ah, cell_v, end.cell_v)) is None:
            forecast = discharge.fit(jar, points)
            if forecast.used_ah < _DEEP * forecast.end_ah:
                return False
            # Until a jar's knee has been seen, use the late end of the forecast, up to its rating.
            end_ah = max(forecast.end_ah, min(forecast.end_ah + forecast.late_ah, rated_ah))
            end_ah = max(end_ah, forecast.used_ah)
        self.measured[jar] = end_ah / rated_ah
        if points.used_ah[-1] >= _KNEE_SEEN * end_ah:
            self.early_v[jar] = early_knee_v(points, end_ah, self._profile)
        if forecast and jar == self._median:
            self._share(discharge, forecast, end_ah / rated_ah)
        return True

    def _share(self, discharge: StringDischarge, median: Forecast, capacity: float) -> None:
        latest_v = discharge.trace.latest_v().tolist()
        curve = median.under(discharge.trace.polarisation_v)
        median_left = curve.left_at(latest_v[self._median])
        covered = median.used_ah / median.scale_ah
        for jar in list(self._waiting):
            lag = curve.left_at(latest_v[jar]) - median_left
            if abs(lag) < _ALIKE * covered and latest_v[jar] > median.end.cell_v:
                self.measured[jar] = capacity * covered / (covered - lag)
                self.early_v[jar] = self.early_v[self._median]
                self._waiting.remove(jar)

    def _derive(self) -> None:
        self.expected_ah = [self._profile.capacity_ah * (each or 1.0) for each in self.measured]
        self.weakest_ah = min(self.expected_ah)
        self.mean_ah = sum(self.expected_ah) / len(self.expected_ah)


def _has_faulty_step(points: JarPoints, end_v: float) -> bool:
    clear_of_end = points.cell_v - points.steps_v > end_v + _FAULTY_STEP_V
    return bool((clear_of_end & (points.steps_v < -_FAULTY_STEP_V)).any())


def _crossing_ah(used_ah: Floats, cell_v: Floats, end_v: float) -> float | None:
    """Where the jar fell under its cutoff for good, if it did. Some UPSs go well past it."""
    above = np.flatnonzero(cell_v > end_v)
    if not len(above):
        return float(used_ah[0])
    if (last := above[-1]) == len(cell_v) - 1:
        return None
    return float(np.interp(end_v, cell_v[[last + 1, last]], used_ah[[last + 1, last]]))
