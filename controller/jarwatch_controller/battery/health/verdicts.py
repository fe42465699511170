"""From a jar's measures to its alarms, its verdict and its place in the queue for replacement.

Both come from the alarm table, so the report and the alarms never disagree.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jarwatch_controller.battery.health.report import JarHealth, Verdict
from jarwatch_controller.battery.health.resistance import UNMEASURED, JarResistance
from jarwatch_protection.reading import Finding
from jarwatch_schemas.alarms import AlarmRule

_CERTAIN = 3.5
"""A rise counts from this many standard errors. Less would give a large site weekly false
alarms."""

_REPLACE = frozenset({"resistance_replace", "capacity_replace", "thermal_runaway"})
_WATCH_WEAR = 0.6
"""Age and float voltage are weak evidence, so alone they give at most this wear."""


class Measures(NamedTuple):
    string: str
    jar: int
    resistance: JarResistance
    float_offset_v_per_cell: float | None
    capacity_pct: float | None
    life_used_pct: float
    monitor: JarResistance = UNMEASURED
    link: JarResistance = UNMEASURED

    @property
    def judged(self) -> JarResistance:
        """Of our own measurement and the monitor's, the one with the larger certain rise."""
        if self.monitor.rise_pct is None:
            return self.resistance
        measured = [each for each in (self.resistance, self.monitor) if each.rise_pct is not None]
        return max(measured, key=lambda each: (each.certainty >= _CERTAIN, each.rise_pct))


def symptoms(jar: Measures, rules: Mapping[str, AlarmRule]) -> Iterator[tuple[str, float, str]]:
    """The code, value and description of each rule whose clearing level the jar has reached."""
    _, rise_pct, against, certainty, _ = judged = jar.judged
    if rise_pct is not None and certainty >= _CERTAIN:
        whose = "its baseline" if against == "baseline" else "its peers"
        whose += ", by the monitor" if judged is jar.monitor else ""
        for code in ("resistance_replace", "resistance_high"):
            if _reaches(rise_pct, rules[code]):
                yield code, rise_pct, f"resistance is {rise_pct:.0f}% above {whose}"
    if jar.capacity_pct is not None:
        lost_pct = 100 - jar.capacity_pct
        for code in ("capacity_replace", "capacity_low"):
            if _reaches(lost_pct, rules[code]):
                shown_pct = round(jar.capacity_pct, 1)  # As in `JarHealth`, so both round alike.
                yield code, lost_pct, f"capacity is {shown_pct:.0f}% of its rating"
    offset_v, used_pct = jar.float_offset_v_per_cell, jar.life_used_pct
    if offset_v is not None and _reaches(apart_v := abs(offset_v), rules["float_outlier"]):
        side = "above" if offset_v > 0 else "below"
        yield "float_outlier", apart_v, f"floats {apart_v:.3f} V/cell {side} its string"
    if _reaches(used_pct, rules["life_used"]):
        yield "life_used", used_pct, f"has used {used_pct:.0f}% of its design life"


def _reaches(value: float, rule: AlarmRule) -> bool:
    return value >= (rule.clear_at or 0.0)


def jar_findings(jar: Measures, rules: Mapping[str, AlarmRule]) -> list[Finding]:
    return [
        Finding(code, f"Jar {jar.jar} of string {jar.string}: {what}", jar.string, jar.jar, value)
        for code, value, what in symptoms(jar, rules)
    ]


def judge_jar(jar: Measures, rules: Mapping[str, AlarmRule], *, ran_away: bool) -> JarHealth:
    raised = {
        code: what
        for code, value, what in symptoms(jar, rules)
        if value >= (rules[code].raise_at or 0.0)
    }
    judged = jar.judged
    if ran_away:
        raised = {"thermal_runaway": "has been in thermal runaway", **raised}
    if raised:
        verdict = Verdict.REPLACE if raised.keys() & _REPLACE else Verdict.WATCH
    elif judged.rise_pct is None and jar.capacity_pct is None:
        verdict = Verdict.UNKNOWN
    else:
        verdict = Verdict.GOOD
    severe_first = sorted(raised, key=lambda code: code not in _REPLACE)
    return JarHealth(
        string=jar.string,
        jar=jar.jar,
        verdict=verdict,
        reasons=list(dict.fromkeys(raised[code] for code in severe_first)),
        wear=round(_wear(jar, rules) + ran_away, 3),
        resistance_mohm=_rounded(jar.resistance.resistance_mohm, 3),
        resistance_rise_pct=_rounded(judged.rise_pct, 1),
        resistance_against=judged.against,
        float_offset_v_per_cell=_rounded(jar.float_offset_v_per_cell, 4),
        capacity_pct=_rounded(jar.capacity_pct, 1),
        life_used_pct=round(jar.life_used_pct, 2),
        resistance_baseline_mohm=_rounded(jar.resistance.baseline_mohm, 3),
        resistance_source=judged.against and ("monitor" if judged is jar.monitor else "steps"),
        monitor_mohm=jar.monitor.resistance_mohm,
        monitor_baseline_mohm=jar.monitor.baseline_mohm,
        link_mohm=jar.link.resistance_mohm,
        link_baseline_mohm=jar.link.baseline_mohm,
    )


def rank(jars: list[JarHealth]) -> list[JarHealth]:
    listed = [jar for jar in jars if jar.reasons]
    return sorted(listed, key=lambda jar: (jar.verdict is not Verdict.REPLACE, -jar.wear))


def _wear(jar: Measures, rules: Mapping[str, AlarmRule]) -> float:
    def part(code: str, value: float) -> float:
        return value / (rules[code].raise_at or 1.0)

    sure = min(max(jar.judged.certainty, 0.0) / _CERTAIN, 1.0)
    hint = max(
        part("float_outlier", abs(jar.float_offset_v_per_cell or 0.0)),
        part("life_used", jar.life_used_pct),
    )
    return max(
        sure * part("resistance_replace", jar.judged.rise_pct or 0.0),
        0.0 if jar.capacity_pct is None else part("capacity_replace", 100 - jar.capacity_pct),
        _WATCH_WEAR * min(hint, 1.0),
    )


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
