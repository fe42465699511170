"""Keep one noisy source from crowding out the others, or the log."""

import logging
import math
import time


class TokenBucket:
    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s = per_s
        self._burst = self._tokens = burst
        self._at_s = -math.inf

    def take(self, now_s: float) -> bool:
        self._tokens = min(self._burst, self._tokens + (now_s - self._at_s) * self._per_s)
        self._at_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


def log_allowance() -> TokenBucket:
    """Five lines at once, then one a minute."""
    return TokenBucket(1 / 60, 5)


class QuietLog:
    """Logs the first few of a run of like messages, then one a minute with a count of the rest."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._allowance = log_allowance()
        self._unsaid = 0

    def warn(self, message: str, *arguments: object, traceback: bool = False) -> None:
        if not self._allowance.take(time.monotonic()):
            self._unsaid += 1
            return
        more = f" (and {self._unsaid} more like it)" if self._unsaid else ""
        self._logger.warning(message + more, *arguments, exc_info=traceback)
        self._unsaid = 0
