"""One discharge of one string: which jar will end it, and when."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jarwatch_controller.battery.discharge_curve import EXTRA_POLARISATION, End, typical_curve
from jarwatch_controller.battery.gauge.amp_hour_counter import FULL_DOUBT
from jarwatch_controller.battery.gauge.curve_fit import Floats, Forecast, JarPoints, Prior, fit
from jarwatch_controller.battery.gauge.fall import NEAR_V, EndBounds, end_bounds
from jarwatch_controller.battery.gauge.false_falls import APART_V, doubtful_fall_v, may_be_faulty
from jarwatch_controller.battery.gauge.point_errors import NEGLIGIBLE_V
from jarwatch_controller.battery.gauge.voltage_trace import ReadingErrors, Trace
from jarwatch_protection.limits import clamp
from jarwatch_schemas.profile import Profile

_LEAST_LEFT = 0.05
"""A discharge is assumed to begin with at least this part of the capacity."""
_FULL = 0.97
"""A discharge that begins with this part of the capacity counts as one from full."""
_FASTER_BY, _SMALLER_BY = 1.1, 0.9
"""A jar is a rival if it falls this many times as far as the lowest jar, or holds this part."""
_CALIBRATION_AS_DEPTH = 0.1
"""The jars' differences of calibration and resistance weigh as much as this part of a discharge."""
_MOST_SPARE = 20.0
"""No jar is expected to give more than about this many times the leader's charge."""
_WEAK = 0.8
"""A jar that will give less than this part of the median jar's charge is weak."""
_SURE_POINTS = 3
"""A fit is trusted from this many points, the fewest that can show a bend."""
_DEEPEST_DIP_V, _LONGEST_DIP, _DIPS_ABOVE = 0.06, 0.1, 0.5
"""The deepest first dip, the part of the capacity that it may last, and the least charge at which
a discharge begins with one."""
_FULL_WITHIN_V = 0.12
"""The first points of a full jar are at most this far under its voltage at rest."""
_MOST_GUESSED = 0.1
"""No capacity is measured if this part of the amp-hours was guessed."""
_SHOWS_LOAD = 0.8
"""A point shows a load if it was taken under at least this part of that load's polarisation."""


@dataclass
class DischargeMemory:
    start_ah: float = 0.0
    """The counter's reading when the discharge began."""
    doubt: float = 0.0
    """The doubt in that reading, as a part of the capacity."""
    capacity_ah: list[float] = field(default_factory=list)
    """What each jar was expected to hold."""
    capacity_doubt: list[float] = field(default_factory=list)
    early_v: list[float] = field(default_factory=list)
    end_v: float = 0.0
    """The cutoff for a cell, with the typical polarisation added."""
    guessed_ah: float = 0.0
    """Counted with no reading of the current: across a gap, or with its sensor dead."""
    points: list[list[float | None]] = field(default_factory=list)
    errors: ReadingErrors = field(default_factory=ReadingErrors)
    misread: list[int] = field(default_factory=list)
    """The jars whose own channel has been faulty."""
    corrected_ah: float = 0.0
    """Added to the counter since then, by what the voltage showed."""


