"""Replay a log through emulated chips, the edge agent, a broker and the controller."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from uuid import uuid4

from jarwatch.analysis.recording import Recording
from jarwatch.analysis.replay_board import ReplayBoard, wiring_for
from jarwatch.errors import BadInputError, CommandError
from jarwatch.loopback import Lockstep, running
from jarwatch_controller.service.controller import Controller
from jarwatch_controller.service.presence import Heartbeat
from jarwatch_edge.agent import EdgeAgent
from jarwatch_runtime.mqtt.link import Lane, Link
from jarwatch_schemas.messages import Event, Frame, Severity
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.broker import Mqtt
from jarwatch_schemas.site.model import ChargeMode, Site
from jarwatch_schemas.topics import Leaf, topic

_MOST_UNANSWERED = 3
_IGNORED_ALARMS = {"charger_not_following", "disconnect_failed", "stale", "offline"}
"""Alarms that the replay itself causes: a log ignores orders, and the edge stops at the end."""
_RELAY_MESSAGES = {
    ("shutdown", True): "The shutdown signal is on",
    ("shutdown", False): "The shutdown signal is off",
    ("disconnect", True): "The contactor opens",
    ("disconnect", False): "The contactor closes",
}


class Decision(NamedTuple):
    """A controller event or a relay change, with the log's time and readings at that moment."""

    elapsed_s: float
    kind: str
    code: str
    message: str
    severity: Severity
    string: str | None
    jar: int | None
    lowest_jar_v: float | None
    delivered_ah: float
    """The charge that the log shows as delivered since the battery was last charging."""


@dataclass
class Replay:
    """The result of a replay."""

    recording: Recording
    decisions: list[Decision] = field(default_factory=list)
    frames: int = 0
    """How many frames reached the controller."""

    def count(self, code: str) -> int:
        return sum(each.kind == "relay" and each.code == code for each in self.decisions)

    def as_json(self) -> dict[str, Any]:
        return {
            **self.recording.summary(),
            "frames": self.frames,
            "disconnects": self.count("disconnect_on"),
            "events": [each._asdict() for each in self.decisions],
        }


class _DecisionRecorder:
    """Records each event and relay change as a `Decision`. Owns the count of delivered Ah."""

    def __init__(self, replay: Replay, on_decision: Callable[[Decision], None]) -> None:
        self._replay = replay
        self._on_decision = on_decision
        self._charging_a = 0.01 * replay.recording.spec.capacity_ah
        self._elapsed_s = self._current_a = self._delivered_ah = 0.0
        self._lowest_v: float | None = None
        self._relays = {"shutdown": False, "disconnect": False}

    def advance(self, logged: Frame) -> None:
        current_a = sum(string.current_a or 0.0 for string in logged.strings)
        drawn_a = max(-self._current_a, 0.0) if self._current_a < -self._charging_a / 4 else 0.0
        self._delivered_ah += drawn_a * (logged.uptime_s - self._elapsed_s) / HOUR_S
        if current_a > self._charging_a:
            self._delivered_ah = 0.0
        self._elapsed_s, self._current_a = logged.uptime_s, current_a
        jar_v = [v for string in logged.strings for v in string.jar_v if v is not None]
        self._lowest_v = min(jar_v, default=None)

    def event(self, _cabinet: str, event: Event) -> None:
        if event.code not in _IGNORED_ALARMS | self._replay.recording.unfounded_alarms:
            self._add(
                event.kind, event.code, event.message, event.severity, event.string, event.jar
            )

    def relays(self, board: ReplayBoard) -> None:
        for relay, was_on in self._relays.items():
            if (is_on := getattr(board.terminals, relay)) != was_on:
                self._relays[relay] = is_on
                code = f"{relay}_{'on' if is_on else 'off'}"
                self._add("relay", code, _RELAY_MESSAGES[relay, is_on], Severity.INFO, None, None)

    def _add(
        self,
        kind: str,
        code: str,
        message: str,
        severity: Severity,
        string: str | None,
        jar: int | None,
    ) -> None:
        readings = self._lowest_v, round(self._delivered_ah, 4)
        decision = Decision(self._elapsed_s, kind, code, message, severity, string, jar, *readings)
        self._replay.decisions.append(decision)
        self._on_decision(decision)


async def replay_recording(
    recording: Recording,
    broker: Mqtt,
    on_decision: Callable[[Decision], None],
    progress: Callable[[float], None],
) -> Replay:
    result = Replay(recording)
    recorder, log, name = _DecisionRecorder(result, on_decision), recording.log, recording.spec.name
    with TemporaryDirectory(prefix="jarwatch-replay-") as folder:
        site = _site(recording, broker, Path(folder))
        board, controller = ReplayBoard(site.cabinet(name)), Controller(site)
        agent = EdgeAgent(site, name, board)
        lockstep = Lockstep(controller, [agent], recorder.event)
        try:
            async with lockstep.connected():
                for logged in log.frames():
                    board.set_inputs(logged)
                    recorder.advance(logged)
                    await lockstep.step(agent, logged.uptime_s, logged.time)
                    recorder.relays(board)
                    result.frames = controller.frames
                    if logged.seq + 1 - result.frames > _MOST_UNANSWERED:
                        raise CommandError(
                            "the broker has stopped delivering frames; check that it is running"
                        )
                    progress(logged.seq / len(log))
        finally:
            await _clear_retained(site, name)
    return result


def _site(recording: Recording, broker: Mqtt, data_dir: Path) -> Site:
    """A site with a random name, so that no order can reach a real cabinet on the same broker."""
    spec = recording.spec
    try:
        hardware = wiring_for(recording.log, spec.profile)
    except ValueError as error:
        raise BadInputError(f"too many jars to replay: {error}; choose one --string") from None
    settings = spec.settings.model_dump(exclude_defaults=True)
    return Site.model_validate(
        {
            "site": f"replay-{uuid4().hex[:6]}",
            "data_dir": data_dir,
            "mqtt": broker,
            "alarms": recording.tuning,
            "batteries": {spec.settings.battery: spec.profile},
            "cabinets": {
                spec.name: settings | {"charge_mode": ChargeMode.FOUR_STATE, "hardware": hardware}
            },
        }
    )


async def _clear_retained(site: Site, cabinet: str) -> None:
    """Delete the replay's retained messages, because the broker may keep running."""
    retained = [topic(site.site, cabinet, leaf) for leaf in (Leaf.STATE, Leaf.AVAILABILITY)]
    link = Link(site.mqtt, f"{site.site}-replay")
    for name in [*retained, Heartbeat(site.site).topic]:
        link.publish(name, b"", retain=True, lane=Lane.KEPT)
    with suppress(TimeoutError):
        async with asyncio.timeout(2), running(link.run()):
            await link.connected.wait()  # A link sends what it has kept before it stops.
