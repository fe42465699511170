"""The verdict with which every report begins."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from jarwatch_controller.battery.health import JarHealth, Verdict


class Conclusion(NamedTuple):
    verdict: Verdict
    headline: str
    detail: str


def conclusion(jars: Sequence[JarHealth], advice: Sequence[str]) -> Conclusion:
    verdicts = [jar.verdict for jar in jars]
    replace, watch = verdicts.count(Verdict.REPLACE), verdicts.count(Verdict.WATCH)
    capacities = [jar.capacity_pct for jar in jars if jar.capacity_pct is not None]
    if not capacities:
        detail = "The capacity has not been measured: that needs a deep discharge from full charge."
    elif len(jars) == 1:
        detail = f"The battery holds {capacities[0]:.0f}% of its rated capacity."
    else:
        detail = (
            f"The weakest jar, which sets the runtime, holds {min(capacities):.0f}% of its rated "
            f"capacity; the typical jar holds {median(capacities):.0f}%."
        )
    if replace:
        headline = "Replace the battery" if len(jars) == 1 else f"Replace {_some(replace, jars)}"
        return Conclusion(
            Verdict.REPLACE, headline + (f", and watch {watch}" if watch else ""), detail
        )
    if watch:
        headline = "Watch the battery" if len(jars) == 1 else f"Watch {_some(watch, jars)}"
        return Conclusion(Verdict.WATCH, headline, detail)
    if advice:
        return Conclusion(Verdict.WATCH, "The charging needs attention", detail)
    if Verdict.GOOD in verdicts:
        headline = "The battery is healthy" if capacities else "No fault found so far"
        return Conclusion(Verdict.GOOD, headline, detail)
    return Conclusion(Verdict.UNKNOWN, "Too few measurements for a verdict", detail)


def _some(number: int, jars: Sequence[JarHealth]) -> str:
    return f"all {number} jars" if number == len(jars) else f"{number} of {len(jars)} jars"
