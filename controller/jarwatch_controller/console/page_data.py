"""The JSON for the fleet page and the cabinet page. It is calculated only on request."""

import logging
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from pydantic_core import to_json

from jarwatch_controller.battery.health import HealthReport, JarHealth, Verdict
from jarwatch_controller.console.forms import offered
from jarwatch_controller.console.summary import (
    LEVELS,
    Summary,
    headline,
    jar_alarms,
    most_severe_first,
    summarize,
    title,
)
from jarwatch_controller.report.formatting import jar_digits
from jarwatch_controller.view import CabinetView
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.messages import Alarm, State, Status

log = logging.getLogger(__name__)

_FLEET_FRESH_S = 0.5
_HEALTH_FRESH_S = 2.0
_ALARMS_SHOWN = 300
_VERDICTS = {
    Verdict.REPLACE: ("critical", "Replace"),
    Verdict.WATCH: ("warning", "Watch"),
    Verdict.GOOD: ("ok", "Good"),
    Verdict.UNKNOWN: ("ok", "Normal"),
}

Json = dict[str, Any]


def encode(value: object) -> bytes:
    return to_json(value, inf_nan_mode="null")


class _Tile(NamedTuple):
    state: State
    summary: Summary
    json: bytes


class PageData:
    """Owns the caches. However many pages are open, the fleet is built at most twice a second."""

    def __init__(self, cabinets: Mapping[str, CabinetView]) -> None:
        self.heard_s: dict[str, float] = {}
        """When each cabinet's latest live frame came, on the monotonic clock."""
        self._cabinets = cabinets
        self._tiles: dict[str, _Tile] = {}
        self._fleet = self._alarms = (-math.inf, b"")
        self._quiet = QuietLog(log)
        self._health: dict[str, tuple[float, HealthReport | None]] = {}

    def fleet(self, now_s: float) -> bytes:
        if now_s - self._fleet[0] >= _FLEET_FRESH_S:
            self._fleet = (now_s, self._build_fleet(now_s))
        return self._fleet[1]

    def alarms(self, now_s: float) -> bytes:
        if now_s - self._alarms[0] >= _FLEET_FRESH_S:
            self._alarms = (now_s, self._build_alarms())
        return self._alarms[1]

    def forget(self) -> None:
        """The site file has changed, so what is cached may be of other strings."""
        self._tiles.clear()
        self._health.clear()
        self._fleet = self._alarms = (-math.inf, b"")

    def cabinet(self, cabinet: CabinetView, now_s: float) -> Json:
        health = self.health(cabinet, now_s)
        settings, profile = cabinet.spec.settings, cabinet.spec.profile
        frame, reading = (cabinet.frame, cabinet.reading) if _is_live(cabinet) else (None, None)
        return self._card(cabinet, now_s, health) | {
            "battery": profile.description or f"{profile.nominal_v} V, {profile.capacity_ah:g} Ah",
            "charge_mode": settings.charge_mode,
            "shutdown_lead_s": settings.shutdown_lead_s,
            "outputs": frame.outputs if frame else None,
            "ambient_c": reading.ambient_c if reading else None,
            "commands": offered(cabinet.spec),
            "advice": health.advice if health else [],
        }

    def health(self, cabinet: CabinetView, now_s: float) -> HealthReport | None:
        known = self._health.get(cabinet.name)
        if known is None or now_s - known[0] >= _HEALTH_FRESH_S:
            known = self._health[cabinet.name] = (now_s, cabinet.health_report())
        return known[1]

    def _build_fleet(self, now_s: float) -> bytes:
        tiles = {name: self._tile(cabinet) for name, cabinet in self._cabinets.items()}
        ranked = sorted(tiles, key=lambda name: tiles[name].summary.rank)
        levels = Counter(tile.summary.level for tile in tiles.values())
        live = [tile.state for tile in tiles.values() if tile.state.status is Status.ONLINE]
        cards = {}
        for name in ranked[: _featured(len(ranked))]:
            try:
                cards[name] = self._card(self._cabinets[name], now_s)
            except Exception:  # It gets a tile in place of a card, and the page still works.
                self._quiet.warn("%s: software error: could not draw it", name, traceback=True)
        head = {
            "levels": {level: levels[level] for level in LEVELS},
            "on_battery": sum(state.power == "battery" for state in live),
            "featured": list(cards.values()),
        }
        others = b",".join(tiles[name].json for name in ranked if name not in cards)
        return encode(head)[:-1] + b',"others":[' + others + b"]}"

    def _build_alarms(self) -> bytes:
        """The most severe alarms of the site. The others are only counted."""
        raised = [(name, alarm) for name, c in self._cabinets.items() for alarm in c.state.alarms]
        raised.sort(key=lambda pair: most_severe_first(pair[1]))
        return encode(
            {
                "alarms": [_alarm(a) | {"cabinet": name} for name, a in raised[:_ALARMS_SHOWN]],
                "total": len(raised),
                "unacknowledged": sum(not alarm.acknowledged for _, alarm in raised),
            }
        )

    def _tile(self, cabinet: CabinetView) -> _Tile:
        """A cabinet's tile. It is cached until the cabinet publishes its next state."""
        tile, state = self._tiles.get(cabinet.name), cabinet.state
        if tile is None or tile.state is not state:
            summary = summarize(cabinet.name, state)
            readings = {
                "power": state.power,
                "soc_pct": state.soc_pct,
                "runtime_s": state.runtime_s,
            }
            shown = _heading(cabinet, summary) | {"state": readings}
            tile = self._tiles[cabinet.name] = _Tile(state, summary, encode(shown))
        return tile

    def _card(self, cabinet: CabinetView, now_s: float, health: HealthReport | None = None) -> Json:
        state, heard_s = cabinet.snapshot(), self.heard_s.get(cabinet.name)
        summary = summarize(cabinet.name, state)
        return _heading(cabinet, summary) | {
            "state": state.model_dump(exclude={"alarms"}),
            "age_s": None if heard_s is None else round(now_s - heard_s, 1),
            "cells": cabinet.spec.profile.cells,
            "jars_measured": _jars_measured(cabinet),
            "alarms": [_alarm(alarm) for alarm in summary.alarms],
            "strings": _strings(cabinet, summary, health),
        }


