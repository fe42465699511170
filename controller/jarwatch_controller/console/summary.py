"""How a cabinet stands, in a word and a line, and its place in a list that has the worst first."""

import math
import re
from functools import lru_cache
from typing import Literal, NamedTuple

from jarwatch_schemas.messages import Alarm, Power, Severity, Stage, State, Status, Supply

Level = Literal["critical", "silent", "warning", "ok"]
LEVELS: tuple[Level, ...] = ("critical", "silent", "warning", "ok")

_TITLES = {
    "jar_at_cutoff": "Reached cutoff",
    "jar_hot": "Too hot",
    "jar_overvoltage": "Over-voltage",
    "capacity_replace": "Capacity lost",
    "resistance_replace": "Worn out",
    "sense_wiring": "Loose lead",
    "jar_sensor": "No reading",
    "bank_isolated": "Isolated",
}
_STAGES = {
    Stage.TRICKLE: "Trickle charge",
    Stage.BULK: "Bulk charge",
    Stage.OVERCHARGE: "Over-charge",
    Stage.FLOAT: "Float",
    Stage.EQUALIZE: "Equalizing",
    Stage.OFF: "Charger off",
}


class Summary(NamedTuple):
    level: Level
    activity: str
    """What the cabinet is doing, in a word or two."""
    alarms: list[Alarm]
    """The most pressing first."""
    rank: tuple[object, ...]
    """Sorts the worst first."""


def summarize(name: str, state: State) -> Summary:
    alarms = sorted(state.alarms, key=_most_severe_first)
    level: Level = "ok"
    if state.status is not Status.ONLINE:
        level = "silent"
    elif alarms and alarms[0].severity is not Severity.INFO:
        level = "critical" if alarms[0].severity is Severity.CRITICAL else "warning"
    elif state.supply is not Supply.ON:
        level = "warning"  # A commanded shutdown raises no alarm while hosts stop.
    on_battery = state.power is Power.BATTERY
    # By the minute, so that cabinets with like runtimes do not keep changing places.
    minutes = state.runtime_s // 60 if on_battery and state.runtime_s is not None else math.inf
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


def jar_alarms(summary: Summary) -> dict[tuple[str, int], Alarm]:
    """The most pressing alarm of each jar that has one."""
    named = (alarm for alarm in reversed(summary.alarms) if alarm.severity is not Severity.INFO)
    return {(a.string, a.jar): a for a in named if a.string is not None and a.jar is not None}


def _most_severe_first(alarm: Alarm) -> tuple[object, ...]:
    """Of equals, one that names a jar says more, and then the newest."""
    since_s = alarm.since.timestamp() if alarm.since else 0.0
    return -alarm.severity.rank, alarm.acknowledged, not alarm.active, alarm.jar is None, -since_s


def _activity(state: State) -> str:
    if state.status is not Status.ONLINE:
        return "Stale data" if state.status is Status.STALE else "Offline"
    if state.supply is not Supply.ON:
        return "Load off" if state.supply is Supply.DISCONNECTED else "Hosts stopping"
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
