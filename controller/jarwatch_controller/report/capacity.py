"""A discharge worked out as a capacity test, by the two methods of IEEE 1188.

    time-adjusted, for an hour or more:  100 × actual time / (rated time at this load × Kt)
    rate-adjusted, for shorter tests:    100 × actual load × Kc / rated load for this time

The test ends when the first jar reaches its cutoff. Kt and Kc correct for the temperature at the
start. The formulas and factors are taken from descriptions of the standard, not from its text.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from jarwatch_controller.battery.discharges import Discharge, StringCurves
from jarwatch_controller.battery.rating import rated_runtime_s
from jarwatch_protection.limits import cutoff_v_per_cell
from jarwatch_protection.thresholds import REFERENCE_C
from jarwatch_schemas.profile import HOUR_S, Profile
from jarwatch_schemas.site.model import CabinetSpec

# The usual factors for vented cells of specific gravity 1.215. A maker's own may differ.
_FACTORS_AT_C = (4.4, 10, 15.6, 20, 21.1, 25, 26.7, 30, 32.2, 35, 37.8, 40.6, 46.1)
_KT = (0.670, 0.790, 0.882, 0.942, 0.955, 1, 1.011, 1.045, 1.065, 1.090, 1.112, 1.140, 1.187)
_KC = (1.300, 1.190, 1.110, 1.056, 1.040, 1, 0.980, 0.956, 0.940, 0.930, 0.910, 0.890, 0.870)

_SHORTEST_S = 60.0
"""Makers' tables begin at a few minutes, so a shorter discharge has no rating to compare with."""
_FULL_PCT = 95.0
_STEADY_WITHIN = 0.15
"""Of the mean current. A constant power draws about 10% more than the mean at the end."""
_MOST_UNMEASURED = 0.02
_RATES_C = (0.001, 20.0)


class StringResult(NamedTuple):
    id: str
    current_a: float
    end_v_per_cell: float
    complete: bool
    """Whether a jar of this string reached its cutoff. If not, the results are lower bounds."""
    rated_s: float
    """At this current and 25 °C."""
    rated_a: float
    """For this time, at 25 °C."""
    time_adjusted_pct: float
    rate_adjusted_pct: float


class CapacityTest(NamedTuple):
    duration_s: float
    method: Literal["time", "rate"]
    """The method that suits a test of this length."""
    kt: float
    kc: float
    fair: bool
    """The battery began full, and its current was measured. Only such a test gives a verdict."""
    strings: list[StringResult]
    """Empty if no capacity can be worked out. `departures` then says why."""
    departures: list[str]
    """How this discharge differs from a proper capacity test."""

    def capacity_pct(self, string: StringResult) -> float:
        return string.time_adjusted_pct if self.method == "time" else string.rate_adjusted_pct


def as_capacity_test(spec: CabinetSpec, discharge: Discharge) -> CapacityTest:
    cutoff = discharge.cutoff
    duration_s = cutoff.elapsed_s if cutoff else discharge.duration_s
    delivered_ah = cutoff.delivered_ah if cutoff else discharge.delivered_ah
    temperature_c = REFERENCE_C if discharge.temperature_c is None else discharge.temperature_c
    kt, kc = (float(np.interp(temperature_c, _FACTORS_AT_C, table)) for table in (_KT, _KC))
    fair = (discharge.start_soc_pct or 0) >= _FULL_PCT and _was_measured(discharge)
    test = CapacityTest(
        duration_s, "time" if duration_s >= HOUR_S else "rate", kt, kc, fair, [], []
    )
    if not delivered_ah:
        return test._replace(departures=["The current was not measured."])
    if duration_s < _SHORTEST_S:
        return test._replace(departures=["The discharge lasted less than a minute."])

    currents_a = {s.id: _currents_a(discharge, s, duration_s) for s in discharge.curves.strings}
    for id, share in _shares(spec, currents_a).items():
        profile, current_a = spec.profile_of(id), share * delivered_ah * HOUR_S / duration_s
        complete = cutoff is not None and cutoff.string == id
        if cutoff and complete:
            end_v = cutoff.cutoff_v / profile.cells
        else:
            end_v = cutoff_v_per_cell(profile, current_a / profile.capacity_ah, temperature_c)
        rated_s = rated_runtime_s(profile, current_a=current_a, end_v_per_cell=end_v)
        rated_a = _rated_current_a(profile, duration_s, end_v)
        if rated_s > 0:
            by_time, by_rate = 100 * duration_s / (rated_s * kt), 100 * current_a * kc / rated_a
            test.strings.append(
                StringResult(id, current_a, end_v, complete, rated_s, rated_a, by_time, by_rate)
            )
    if not test.strings:
        return test._replace(departures=["The load is beyond the battery's ratings."])
    return test._replace(departures=list(_departures(spec, discharge, currents_a)))


