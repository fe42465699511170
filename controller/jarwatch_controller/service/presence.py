"""The controller's heartbeat on MQTT, which also detects a second controller on the same site."""

import math
from uuid import uuid4

from pydantic import ValidationError

from jarwatch_runtime.mqtt.link import Link, Outgoing
from jarwatch_schemas.messages import Presence
from jarwatch_schemas.topics import CONTROLLER, Leaf, topic

BEAT_EVERY_S = 5.0


class Heartbeat:
    """Owns this controller's random instance id, its will, and when it last heard another id."""

    def __init__(self, site: str) -> None:
        self.topic = topic(site, CONTROLLER, Leaf.PRESENCE)
        self._instance = uuid4().hex[:12]
        self.will = Outgoing(self.topic, self._payload(online=False), retain=True)
        self._due_s = self._duplicate_s = -math.inf

    def beat(self, link: Link, now_s: float) -> None:
        if now_s >= self._due_s:
            self._due_s = now_s + BEAT_EVERY_S
            link.publish(self.topic, self._payload(online=True), retain=True)

    def beat_soon(self) -> None:
        self._due_s = -math.inf

    def hear(self, payload: bytes, now_s: float) -> None:
        """Take a live message from the presence topic."""
        try:
            presence = Presence.model_validate_json(payload)
        except ValidationError:
            return
        if presence.instance == self._instance and presence.online:
            return
        if not self.has_duplicate(now_s) or not presence.online:
            # Tell a new controller about this one, or replace a retained "offline" message.
            self.beat_soon()
        self._duplicate_s = now_s if presence.online else -math.inf

    def has_duplicate(self, now_s: float) -> bool:
        return now_s - self._duplicate_s < 3 * BEAT_EVERY_S

    def _payload(self, *, online: bool) -> bytes:
        return Presence(instance=self._instance, online=online).encode()
