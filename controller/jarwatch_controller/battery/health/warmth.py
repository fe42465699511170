"""Warnings for the room's temperature, and for a jar that is warmer than the others.

None of them changes the charge. `thermal_runaway` and `jar_hot` do that.
"""

from collections.abc import Iterator, Mapping
from statistics import median_low

from jarwatch_protection.reading import Finding, StringReading
from jarwatch_protection.scans import known
from jarwatch_schemas.alarms import AlarmRule


def room_findings(ambient_c: float, rules: Mapping[str, AlarmRule]) -> Iterator[Finding]:
    """Those that would raise an alarm, or keep one that is raised."""
    for code in ("ambient_high", "ambient_low"):
        if rules[code].holds(ambient_c, raised=True):
            yield Finding(code, f"The room is at {ambient_c:.1f} °C", value=ambient_c)


def warm_jars(string: StringReading, least_c: float) -> list[Finding]:
    """The jars that are more than `least_c` warmer than the string's median jar."""
    probes_c = known(string.jar_c)
    if not probes_c or max(probes_c) - min(probes_c) <= least_c:
        return []
    usual_c, warm = median_low(probes_c), []
    for jar, jar_c in enumerate(string.jar_c, 1):
        if jar_c is not None and (over_c := jar_c - usual_c) > least_c:
            message = f"Jar {jar} of string {string.id} is at {jar_c:.1f} °C"
            message += f", {over_c:.1f} °C warmer than the others"
            warm.append(Finding("jar_warm", message, string.id, jar, over_c))
    return warm