class StringDischarge:
    """Owns the trace and the fits of one discharge. Jars count from 0 here.

    The *leader* is the jar that is forecast to reach its cutoff first. A *rival* is another jar
    that might.
    """

    def __init__(self, profile: Profile, memory: DischargeMemory, phase: float) -> None:
        self._profile = profile
        self._memory = replace(memory, points=[])
        capacity_ah = memory.capacity_ah
        self.start_ah = memory.start_ah + memory.corrected_ah
        self.guessed_ah = memory.guessed_ah
        self.misread = set(memory.misread)
        self.trace = Trace(
            len(capacity_ah),
            profile.cells,
            min(capacity_ah),
            (memory.points, memory.errors),
            phase,
        )
        self.end = End(memory.end_v, 0.0)
        self.leader = capacity_ah.index(min(capacity_ah))
        self.forecast: Forecast | None = None
        self.weak_part: float | None = None
        """The leader's charge over the median jar's, if it is weak."""
        self._rivals: dict[int, Forecast] = {}
        self._turn = 0

    @property
    def started_full(self) -> bool:
        """A full start that was only read from one voltage must also show in the first points."""
        full_v = self._profile.rested_full_v_per_cell - _FULL_WITHIN_V
        shown = self._memory.doubt <= FULL_DOUBT or self.trace.first_v() > full_v
        return shown and self.start_left(self.leader) >= _FULL

    @property
    def _dip_v(self) -> float:
        """How deep a dip the voltage may be in, at the start of a discharge (coup de fouet).

        The dip lasts while the first lead sulphate forms, so a half-empty battery has none.
        """
        early = self.trace.used_ah < _LONGEST_DIP * self._profile.capacity_ah
        return _DEEPEST_DIP_V if early and self.start_left(self.leader) > _DIPS_ABOVE else 0.0

    @property
    def settled(self) -> bool:
        """Whether there are enough points after the first dip to trust the fit."""
        return self.forecast is not None and len(self.trace) >= _SURE_POINTS

    @property
    def counted(self) -> bool:
        """Whether its amp-hours were counted rather than guessed."""
        return self.settled and self.guessed_ah < _MOST_GUESSED * self.trace.used_ah

    @property
    def measures_capacity(self) -> bool:
        trusted = self.counted and not may_be_faulty(self.trace, self.leader, self.end.cell_v)
        return trusted and self.started_full

    def start_left(self, jar: int) -> float:
        return clamp(1 - self._memory.start_ah / self._memory.capacity_ah[jar], _LEAST_LEFT, 1.0)

    def refit(self) -> None:
        """Fit the lowest jar, and every second time one rival in turn, since a fit is costly."""
        latest_v = self.trace.latest_v()
        read = np.flatnonzero(~np.isnan(latest_v))
        if not len(read):
            return
        by_voltage = read[np.argsort(latest_v[read])].tolist()
        lowest, median = by_voltage[0], by_voltage[len(by_voltage) // 2]
        rivals = self._suspects(lowest, read.tolist())
        if self.weak_part and self.leader in read:
            rivals.add(self.leader)
        if apart := latest_v[median] - latest_v[lowest] > APART_V:
            rivals.add(median)
        known = {jar: each for jar, each in self._rivals.items() if jar in rivals}
        self._turn += 1
        fitted = {lowest}
        if rivals and self._turn % 2:
            fitted.add(sorted(rivals)[self._turn // 2 % len(rivals)])
        for jar in fitted:
            if points := self.trace.points(jar):
                known[jar] = self.fit(jar, points)
        self._rivals = known
        ends_ah = {jar: each.end_at(self.end) for jar, each in known.items()}
        self.leader = min(ends_ah, key=ends_ah.__getitem__)
        self.forecast = known[self.leader]
        if not apart:
            self.weak_part = None
        elif median in known and self.settled:
            part = ends_ah[self.leader] / max(ends_ah[median], 1e-9)
            self.weak_part = part if part < _WEAK else None

    def fit(self, jar: int, points: JarPoints) -> Forecast:
        memory, left = self._memory, self.start_left(jar)
        doubt = memory.capacity_doubt[jar]
        left_doubt = memory.doubt + (1 - left) * doubt / 2
        prior = Prior(memory.capacity_ah[jar], doubt, left, left_doubt, memory.early_v[jar])
        return fit(points, prior, self._profile, self.end)

    def end_ah(self, end: End) -> float:
        """Where the leader will reach this end. Before any fit, a typical curve says so."""
        if self.forecast:
            return self.forecast.end_at(end)
        usable = self.start_left(self.leader) - typical_curve(self._profile).left_at(end.cell_v)
        return usable * self._memory.capacity_ah[self.leader]

    def follow_point(self) -> bool:
        """Compare the latest point with the last fit. True if the lowest jar is on its course."""
        if (forecast := self.forecast) is None or not self.settled:
            return False
        left = forecast.left + (forecast.used_ah - self.trace.used_ah) / forecast.scale_ah
        curve = forecast.under(self.trace.polarisation_v)
        expected_v = curve.voltage_v(left) if left > 0 else 0.0
        self.trace.expect(expected_v)
        return bool(abs(np.fmin.reduce(self.trace.latest_v()) - expected_v) < NEGLIGIBLE_V)

    def is_near(self, end: End) -> bool:
        return bool(self.trace.latest_v()[self.leader] < end.cell_v + NEAR_V)

    def bounds(self, end: End) -> EndBounds:
        """What the leader's fall says by itself. A heavier load must first show in a point."""
        shown = self.trace.polarisation_v > _SHOWS_LOAD * end.polarisation_v
        if not (shown and self.forecast and (points := self.trace.points(self.leader))):
            return EndBounds()
        margin_v = self.forecast.restated_v(points, end.polarisation_v) - end.cell_v
        margin_v -= self.trace.coarse_v / 2  # Coarse points lie far apart, so their slope is old.
        doubtful_v = doubtful_fall_v(self.trace, self.leader, end.cell_v, self._dip_v)
        doubtful_v += self.trace.coarse_v / 4  # Nor is it known just when a coarse reading stepped.
        extra = EXTRA_POLARISATION[self._profile.construction]
        points = points._replace(cell_v=margin_v)
        if self.trace.ends_between_steps and len(margin_v) > 1:
            # That point follows the fit, so it is no check on it.
            points, doubtful_v = JarPoints(*(each[:-1] for each in points)), doubtful_v[:-1]
        return end_bounds(points, doubtful_v, extra)

    def spares_ah(self) -> list[float] | None:
        """Roughly how much more than the leader each jar will give, by how far it lags.

        NaN for a jar that was not read.
        """
        if (forecast := self.forecast) is None:
            return None
        curve = forecast.under(self.trace.polarisation_v)
        lefts = [curve.left_at(cell_v) for cell_v in self.trace.latest_v().tolist()]
        covered = max(forecast.used_ah / forecast.scale_ah, 0.0) + _CALIBRATION_AS_DEPTH
        lags = [max((left - lefts[self.leader]) / covered, 0.0) for left in lefts]
        return [max(forecast.end_ah, 0.0) * lag / max(1 - lag, 1 / _MOST_SPARE) for lag in lags]

    def memory(self) -> DischargeMemory:
        points, errors = self.trace.saved()
        return replace(
            self._memory,
            end_v=self.end.cell_v,
            guessed_ah=self.guessed_ah,
            points=points,
            errors=errors,
            misread=sorted(self.misread),
            corrected_ah=self.start_ah - self._memory.start_ah,
        )

    def _suspects(self, lowest: int, read: Sequence[int]) -> set[int]:
        """Jars that may end first although they are not the lowest yet."""
        fallen_v: Floats = np.nan_to_num(self.trace.fallen_v())
        capacity_ah = self._memory.capacity_ah
        fastest, smallest = int(fallen_v.argmax()), min(read, key=capacity_ah.__getitem__)
        suspects = set()
        if fallen_v[fastest] > _FASTER_BY * max(fallen_v[lowest], 0.0) + NEGLIGIBLE_V:
            suspects.add(fastest)
        if capacity_ah[smallest] < _SMALLER_BY * capacity_ah[lowest]:
            suspects.add(smallest)
        return suspects
