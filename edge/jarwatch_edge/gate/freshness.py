"""Whether an order answers a frame that this edge has just sent."""

from collections import deque

from jarwatch_schemas.messages import Answers

ORDER_AGE_S = 5.0
"""How long after a frame an order may still answer it."""
SILENT_AFTER_S = 12.0


class Freshness:
    """Needs no clock agreement: an order is as old as the frame that it names."""

    def __init__(self, boot_id: str) -> None:
        self._boot_id = boot_id
        self._sent = deque[tuple[int, float]](maxlen=512)
        self._newest: dict[str, int] = {}
        self._heard_s: float | None = None

    def sent(self, seq: int, now_s: float) -> None:
        self._sent.append((seq, now_s))

    def admit(self, kind: str, answers: Answers, now_s: float) -> str | None:
        """Note a message, or say why it must be ignored. None undoes a newer one of its kind."""
        if answers.boot_id != self._boot_id:
            return "it answers another boot"
        sent_s = next((at_s for seq, at_s in reversed(self._sent) if seq == answers.seq), None)
        if sent_s is None or now_s - sent_s > ORDER_AGE_S:
            return "it answers an old frame"
        if answers.seq < self._newest.get(kind, 0):
            return "a newer one has been carried out"
        self._newest[kind] = answers.seq
        self._heard_s = now_s
        return None

    def controller_is_silent(self, now_s: float) -> bool:
        return self._heard_s is None or now_s - self._heard_s > SILENT_AFTER_S
