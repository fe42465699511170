"""Whether the broker refuses what is published, usually because of its access control list (ACL).

MQTT 5 gives a reason code with each acknowledgement. MQTT 3.1.1 acknowledges a refused message
like any other. There the only sign is that a message does not come back to its own publisher,
on a topic that the publisher also subscribes to: the *echo topic*.
"""

import logging

from jarwatch_runtime.rate_limit import log_allowance

log = logging.getLogger(__name__)

REMEMBER_S = 60.0
"""How long a refusal counts, if nothing more is published on its topic."""
MISSING_ECHOES = 3
"""This many in a row mean a refusal. Fewer may only be late, or lost to a full queue."""
TOO_LARGE = "Packet too large"

_ADVICE = {
    TOO_LARGE: "Raise the broker's limit on the size of a packet",
    "Quota exceeded": "Check the broker's quota for this account",
}
"""By the name of MQTT 5's reason code."""
_ACL_ADVICE = "Check that the broker's ACL lets this account use that topic"


class Refusals:
    """Owns the topics that the broker has lately refused, and the log lines about them.

    A refusal ends when the broker accepts a topic that it had refused. Its rules have then
    changed, so every refusal is forgotten. One that still holds returns with the next attempt.
    """

    def __init__(self) -> None:
        self._refused_s: dict[str, float] = {}
        """When each topic was last refused, oldest first."""
        self._latest = ""
        self._missing_echoes = 0
        self._log_refusal, self._log_recovery = log_allowance(), log_allowance()

    def current(self, now_s: float) -> str | None:
        """The latest refusal as a sentence, or None if none counts any longer."""
        self._forget_old(now_s)
        return self._latest if self._refused_s else None

    def refused(self, topic: str, reason: str, now_s: float) -> None:
        self._forget_old(now_s)
        self._refused_s.pop(topic, None)
        self._refused_s[topic] = now_s
        advice = _ADVICE.get(reason.partition(":")[0], _ACL_ADVICE)
        self._latest = f"The MQTT broker refused a message on {topic} ({reason}). {advice}"
        if self._log_refusal.take(now_s):
            log.error("%s", self._latest)

    def accepted(self, topic: str, now_s: float) -> bool:
        """Note that a message was accepted, and return whether that ends the refusals."""
        if topic not in self._refused_s:
            return False
        self._refused_s.clear()
        if self._log_recovery.take(now_s):
            log.info("The MQTT broker accepts messages on %s again", topic)
        return True

    def expect_echo(self, topic: str, now_s: float) -> None:
        """Note that an MQTT 3.1.1 broker has acknowledged a message on the echo topic."""
        self._missing_echoes += 1
        if self._missing_echoes >= MISSING_ECHOES:
            self.refused(topic, "it did not come back to this subscriber", now_s)

    def echoed(self, topic: str, now_s: float) -> bool:
        """As `accepted`, for a message that came back on the echo topic."""
        self._missing_echoes = 0
        return self.accepted(topic, now_s)

    def _forget_old(self, now_s: float) -> None:
        refused_s = self._refused_s
        while refused_s and now_s - refused_s[oldest := next(iter(refused_s))] > REMEMBER_S:
            del refused_s[oldest]
