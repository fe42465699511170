"""The capacity-test sheet: the conditions, the calculation, and each jar's voltages."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge, DischargedJar
from jarwatch_controller.battery.health import Verdict
from jarwatch_controller.life.register import JarLife
from jarwatch_controller.report import charts
from jarwatch_controller.report.capacity import CapacityTest, as_capacity_test
from jarwatch_controller.report.conclusion import Conclusion
from jarwatch_controller.report.rendering import render
from jarwatch_schemas.site.model import CabinetSpec

_PARTS_OF_THE_TEST = (0.05, 0.25, 0.5, 0.75, 1.0)
"""When each jar's voltage is listed. The first is after the dip with which a discharge begins."""


class JarRow(NamedTuple):
    jar: DischargedJar
    serial: str
    voltages_v: list[float | None]


def render_capacity_sheet(
    spec: CabinetSpec,
    discharge: Discharge,
    register: Sequence[JarLife] = (),
    *,
    replaced_at: Mapping[tuple[str, int], datetime] | None = None,
    simulated: bool = False,
) -> str:
    """`replaced_at` has the time of each replacement on the day of the discharge."""
    test = as_capacity_test(spec, discharge)
    elapsed_s = discharge.curves.elapsed_s
    wanted_s = (part * test.duration_s for part in _PARTS_OF_THE_TEST if elapsed_s)
    points = list(dict.fromkeys(_nearest(elapsed_s, at_s) for at_s in wanted_s))
    curves = {
        (string.id, jar): curve
        for string in discharge.curves.strings
        for jar, curve in enumerate(string.jar_v, 1)
    }
    serials = {
        (life.string, life.jar): _serial_at(discharge.started_at, life, replaced_at or {})
        for life in register
        if discharge.started_at
    }
    rows = [
        JarRow(
            jar,
            serials.get(place := (jar.string, jar.jar), ""),
            [curves[place][point] if place in curves else None for point in points],
        )
        for jar in discharge.jars
    ]
    drawn = (charts.draw(discharge, string, {}) for string in discharge.curves.strings)
    return render(
        "capacity_test.html",
        spec=spec,
        discharge=discharge,
        test=test,
        summary=_conclusion(spec, test),
        times_s=[elapsed_s[point] for point in points],
        rows=rows,
        charts=[chart for chart in drawn if chart],
        several_strings=len(spec.settings.strings) > 1,
        simulated=simulated,
    )


def _nearest(elapsed_s: Sequence[float], at_s: float) -> int:
    after = min(bisect_left(elapsed_s, at_s), len(elapsed_s) - 1)
    return min((max(after - 1, 0), after), key=lambda point: abs(elapsed_s[point] - at_s))


def _serial_at(at: datetime, life: JarLife, replaced_at: Mapping[tuple[str, int], datetime]) -> str:
    """Of the jar that was fitted at that time. Empty if that is not known."""
    day = at.date()
    entry, *later = [e for e in life.earlier if (e.removed_on or day) >= day] + [life.fitted]
    if entry.removed_on == day and later:
        if (changed_at := replaced_at.get((life.string, life.jar))) is None:
            return ""
        entry = entry if at < changed_at else later[0]
    return entry.serial if (entry.fitted_on or day) <= day else ""


def _conclusion(spec: CabinetSpec, test: CapacityTest) -> Conclusion:
    if not test.strings:
        return Conclusion(Verdict.UNKNOWN, "No capacity can be worked out", test.departures[0])
    complete = [string for string in test.strings if string.complete]
    capacity_pct = min(map(test.capacity_pct, complete or test.strings))
    watch_pct, replace_pct = (
        100 - (spec.alarms[code].raise_at or 0) for code in ("capacity_low", "capacity_replace")
    )
    headline = f"{capacity_pct:.0f}% of rated capacity"
    method = f"By the {test.method}-adjusted method."
    if not complete:
        verdict = Verdict.GOOD if test.fair and capacity_pct >= watch_pct else Verdict.UNKNOWN
        detail = "The discharge ended before any jar reached its cutoff."
        return Conclusion(verdict, f"At least {headline}", f"{method} {detail}")
    if len(spec.settings.strings) > 1:
        headline = f"String {complete[0].id}: {headline}"
    if not test.fair:
        detail = "This is no verdict: a test needs a full battery and a measured current."
        return Conclusion(Verdict.UNKNOWN, headline, f"{method} {detail}")
    if capacity_pct < replace_pct:
        detail = f"This is below {replace_pct:g}%. Replace the weak jars, or the string."
        return Conclusion(Verdict.REPLACE, headline, f"{method} {detail}")
    if capacity_pct < watch_pct:
        detail = f"This is below {watch_pct:g}%. Test again within a year."
        return Conclusion(Verdict.WATCH, headline, f"{method} {detail}")
    return Conclusion(
        Verdict.GOOD, headline, f"{method} Replacement is due below {replace_pct:g}%."
    )
