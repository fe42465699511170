"""Rate limits: a token bucket, and a logger that limits repeated messages."""

import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Hashable

from jarwatch_schemas.sanitize import one_line

LINES_AT_ONCE = 5


class TokenBucket:
    """Allows `burst` actions at once, and `per_s` a second after that."""

    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s = per_s
        self._burst = self._tokens = burst
        self._at_s = -math.inf

    def take(self, now_s: float, cost: float = 1) -> bool:
        self._tokens = min(self._burst, self._tokens + (now_s - self._at_s) * self._per_s)
        self._at_s = now_s
        if self._tokens < cost:
            return False
        self._tokens -= cost
        return True


def log_allowance(at_once: int = LINES_AT_ONCE) -> TokenBucket:
    """A few lines at once, then one a minute."""
    return TokenBucket(1 / 60, at_once)


class QuietLog:
    """Logs the first few of a run of similar messages, then one a minute with a count of the rest.

    Each subject has its own allowance, so that a flood of one never hides another.
    """

    def __init__(self, logger: logging.Logger, at_once: int = LINES_AT_ONCE) -> None:
        self._logger = logger
        self._allowances = defaultdict[Hashable, TokenBucket](lambda: log_allowance(at_once))
        self._suppressed = Counter[Hashable]()

    def warn(self, message: str, *arguments: object, traceback: bool = False) -> None:
        """`message` is the subject, so whatever varies belongs in `arguments`."""
        if (more := self.admit(message, time.monotonic())) is not None:
            shown = (one_line(each) if isinstance(each, str) else each for each in arguments)
            self._logger.warning(message + more, *shown, exc_info=traceback)

    def admit(self, subject: Hashable, now_s: float) -> str | None:
        """What to append to a line on `subject`, or None if the line must be left out."""
        if not self._allowances[subject].take(now_s):
            self._suppressed[subject] += 1
            return None
        suppressed = self._suppressed.pop(subject, 0)
        return f" (and {suppressed} more like it)" if suppressed else ""