def _currents_a(discharge: Discharge, string: StringCurves, duration_s: float) -> list[float]:
    """The load at even steps of time. The curve's own points are closer where it bends."""
    points = bisect_right(discharge.curves.elapsed_s, duration_s)
    pairs = zip(discharge.curves.elapsed_s[:points], string.current_a, strict=False)
    known = [(at_s, -current_a) for at_s, current_a in pairs if current_a is not None]
    if not known:
        return []
    times_s, loads_a = zip(*known, strict=True)
    return list(np.interp(np.linspace(times_s[0], times_s[-1], 100), times_s, loads_a))


def _shares(spec: CabinetSpec, currents_a: dict[str, list[float]]) -> dict[str, float]:
    """Each string's part of the current: as measured, or else equal. An idle one is left out."""
    if not currents_a or not all(currents_a.values()):
        return dict.fromkeys(spec.settings.strings, 1 / len(spec.settings.strings))
    means_a = {id: mean for id, each in currents_a.items() if (mean := float(np.mean(each))) > 0}
    return {id: mean_a / sum(means_a.values()) for id, mean_a in means_a.items()}


def _rated_current_a(profile: Profile, duration_s: float, end_v_per_cell: float) -> float:
    """The current that a new jar gives for this long, by bisection."""
    low_a, high_a = (rate_c * profile.capacity_ah for rate_c in _RATES_C)
    for _ in range(30):
        middle_a = (low_a + high_a) / 2
        if rated_runtime_s(profile, current_a=middle_a, end_v_per_cell=end_v_per_cell) > duration_s:
            low_a = middle_a
        else:
            high_a = middle_a
    return high_a


def _departures(
    spec: CabinetSpec, discharge: Discharge, currents_a: dict[str, list[float]]
) -> Iterator[str]:
    if discharge.cutoff is None:
        yield "No jar reached its cutoff, so the result is only a lower bound."
    if discharge.start_soc_pct is None:
        yield "The state of charge at the start is not known."
    elif discharge.start_soc_pct < _FULL_PCT:
        yield f"The battery was only {discharge.start_soc_pct:.0f}% charged at the start."
    if discharge.temperature_c is None:
        yield "The temperature was not measured, so the result is not corrected for it."
    elif not _FACTORS_AT_C[0] <= discharge.temperature_c <= _FACTORS_AT_C[-1]:
        yield "The temperature is outside the table of factors, so the nearest factor is used."
    if not _was_measured(discharge):
        yield "For some or all of the time the current was estimated, not measured."
    if any(map(_is_unsteady, currents_a.values())):
        yield "The load was not steady. The mean current is used."
    if not spec.profile.table:
        yield "The profile has no maker's table. The ratings are estimated from the nameplate."


def _was_measured(discharge: Discharge) -> bool:
    without_gaps = discharge.unmeasured_s <= _MOST_UNMEASURED * discharge.duration_s
    return without_gaps and not discharge.current_estimated


def _is_unsteady(loads_a: list[float]) -> bool:
    """The first and last moments are left out, where the load comes on and goes off."""
    if not loads_a:
        return False
    middle_a = np.array(loads_a[2:-2])
    return bool(abs(middle_a - middle_a.mean()).max() > _STEADY_WITHIN * middle_a.mean())
