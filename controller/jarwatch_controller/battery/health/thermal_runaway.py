"""Thermal runaway: heat in a jar that neither the room nor a discharge explains.

The makers' rule is to stop charging at 50 °C, or at 10 °C above the room. Taken literally, it also
stops the recharge after every hard discharge, and whenever the room's cooling restarts. So jars are
compared with the temperature that a healthy jar could have: that of the room, plus earlier heat for
as long as it is fading.
"""

import math
from statistics import median

from jarwatch_controller.battery.health.float_current import FloatCurrent
from jarwatch_protection.reading import Finding, StringReading
from jarwatch_protection.scans import known
from jarwatch_schemas.site.model import CabinetSpec

_PROBE_LAG_S = 900.0
"""A probe on the case goes on rising for up to this long after a discharge."""
_ENOUGH_PEERS = 3


class RunawayDetector:
    """Owns the temperature that a healthy jar of one string could have, and the finding."""

    def __init__(self, spec: CabinetSpec, healthy_c: float | None) -> None:
        self._settings = spec.settings.health
        self._high_times = spec.alarms["float_current_high"].raise_at or 0.0
        self.healthy_c = healthy_c
        """How warm a healthy jar could be now."""
        self._excused_s = 0.0
        self._room_c: float | None = None
        self._hottest_c: float | None = None
        self._finding: Finding | None = None

    def discharged(self, dt_s: float) -> None:
        """Allow for the heat of a discharge, and for the time that it takes to reach the probe."""
        self._excused_s = min(self._excused_s + 2 * dt_s, _PROBE_LAG_S + dt_s)

    def survey(
        self, string: StringReading, ambient_c: float | None, current: FloatCurrent, dt_s: float
    ) -> Finding | None:
        live_c = known(string.jar_c)
        hottest_c = max(live_c) if live_c else None
        if hottest_c is not None:
            room_c = ambient_c
            if room_c is None and len(live_c) >= _ENOUGH_PEERS:
                room_c = median(live_c)
            self._follow(hottest_c, room_c, dt_s)
        self._excused_s = max(0.0, self._excused_s - dt_s)

        # If the probe of a jar in runaway fails, the finding stays.
        was = self._finding
        if not (was and was.jar and string.jar_c[was.jar - 1] is None):
            self._finding = (
                None if hottest_c is None else self._by_probe(string, hottest_c, current)
            )
        if self._finding is None and len(live_c) < len(string.jar_c):
            return self._by_current(string, current)
        return self._finding

    def replace_jar(self, index: int) -> None:
        if self._finding and self._finding.jar == index + 1:
            self._finding = None

    def _follow(self, hottest_c: float, room_c: float | None, dt_s: float) -> None:
        # A probe's value counts only if two readings in a row agree, so that a spike changes
        # nothing.
        was_room_c, self._room_c = self._room_c, room_c
        was_c = hottest_c if self._hottest_c is None else self._hottest_c
        self._hottest_c = hottest_c
        if room_c is None:
            self.healthy_c = None
            return
        if was_room_c is not None:
            room_c = min(room_c, was_room_c)
        if self.healthy_c is None:
            self.healthy_c = hottest_c if self._excused_s else room_c
        elif self._excused_s:
            excused = self._excused_s / max(self._excused_s, dt_s)
            self.healthy_c = max(room_c, self.healthy_c + excused * (hottest_c - was_c))
        else:
            left_c = min(self.healthy_c, max(hottest_c, was_c)) - room_c
            self.healthy_c = room_c + max(left_c, 0.0) * math.exp(-dt_s / self._settings.cooling_s)

    def _by_probe(
        self, string: StringReading, hottest_c: float, current: FloatCurrent
    ) -> Finding | None:
        limit_c = self._settings.runaway_over_ambient_c
        excess_c = 0.0 if self.healthy_c is None else hottest_c - self.healthy_c
        fed = current.climbing and (current.times_norm or 0.0) >= self._high_times
        if hottest_c >= self._settings.runaway_c:
            why = f"at or above the limit of {self._settings.runaway_c:g} °C"
        elif excess_c >= limit_c:
            why = f"{excess_c:.1f} °C more than the room explains"
        elif fed and excess_c >= limit_c / 2:
            why = f"{excess_c:.1f} °C more than the room explains, and the float current is rising"
        else:
            return None
        jar = string.jar_c.index(hottest_c) + 1
        # When jars heat together, the hottest keeps changing. The alarm stays with the first.
        if (was := self._finding) and was.jar and (was_c := string.jar_c[was.jar - 1]):
            jar, hottest_c = (was.jar, was_c) if hottest_c - was_c < 2 else (jar, hottest_c)
        message = f"Jar {jar} of string {string.id} is at {hottest_c:.1f} °C, {why}"
        return Finding("thermal_runaway", message, string.id, jar)

    def _by_current(self, string: StringReading, current: FloatCurrent) -> Finding | None:
        times = current.times_norm or 0.0
        if not current.climbing or times < self._settings.runaway_times_norm:
            return None
        message = (
            f"String {string.id} draws {times:.0f} times its normal float current, and rising. "
            "Not every jar has a working temperature probe"
        )
        return Finding("thermal_runaway", message, string.id)
