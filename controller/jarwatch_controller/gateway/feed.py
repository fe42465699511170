"""Turn the site's MQTT messages into a snapshot of each cabinet. No I/O.

A cabinet is live only while all of these hold:

1. The gateway is connected to the broker.
2. The controller has not announced that it is gone.
3. The controller has published the cabinet's state within `STATE_VALID_S`. A retained state does
   not count, because the broker keeps it for any length of time.
4. That state says `online`.

The state has no readings of single strings and jars. Those come from the edge's frames, through
the sensor checks that the controller also runs, so a faulty measurement is not served.
"""

import logging
import math
from collections.abc import Callable

from pydantic import ValidationError

from jarwatch_controller.gateway.snapshot import DataStatus, Snapshot
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.reading import Reading
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.messages import (
    MAX_FRAME_BYTES,
    MAX_FRAME_PARTS,
    Frame,
    Presence,
    State,
    Status,
)
from jarwatch_schemas.site.model import CabinetSpec, Site
from jarwatch_schemas.topics import CONTROLLER, Leaf, parse_topic, topic
from jarwatch_schemas.validation import explain

log = logging.getLogger(__name__)

STATE_VALID_S = 15.0
"""The controller publishes every cabinet's state each 5 s."""


def subscriptions(site: str) -> list[str]:
    """Every topic that the gateway reads. Its broker account is allowed exactly these."""
    leaves = (Leaf.STATE, Leaf.TELEMETRY)
    return [topic(site, CONTROLLER, Leaf.PRESENCE), *(topic(site, "+", leaf) for leaf in leaves)]


class Feed:
    """Owns the latest messages of each cabinet. Times are seconds since the gateway started."""

    def __init__(self, site: Site) -> None:
        self.specs = {name: site.cabinet(name) for name in site.cabinets}
        self.snapshots = dict.fromkeys(site.cabinets, Snapshot(0.0))
        self.listeners: list[Callable[[str, Snapshot], None]] = []
        """Each is called with every new snapshot, and the name of its cabinet."""
        self._cabinets = {name: _Messages(spec) for name, spec in self.specs.items()}
        self._controller_left = False
        self._quiet = QuietLog(log)

    def hear(self, name: str, payload: bytes, retained: bool, now_s: float) -> None:
        """Take one MQTT message. A bad one is logged and ignored."""
        if (address := parse_topic(name)) is None:
            return
        cabinet = self._cabinets.get(address.cabinet)
        try:
            match address.leaf:
                case Leaf.PRESENCE:
                    self._controller_left = not Presence.model_validate_json(payload).online
                case Leaf.STATE if cabinet and payload:
                    cabinet.take_state(State.model_validate_json(payload), retained, now_s)
                    self._renew(address.cabinet, now_s, connected=True)
                case Leaf.TELEMETRY if cabinet and not retained and _has_frame_size(payload):
                    cabinet.take_frame(Frame.model_validate_json(payload), now_s)
        except ValidationError as error:
            self._quiet.warn("ignoring a message on %s: %s", name, explain(error))
        except Exception:
            self._quiet.warn("software error: could not read a message on %s", name, traceback=True)

    def tick(self, now_s: float, *, connected: bool) -> None:
        """Renew every snapshot, so that it shows new frames and any silence."""
        for name in self._cabinets:
            self._renew(name, now_s, connected=connected)

    def _renew(self, name: str, now_s: float, *, connected: bool) -> None:
        cabinet = self._cabinets[name]
        if not connected:
            status = DataStatus.NO_BROKER
        elif self._controller_left or now_s - cabinet.state_s > STATE_VALID_S:
            status = DataStatus.NO_CONTROLLER
        else:
            status = DataStatus(cabinet.state.status)
        snapshot = self.snapshots[name] = cabinet.snapshot(status, now_s)
        for listener in self.listeners:
            try:
                listener(name, snapshot)
            except Exception:
                self._quiet.warn("%s: software error: could not follow it", name, traceback=True)


class _Messages:
    """One cabinet's latest state and frame, and when they arrived."""

    def __init__(self, spec: CabinetSpec) -> None:
        self.state = State(status=Status.OFFLINE)
        self.state_s = -math.inf
        self._spec = spec
        self._frame: Frame | None = None
        self._frame_s = -math.inf
        self._reading: Reading | None = None

    def take_state(self, state: State, retained: bool, now_s: float) -> None:
        self.state, self.state_s = state, -math.inf if retained else now_s

    def take_frame(self, frame: Frame, now_s: float) -> None:
        before, last = self._reading, self._frame
        if last and last.boot_id == frame.boot_id and frame.seq <= last.seq:
            # It is late or repeated. Or the last `seq` was an error, which must not block for ever.
            if self._frame_is_recent(now_s):
                return
            before = None
        time_s = frame.uptime_s
        if before and (before.boot_id != frame.boot_id or before.time_s > time_s):
            before = None
        faults = frame.outputs.sensor_faults if frame.outputs else None
        self._reading = check_frame(self._spec, frame, time_s, before, faults)
        self._frame, self._frame_s = frame, now_s

    def snapshot(self, status: DataStatus, now_s: float) -> Snapshot:
        frame, state = self._frame, self.state
        # A slow publisher's frame is old, but current if the controller has no newer one.
        is_current = frame and (self._frame_is_recent(now_s) or frame.seq == state.seq)
        if is_current and status is DataStatus.ONLINE:
            return Snapshot(now_s, status, state, frame, self._reading)
        return Snapshot(now_s, status, state)

    def _frame_is_recent(self, now_s: float) -> bool:
        return now_s - self._frame_s <= self._spec.settings.stale_after_s


def _has_frame_size(payload: bytes) -> bool:
    """The controller raises the alarm for a frame that is too large to be parsed quickly."""
    return len(payload) <= MAX_FRAME_BYTES and sum(map(payload.count, b":{[")) <= MAX_FRAME_PARTS
