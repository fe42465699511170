"""The inspection report: a dated record of every measurement, for a cabinet or for a site."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport, JarHealth, Verdict
from jarwatch_controller.life.register import JarLife
from jarwatch_controller.report.conclusion import Conclusion, conclusion
from jarwatch_controller.report.rendering import render
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Severity, State
from jarwatch_schemas.site.model import CabinetSpec

DISCHARGES_LISTED = 5


class Inspected(NamedTuple):
    """All that is known of one cabinet."""

    spec: CabinetSpec
    state: State
    reading: Reading | None
    """None while the cabinet sends no data."""
    health: HealthReport | None
    register: Sequence[JarLife]
    discharges: Sequence[Discharge]
    """The newest first."""


class JarRow(NamedTuple):
    string: str
    jar: int
    voltage_v: float | None
    temperature_c: float | None
    health: JarHealth | None
    life: JarLife | None


class CabinetSection(NamedTuple):
    cabinet: Inspected
    summary: Conclusion
    jars: list[JarRow]
    jars_measured: bool


def render_inspection(
    site: str,
    cabinets: Sequence[Inspected],
    at: datetime,
    *,
    whole_site: bool,
    simulated: bool = False,
) -> str:
    return render(
        "inspection.html",
        site=site,
        at=at,
        sections=[_section(each) for each in cabinets],
        whole_site=whole_site,
        simulated=simulated,
        discharges_listed=DISCHARGES_LISTED,
    )


def _section(cabinet: Inspected) -> CabinetSection:
    measured = cabinet.reading is None or cabinet.reading.jars_measured
    summary = _summary(cabinet)
    if not measured:
        detail = "Only the string's voltage is measured. Measure each jar by hand."
        summary = summary._replace(detail=detail)
    return CabinetSection(cabinet, summary, _jars(cabinet), measured)


def _summary(cabinet: Inspected) -> Conclusion:
    """The verdict on the jars, unless an alarm or a lack of data is more serious."""
    health = cabinet.health
    if health:
        of_jars = conclusion(health.jars, health.advice)
    else:
        of_jars = Conclusion(
            Verdict.UNKNOWN, "No alarm is active", "A switched bank has no verdicts."
        )
    if of_jars.verdict is Verdict.REPLACE:
        return of_jars
    severities = {alarm.severity for alarm in cabinet.state.alarms}
    if cabinet.reading is None:
        detail = "Nothing was measured for this report. The verdicts are from earlier data."
        return Conclusion(Verdict.WATCH, "The cabinet sends no data", detail)
    if Severity.CRITICAL in severities:
        return Conclusion(Verdict.REPLACE, "A critical alarm is active", of_jars.detail)
    if Severity.WARNING in severities and of_jars.verdict is not Verdict.WATCH:
        return Conclusion(Verdict.WATCH, "A warning is active", of_jars.detail)
    return of_jars


def _jars(cabinet: Inspected) -> list[JarRow]:
    read = {
        (string.id, jar): measured
        for string in (cabinet.reading.strings if cabinet.reading else ())
        for jar, measured in enumerate(zip(string.jar_v, string.jar_c, strict=True), 1)
    }
    judged = {(jar.string, jar.jar): jar for jar in (cabinet.health.jars if cabinet.health else ())}
    lives = {(life.string, life.jar): life for life in cabinet.register}
    strings = cabinet.spec.settings.strings
    places = [(string, jar) for string, jars in strings.items() for jar in range(1, jars + 1)]
    return [
        JarRow(*place, *read.get(place, (None, None)), judged.get(place), lives.get(place))
        for place in places
    ]
