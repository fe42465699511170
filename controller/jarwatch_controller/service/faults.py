"""Faults of the controller itself. Every cabinet of the site shows them as alarms."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable

from jarwatch_protection.reading import Finding
from jarwatch_runtime.rate_limit import QuietLog

log = logging.getLogger(__name__)

SHOWN_S = 60.0
"""How long a fault stays active after it last occurred."""
_MESSAGES_SHOWN = 3


class RecentFaults:
    """Owns the faults that occur at one moment, such as an exception, until they expire."""

    def __init__(self) -> None:
        self._faults: dict[tuple[str, str], tuple[float, str]] = {}
        self._quiet = QuietLog(log)

    def add(self, code: str, subject: str, message: str, now_s: float) -> None:
        """Replaces any earlier fault with the same alarm code and subject."""
        self._faults[code, subject] = (now_s, message)

    def cabinet_failed(self, name: str, task: str) -> str:
        """Log the present exception and raise an alarm. Returns the alarm's message.

        The alarm is on every cabinet, because the one that failed may be unable to publish it.
        """
        self.log_exception(name, task)
        message = f"Software error: the controller could not {task} for {name}"
        self.add("software_fault", f"cabinet {name}", message, time.monotonic())
        return message

    def log_exception(self, name: str, task: str) -> None:
        """Each task has its own allowance of log lines, so that one error cannot hide another."""
        self._quiet.warn(f"%s: software error: could not {task}", name, traceback=True)

    def active(self, now_s: float) -> list[tuple[str, str]]:
        """The alarm code and the message of each."""
        self._faults = {key: f for key, f in self._faults.items() if now_s - f[0] < SHOWN_S}
        return [(code, message) for (code, _), (_, message) in self._faults.items()]


def as_findings(faults: Iterable[tuple[str, str]]) -> list[Finding]:
    """One finding for each alarm code. Messages are joined, so that no fault hides another."""
    by_code = defaultdict[str, list[str]](list)
    for code, message in faults:
        by_code[code].append(message)
    return [Finding(code, _joined(messages)) for code, messages in by_code.items()]


def _joined(messages: list[str]) -> str:
    more = len(messages) - _MESSAGES_SHOWN
    return "; ".join(messages[:_MESSAGES_SHOWN]) + (f"; and {more} more" if more > 0 else "")