def _featured(cabinets: int) -> int:
    """How many of the worst cabinets get a card. A large fleet needs the room for tiles."""
    return cabinets if cabinets <= 12 else 6 if cabinets <= 48 else 3


def _heading(cabinet: CabinetView, summary: Summary) -> Json:
    return {
        "name": cabinet.name,
        "description": cabinet.spec.settings.description,
        "level": summary.level,
        "activity": summary.activity,
        "headline": headline(summary, cabinet.spec),
    }


def _alarm(alarm: Alarm) -> Json:
    return alarm.model_dump() | {"title": title(alarm.code)}


def _jars_measured(cabinet: CabinetView) -> bool:
    return cabinet.reading is None or cabinet.reading.jars_measured


def _is_live(cabinet: CabinetView) -> bool:
    return cabinet.status is Status.ONLINE


def _strings(cabinet: CabinetView, summary: Summary, health: HealthReport | None) -> list[Json]:
    """Without live frames the readings are null, because old ones would look current."""
    reading = cabinet.reading if _is_live(cabinet) else None
    read = {string.id: string for string in reading.strings} if reading else {}
    judged = {(jar.string, jar.jar): jar for jar in health.jars} if health else {}
    alarms = jar_alarms(summary)
    strings = []
    no_voltage = ("silent", "No reading") if _jars_measured(cabinet) else ("ok", "Not measured")
    for name, count in cabinet.spec.settings.strings.items():
        string, unread = read.get(name), [None] * count
        jar_v, jar_c = (string.jar_v, string.jar_c) if string else (unread, unread)
        places = [(name, jar) for jar in range(1, count + 1)]
        cells = cabinet.spec.profile_of(name).cells
        strings.append(
            {
                "id": name,
                "cells": cells,
                "voltage_v": string and string.voltage_v,
                "current_a": string and string.current_a,
                "jar_v": jar_v,
                "digits": jar_digits(cells),
                "jar_c": jar_c,
                "jar_status": [
                    _jar_status(voltage_v, alarms.get(place), judged.get(place)) or no_voltage
                    for place, voltage_v in zip(places, jar_v, strict=True)
                ],
                "jar_health": [judged.get(place) for place in places] if health else None,
            }
        )
    return strings


def _jar_status(
    voltage_v: float | None, alarm: Alarm | None, health: JarHealth | None
) -> tuple[str, str] | None:
    """A jar's level, which gives its colour, and its short label. None without a voltage."""
    if alarm:
        return alarm.severity, title(alarm.code)
    if voltage_v is None:
        return None
    return _VERDICTS[health.verdict if health else Verdict.UNKNOWN]
