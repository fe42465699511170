"""The one engine that applies delay, hysteresis and latching to every row of the alarm table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from jarwatch_protection.reading import Finding
from jarwatch_schemas.alarms import AlarmRule, Effect
from jarwatch_schemas.messages import Acknowledgement, Alarm, Event

Key = tuple[str, str | None, int | None]


class Change(NamedTuple):
    raised: bool
    alarm: Alarm


@dataclass(slots=True)
class _Tracked:
    seen_s: float
    """When the cause appeared."""
    alarm: Alarm | None = None
    """None while the delay runs."""
    gone_s: float | None = None
    latest: Finding | None = None

    def refreshed(self) -> Alarm | None:
        """The alarm with the latest message. That changes every frame, so it is copied only
        here."""
        if self.alarm and (latest := self.latest):
            changes = {"message": latest.message, "string": latest.string, "jar": latest.jar}
            self.alarm, self.latest = self.alarm.model_copy(update=changes), None
        return self.alarm


class AlarmEngine:
    """Owns the alarms of one cabinet that run on one clock, and their effect on charging."""

    def __init__(self, rules: Mapping[str, AlarmRule], alarms: Iterable[Alarm] = ()) -> None:
        self._rules = rules
        self._tracked: dict[Key, _Tracked] = {
            alarm_key(rules[alarm.code], alarm): _Tracked(0.0, alarm)
            for alarm in alarms
            if alarm.code in rules
        }
        self._settled: list[Finding] | None = None
        """The last findings, if no delay runs. The same ones again would change nothing."""
        self.effect = self._strongest_effect()

    @property
    def is_empty(self) -> bool:
        """There is no alarm, and no delay runs."""
        return not self._tracked

    @property
    def alarms(self) -> list[Alarm]:
        return [alarm for tracked in self._tracked.values() if (alarm := tracked.refreshed())]

    def update(
        self, findings: Iterable[Finding], now_s: float, wall: datetime | None
    ) -> list[Change]:
        """Take all present findings. An alarm with no finding has lost its cause."""
        if (findings := list(findings)) == self._settled:
            return []
        changes: list[Change] = []
        present = set[Key]()
        for finding in sorted(findings, key=lambda f: self._rules[f.code].yields_to is not None):
            rule = self._rules[finding.code]
            tracked = self._tracked.get(key := alarm_key(rule, finding))
            if not rule.holds(finding.value, raised=tracked is not None and _is_active(tracked)):
                continue
            if rule.yields_to and (rule.yields_to, *key[1:]) in present:
                continue
            present.add(key)
            if tracked is None:
                tracked = self._tracked[key] = _Tracked(now_s)
            elif tracked.gone_s is not None and not _is_active(tracked):
                tracked.seen_s = now_s
            tracked.gone_s, tracked.latest = None, finding
            if not _is_active(tracked) and now_s - tracked.seen_s >= rule.delay_s:
                tracked.alarm = _alarm(rule, finding, wall)
                changes.append(Change(True, tracked.alarm))
        if len(present) < len(self._tracked):
            for key in self._tracked.keys() - present:
                changes += self._clear_if_due(key, now_s)
        if changes:
            self.effect = self._strongest_effect()
        waits = len(present) < len(self._tracked) or not all(
            map(_is_active, self._tracked.values())
        )
        self._settled = None if changes or waits else findings
        return changes

    def acknowledge(
        self,
        code: str | None,
        string: str | None,
        jar: int | None,
        by: Acknowledgement | None = None,
    ) -> list[Alarm]:
        """Acknowledge the alarms that match, where None matches all."""
        matched, self._settled = [], None
        for tracked in self._tracked.values():
            if (alarm := tracked.refreshed()) is None:
                continue
            asked = zip((code, string, jar), (alarm.code, alarm.string, alarm.jar), strict=True)
            if all(wanted in (None, part) for wanted, part in asked):
                changes = {"acknowledged": True, "acknowledgement": alarm.acknowledgement or by}
                tracked.alarm = alarm.model_copy(update=changes)
                matched.append(tracked.alarm)
        return matched

    def adopt(self, alarms: Iterable[Alarm], skipped_s: float) -> None:
        """Add alarms that were raised elsewhere. Delays do not count a jump of `skipped_s`."""
        self._settled = None
        for tracked in self._tracked.values():
            tracked.seen_s += skipped_s
            tracked.gone_s = None if tracked.gone_s is None else tracked.gone_s + skipped_s
        for alarm in alarms:
            known = self._tracked.get(key := alarm_key(self._rules[alarm.code], alarm))
            if known is None or known.alarm is None:
                self._tracked[key] = _Tracked(0.0, alarm)
        self.effect = self._strongest_effect()

    def clear_acknowledged(self) -> list[Change]:
        """Clear at once the latched alarms that are acknowledged and whose cause has gone."""
        over = {
            key: alarm
            for key, tracked in self._tracked.items()
            if (alarm := tracked.alarm) and alarm.acknowledged and not alarm.active
        }
        for key in over:
            del self._tracked[key]
        self.effect = self._strongest_effect()
        return [Change(False, alarm) for alarm in over.values()]

    def _clear_if_due(self, key: Key, now_s: float) -> list[Change]:
        tracked, rule = self._tracked[key], self._rules[key[0]]
        if (alarm := tracked.alarm) is None:
            del self._tracked[key]
            return []
        if tracked.gone_s is None:
            tracked.gone_s = now_s
        if now_s - tracked.gone_s < rule.clear_delay_s:
            return []
        if alarm.active:
            alarm = tracked.alarm = alarm.model_copy(update={"active": False})
        if rule.latching and not alarm.acknowledged:
            return []
        del self._tracked[key]
        return [Change(False, alarm)]

    def _strongest_effect(self) -> Effect:
        effects = {self._rules[alarm.code].effect for alarm in self.alarms}
        return next(
            (e for e in (Effect.STOP_CHARGING, Effect.FLOAT_ONLY) if e in effects), Effect.NONE
        )


def alarm_key(rule: AlarmRule, about: Alarm | Event | Finding) -> Key:
    return (rule.code, None, None) if rule.per_cabinet else (rule.code, about.string, about.jar)


def _is_active(tracked: _Tracked) -> bool:
    return tracked.alarm is not None and tracked.alarm.active


def _alarm(rule: AlarmRule, finding: Finding, wall: datetime | None) -> Alarm:
    return Alarm(
        code=rule.code,
        severity=rule.severity,
        message=finding.message,
        advice=rule.advice,
        string=finding.string,
        jar=finding.jar,
        since=wall,
    )
