"""The topic tree: `jarwatch/v1/<site>/<cabinet>/<leaf>`."""

from enum import StrEnum
from typing import NamedTuple

ROOT = "jarwatch/v1"

CONTROLLER = "_controller"
"""Replaces the cabinet's name in the controller's own topics. No cabinet can have this name."""


class Leaf(StrEnum):
    TELEMETRY = "telemetry"
    AVAILABILITY = "availability"
    SETPOINT = "setpoint"
    SHUTDOWN = "shutdown"
    STATE = "state"
    EVENT = "event"
    COMMAND = "command"
    REPLY = "reply"
    BACKFILL = "backfill"
    STORED = "stored"
    SWITCH = "switch"
    PRESENCE = "presence"


RETAINED = frozenset({Leaf.AVAILABILITY, Leaf.STATE, Leaf.PRESENCE})


class Address(NamedTuple):
    site: str
    cabinet: str
    leaf: str
    command: str
    """Whatever follows the leaf; empty on every topic but a command's."""


def topic(site: str, cabinet: str, leaf: Leaf, command: str = "") -> str:
    """Build a topic. With `+` or `#` for a part, the result is a subscription filter."""
    path = f"{ROOT}/{site}/{cabinet}/{leaf}"
    return f"{path}/{command}" if command else path


def parse_topic(text: str) -> Address | None:
    parts = text.split("/", 5)
    if len(parts) < 5 or not text.startswith(ROOT + "/"):
        return None
    return Address(parts[2], parts[3], parts[4], parts[5] if len(parts) == 6 else "")
