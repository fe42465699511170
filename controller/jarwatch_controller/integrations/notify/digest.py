"""Choose the events that people are notified of, and combine them into one message. No I/O.

A notice is one such event. A notification is one message, which holds all the waiting notices.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from jarwatch_schemas.messages import Alarm, Event, EventKind, Severity
from jarwatch_schemas.sanitize import one_line

MAX_NOTICES = 10_000
_NAMES_SHOWN = 8
_LINES_A_TOPIC = 5
_TOPICS_SHOWN = 12


class Notice(NamedTuple):
    cabinet: str
    code: str
    text: str
    severity: Severity
    """Decides which destinations get it. A cleared alarm keeps the severity that it had."""
    time: datetime
    over: bool = False
    advice: str = ""
    place: tuple[str | None, int | None] = (None, None)
    times: int = 1
    """How often it was raised while it waited."""

    @property
    def subject(self) -> tuple[object, ...]:
        """A later notice on the same subject replaces an earlier one."""
        return (self.cabinet, self.code, self.place)

    @property
    def urgency(self) -> int:
        return -1 if self.over else self.severity.rank


class Notification(NamedTuple):
    title: str
    body: str
    severity: Severity | None
    """None if it only reports problems that have ended."""


def notice_of(cabinet: str, event: Event) -> Notice | None:
    """None for routine events, and for a change of power, which `on_battery` reports."""
    place = (event.string, event.jar)
    notice = Notice(cabinet, event.code, event.message, event.severity, event.time, place=place)
    match event.kind:
        case EventKind.ALARM_RAISED:
            return notice._replace(advice=str(event.detail.get("advice", "")))
        case EventKind.ALARM_CLEARED:
            severity = Severity(str(event.detail["severity"]))
            return notice._replace(severity=severity, over=True, times=0)
        case EventKind.ORDER:
            over = event.severity is Severity.INFO
            return notice._replace(severity=Severity.CRITICAL, over=over)
        case EventKind.SHUTDOWN_STAGE:
            code, over = f"stage_{event.detail['stage']}", event.code == "wake"
            return notice._replace(code=code, severity=Severity.WARNING, over=over)
        case EventKind.TEST if event.code in ("passed", "aborted"):
            return notice._replace(code=f"test_{event.code}")
        case EventKind.COMMAND if event.severity is not Severity.INFO:
            return notice._replace(code="command_dropped")
        case EventKind.DISCHARGE:
            return notice._replace(code="discharge_ended")
    return None


def notice_of_alarm(cabinet: str, alarm: Alarm, now: datetime) -> Notice:
    place, time = (alarm.string, alarm.jar), alarm.since or now
    return Notice(
        cabinet, alarm.code, alarm.message, alarm.severity, time, advice=alarm.advice, place=place
    )


class PendingNotices:
    """The notices that wait for one destination, at most one for each subject."""

    def __init__(self, size: int = MAX_NOTICES) -> None:
        self.dropped = 0
        self._size = size
        self._notices: dict[tuple[object, ...], Notice] = {}

    def __len__(self) -> int:
        return len(self._notices)

    @property
    def critical(self) -> bool:
        return any(n.urgency == Severity.CRITICAL.rank for n in self._notices.values())

    def add(self, notice: Notice) -> None:
        """When full, a critical notice replaces the oldest one, and any other is dropped."""
        if earlier := self._notices.pop(notice.subject, None):
            notice = notice._replace(times=earlier.times + notice.times)
        elif len(self._notices) >= self._size:
            self.dropped += 1
            if notice.urgency < Severity.CRITICAL.rank:
                return
            del self._notices[next(iter(self._notices))]
        self._notices[notice.subject] = notice

    def peek(self) -> list[Notice]:
        return list(self._notices.values())

    def remove(self, sent: Iterable[Notice]) -> None:
        """A notice that was replaced after `peek` has not been sent, so it stays."""
        for notice in sent:
            waiting = self._notices.get(notice.subject)
            if waiting is notice:
                del self._notices[notice.subject]
            elif waiting:
                self._notices[notice.subject] = waiting._replace(times=waiting.times - notice.times)


def compose(site: str, notices: Sequence[Notice], dropped: int = 0) -> Notification:
    """One paragraph for each code, the most severe first, however many cabinets share it.

    The title holds only names and codes, because some services do not escape it.
    """
    by_topic = defaultdict[tuple[str, bool], list[Notice]](list)
    for notice in sorted(notices, key=lambda notice: -notice.urgency):
        by_topic[notice.code, notice.over].append(notice)
    topics = list(by_topic.values())
    paragraphs = [_paragraph(topic) for topic in topics[:_TOPICS_SHOWN]]
    if rest := topics[_TOPICS_SHOWN:]:
        paragraphs.append("Also: " + ", ".join(_heading(topic[0]) for topic in rest))
    if dropped:
        paragraphs.append(
            f"{dropped} more notifications were dropped, because too many were waiting."
        )

    first, cabinets = topics[0][0], {notice.cabinet for notice in topics[0]}
    where = first.cabinet if len(cabinets) == 1 else f"{len(cabinets)} cabinets"
    more = f", and {len(topics) - 1} more" if len(topics) > 1 else ""
    title = f"{site}: {_heading(first)} on {where}{more}"
    return Notification(title, "\n\n".join(paragraphs), None if first.over else first.severity)


def _heading(notice: Notice) -> str:
    return f"{notice.code} ({'resolved' if notice.over else notice.severity})"


def _paragraph(notices: list[Notice]) -> str:
    by_text = defaultdict[str, list[str]](list)
    for notice in notices:
        again = f" (raised {notice.times} times)" if notice.times > 1 else ""
        by_text[one_line(notice.text) + again].append(notice.cabinet)
    alike = list(by_text.items())
    lines = [f"{_heading(notices[0])} at {min(n.time for n in notices):%Y-%m-%d %H:%M:%S %Z}"]
    lines += [f"{_some(cabinets)}: {text}" for text, cabinets in alike[:_LINES_A_TOPIC]]
    if rest := [cabinet for _, cabinets in alike[_LINES_A_TOPIC:] for cabinet in cabinets]:
        lines.append(f"{len(rest)} more of this kind on {_some(rest)}")
    return "\n".join([*lines, notices[0].advice]).strip()


def _some(cabinets: Iterable[str]) -> str:
    names = list(dict.fromkeys(cabinets))
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
