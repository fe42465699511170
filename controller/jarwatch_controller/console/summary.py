"""A cabinet's level, activity and badge, and its place in a list that has the worst first."""

import math
import re
from functools import lru_cache
from typing import Literal, NamedTuple

from jarwatch_schemas.messages import Alarm, Power, Severity, Stage, State, Status, Supply
from jarwatch_schemas.site.model import CabinetSpec

Level = Literal["critical", "silent", "warning", "ok"]
LEVELS: tuple[Level, ...] = ("critical", "silent", "warning", "ok")

_TITLES = {
    "bad_frames": "Frames refused",
    "bank_isolated": "Isolated",
    "bank_refused": "Switching refused",
    "bank_short": "Too few batteries",
    "capacity_replace": "Capacity lost",
    "edge_tripped": "Edge acted alone",
    "float_outlier": "Float voltage differs",
    "jar_at_cutoff": "Reached cutoff",
    "jar_hot": "Too hot",
    "jar_overvoltage": "Over-voltage",
    "jar_sensor": "No valid reading",
    "load_disconnected": "Load off",
    "outlet_fault": "Controller fault",
    "output_fault": "Relay fault",
    "resistance_replace": "Worn out",
    "sense_wiring": "Loose sense wire",
    "spool_dropped": "Frames lost",
    "stale": "Stale data",
}
"""A short name for each alarm whose code is not plain enough by itself."""
_JAR_HEADLINES = {
    "capacity_replace": "Replace {jar}",
    "resistance_replace": "Replace {jar}",
    "shorted_cell": "Replace {jar}",
    "jar_at_cutoff": "{jar} reached cutoff",
    "jar_hot": "{jar} is too hot",
    "weak_jar": "{jar} is weak",
}
_STAGES = {
    Stage.TRICKLE: "Trickle charge",
    Stage.BULK: "Bulk charge",
    Stage.OVERCHARGE: "Absorption",
    Stage.FLOAT: "Float",
    Stage.EQUALIZE: "Equalizing",
    Stage.OFF: "Charger off",
}


class Summary(NamedTuple):
    level: Level
    activity: str
    """What the cabinet is doing, in a word or two."""
    alarms: list[Alarm]
    """The most severe first."""
    rank: tuple[object, ...]
    """Sorts the worst first."""


def summarize(name: str, state: State) -> Summary:
    alarms = sorted(state.alarms, key=most_severe_first)
    level: Level = "ok"
    if state.status is not Status.ONLINE:
        level = "silent"
    elif alarms and alarms[0].severity is not Severity.INFO:
        level = "critical" if alarms[0].severity is Severity.CRITICAL else "warning"
    elif state.supply is not Supply.ON:
        level = "warning"  # A commanded shutdown raises no alarm while servers stop.
    on_battery = state.power is Power.BATTERY
    # In whole minutes, so that cabinets with similar runtimes do not keep changing places.
    minutes = math.inf if state.runtime_s is None else state.runtime_s // 60
    rank = (
        state.supply is Supply.ON,
        LEVELS.index(level),
        all(alarm.acknowledged for alarm in alarms),
        not on_battery,
        minutes,
        _natural(name),
    )
    return Summary(level, _activity(state), alarms, rank)


def title(code: str) -> str:
    return _TITLES.get(code) or code.replace("_", " ").capitalize()


def headline(summary: Summary, spec: CabinetSpec) -> str:
    """The text of a cabinet's badge: its most severe alarm, or else its activity."""
    alarms = [alarm for alarm in summary.alarms if alarm.severity is not Severity.INFO]
    if not alarms or summary.level == "silent":
        return summary.activity
    most_severe = [alarm for alarm in alarms if alarm.severity is alarms[0].severity]
    if any(alarm.code == "load_disconnected" for alarm in most_severe):
        return title("load_disconnected")
    alarm = most_severe[0]
    if spec.bank and alarm.string is not None:
        jar = f"battery {alarm.string}"
    elif alarm.jar is None or spec.alarms[alarm.code].per_cabinet:
        return title(alarm.code)
    elif len(spec.settings.strings) > 1:
        jar = f"jar {alarm.jar} of string {alarm.string}"
    else:
        jar = f"jar {alarm.jar}"
    text = _JAR_HEADLINES.get(alarm.code, "{title}: {jar}").format(title=title(alarm.code), jar=jar)
    return text[0].upper() + text[1:]


def jar_alarms(summary: Summary) -> dict[tuple[str, int], Alarm]:
    """The most severe alarm of each jar that has one."""
    named = (alarm for alarm in reversed(summary.alarms) if alarm.severity is not Severity.INFO)
    return {(a.string, a.jar): a for a in named if a.string is not None and a.jar is not None}


def most_severe_first(alarm: Alarm) -> tuple[object, ...]:
    """Among equals: unacknowledged, then still active, then naming a jar, then newest."""
    since_s = alarm.since.timestamp() if alarm.since else 0.0
    return -alarm.severity.rank, alarm.acknowledged, not alarm.active, alarm.jar is None, -since_s


def _activity(state: State) -> str:
    if state.status is not Status.ONLINE:
        return "Stale data" if state.status is Status.STALE else "Offline"
    if state.supply is not Supply.ON:
        return "Load off" if state.supply is Supply.DISCONNECTED else "Shutting down"
    if state.testing:
        return "Battery test"
    if state.power is Power.BATTERY:
        return "On battery"
    if state.bank:
        return f"{list(state.bank.values()).count('load')} on load"
    return _STAGES[state.stage] if state.stage else "On mains"


@lru_cache(maxsize=8192)
def _natural(name: str) -> str:
    """Puts ups2 before ups10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)
