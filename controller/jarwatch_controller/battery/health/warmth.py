"""Warnings for the room's temperature, and for a jar that is warmer than the others.

None of them changes the charge. `thermal_runaway` and `jar_hot` do that.
"""

from collections.abc import Iterator
from statistics import median_low

from jarwatch_protection.reading import Finding, StringReading


def room_findings(ambient_c: float | None) -> Iterator[Finding]:
    """The findings' values may be too small for an alarm."""
    if ambient_c is not None:
        for code in ("ambient_high", "ambient_low"):
            yield Finding(code, f"The room is at {ambient_c:.1f} °C", value=ambient_c)


def warm_jars(string: StringReading, least_c: float) -> Iterator[Finding]:
    """The jars that are more than `least_c` warmer than the string's median jar."""
    probes = {jar: jar_c for jar, jar_c in enumerate(string.jar_c, 1) if jar_c is not None}
    usual_c = median_low(probes.values()) if probes else 0.0
    for jar, jar_c in probes.items():
        if (over_c := jar_c - usual_c) > least_c:
            message = f"Jar {jar} of string {string.id} is at {jar_c:.1f} °C"
            message += f", {over_c:.1f} °C warmer than the others"
            yield Finding("jar_warm", message, string.id, jar, over_c)
