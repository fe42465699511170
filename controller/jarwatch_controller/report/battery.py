"""The battery report: what it says, and in which order."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge, DischargedJar
from jarwatch_controller.battery.health import HealthReport, JarHealth
from jarwatch_controller.battery.health.resistance import JarResistance
from jarwatch_controller.battery.health.verdicts import Measures, judge_jar, rank
from jarwatch_controller.report import charts
from jarwatch_controller.report.conclusion import conclusion
from jarwatch_controller.report.rendering import render
from jarwatch_schemas.site.model import CabinetSpec

MAX_CHARTED = 12
"""Every discharge is listed, and this many of the deepest are drawn."""


class Names(NamedTuple):
    """What the heading calls the site and the battery. One that has no name is left out."""

    site: str | None
    battery: str | None


class DischargeSection(NamedTuple):
    number: int
    discharge: Discharge
    charts: list[charts.Chart]
    lowest: DischargedJar | None
    typical_v: float | None
    """The median jar's lowest voltage; None with fewer than three jars."""


def render_report(
    spec: CabinetSpec,
    discharges: Sequence[Discharge],
    health: HealthReport | None,
    names: Names | None = None,
    *,
    as_of: str | None = None,
    simulated: bool = False,
) -> str:
    """One self-contained page. Without `health`, the advice is based only on the discharges.

    `as_of` says when the verdicts were made.
    """
    discharges = _in_order(discharges)
    jars = health.jars if health else _judged_by_capacity(spec, discharges)
    ranked = rank(jars)
    numbered = list(enumerate(discharges, 1))
    deepest = sorted(numbered, key=lambda pair: _depth(pair[1]), reverse=True)[:MAX_CHARTED]
    sections = {number: _section(number, discharge, ranked) for number, discharge in deepest}
    deepest_number, its_jars = (deepest[0][0], deepest[0][1].jars) if deepest else (None, [])
    lowest_v = {(jar.string, jar.jar): jar.lowest_v for jar in its_jars}
    return render(
        "battery.html",
        spec=spec,
        names=names or Names(spec.site, spec.settings.battery),
        health=health,
        jars=jars,
        ranked=ranked,
        summary=conclusion(jars, health.advice if health else []),
        discharges=numbered,
        sections=dict(sorted(sections.items())),
        deepest_number=deepest_number,
        lowest_v=lowest_v,
        several_strings=len(spec.settings.strings) > 1,
        as_of=as_of,
        simulated=simulated,
    )


def _in_order(discharges: Sequence[Discharge]) -> list[Discharge]:
    """Sort by wall time if all have one, because battery time restarts if the state is lost."""
    dated = all(discharge.started_at for discharge in discharges)
    return sorted(
        discharges, key=lambda d: d.started_at.timestamp() if dated and d.started_at else d.start_s
    )


def _depth(discharge: Discharge) -> tuple[float, float]:
    return discharge.delivered_ah or 0.0, discharge.duration_s


def _judged_by_capacity(spec: CabinetSpec, discharges: Sequence[Discharge]) -> list[JarHealth]:
    latest = discharges[-1].jars if discharges else []
    return [
        judge_jar(
            Measures(jar.string, jar.jar, JarResistance(), None, jar.capacity_pct, 0.0),
            spec.alarms,
            ran_away=False,
        )
        for jar in latest
    ]


def _section(number: int, discharge: Discharge, ranked: Sequence[JarHealth]) -> DischargeSection:
    drawn = (
        charts.draw(discharge, string, {j.jar: j.verdict for j in ranked if j.string == string.id})
        for string in discharge.curves.strings
    )
    lowest_v = [jar.lowest_v for jar in discharge.jars if jar.lowest_v is not None]
    least_v = min(lowest_v, default=0.0)
    lowest = next((jar for jar in discharge.jars if jar.lowest_v == least_v), None)
    typical_v = median(lowest_v) if len(lowest_v) > 2 else None
    return DischargeSection(
        number, discharge, [chart for chart in drawn if chart], lowest, typical_v
    )
