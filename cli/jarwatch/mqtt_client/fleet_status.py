"""Collect a site's cabinet states from the broker, and find out whether they are current."""

import time
from typing import Any

from pydantic import ValidationError

from jarwatch.mqtt_client.connection import exchange, login_as
from jarwatch_schemas.messages import Presence, State
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import CONTROLLER, Leaf, topic

_RETAINED_ARRIVE_S = 0.5


class FleetStatus:
    """Owns the latest state of each cabinet, and whether the controller is running (`live`).

    Only a message that is not retained proves that the controller runs. A retained "online" can be
    out of date: the broker sends no will for a controller that hangs, or that died while the broker
    was down. A running controller repeats every state within seconds. That also covers a broker
    that delivers only some of its retained messages.
    """

    def __init__(self, site: Site) -> None:
        self.site = site.site
        self.live = False
        self.states: dict[str, State | None] = dict.fromkeys(site.cabinets)
        self._cabinets = {topic(site.site, name, Leaf.STATE): name for name in site.cabinets}
        self._offline = False
        self._last_message_s = time.monotonic()

    def on_message(self, name: str, payload: bytes, retained: bool) -> None:
        self._last_message_s = time.monotonic()
        try:
            if cabinet := self._cabinets.get(name):
                self.states[cabinet] = State.model_validate_json(payload)
            elif name.endswith(Leaf.PRESENCE):
                self._offline = not Presence.model_validate_json(payload).online
        except ValidationError:
            return
        self.live = not self._offline and (self.live or not retained)

    def is_complete(self) -> bool:
        if self._offline:
            return time.monotonic() - self._last_message_s > _RETAINED_ARRIVE_S
        return self.live and None not in self.states.values()

    def as_json(self) -> dict[str, Any]:
        """With no controller, states go under `last_known`, so no script takes them as current."""
        states = {n: state and state.model_dump(mode="json") for n, state in self.states.items()}
        if self.live:
            return {"site": self.site, "controller": "online", "cabinets": states}
        unknown = dict.fromkeys(states)
        return {
            "site": self.site,
            "controller": "offline",
            "cabinets": unknown,
            "last_known": states,
        }


async def gather_fleet(site: Site, *, timeout_s: float, username: str | None) -> FleetStatus:
    fleet = FleetStatus(site)
    topics = [topic(site.site, CONTROLLER, Leaf.PRESENCE), topic(site.site, "+", Leaf.STATE)]
    login = login_as(username)
    await exchange(
        site, topics, fleet.on_message, fleet.is_complete, timeout_s=timeout_s, login=login
    )
    return fleet
