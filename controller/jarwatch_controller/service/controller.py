"""The controller of one site: it connects the broker, the cabinets and the integrations."""

import asyncio
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial

from pydantic import JsonValue, ValidationError

from jarwatch_controller.cabinet.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Publication, StepResult
from jarwatch_controller.clock import now
from jarwatch_controller.commands.handler import Sender, add_command_event
from jarwatch_controller.commands.router import CommandRouter
from jarwatch_controller.integrations.base import ControllerStats, Integration
from jarwatch_controller.service.cabinets import Cabinets
from jarwatch_controller.service.faults import RecentFaults, as_findings
from jarwatch_controller.service.integration_runner import IntegrationRunner
from jarwatch_controller.service.journal import Journal
from jarwatch_controller.service.missed_frames import MissedFrames
from jarwatch_controller.service.presence import Heartbeat
from jarwatch_controller.service.scheduler import Payload, Scheduler, Step
from jarwatch_controller.service.store import Store, state_path
from jarwatch_controller.time_slices import paced
from jarwatch_protection.reading import Finding
from jarwatch_runtime.mqtt.link import Lane, Link
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.commands import Reply, ReplyCode
from jarwatch_schemas.messages import (
    MAX_FRAME_BYTES,
    MAX_FRAME_PARTS,
    OFFLINE,
    Event,
    EventKind,
    Frame,
    State,
    Status,
)
from jarwatch_schemas.site.model import CabinetSpec, Site
from jarwatch_schemas.topics import Leaf, parse_topic, topic
from jarwatch_schemas.validation import explain

log = logging.getLogger(__name__)

TICK_S = 0.5
"""How often a cabinet gets a tick, in which it checks whether its frames have stopped."""
_GATHER_FROM_CABINETS, _GATHER_FRAMES, _LONGEST_GATHER_S = 150, 10, 0.02
"""From this many cabinets, frames are read about this many at a time, which saves CPU."""
STALLED_AFTER_S = 10.0


class Controller:
    """Owns a site's cabinets, its connection to the broker, its saved state and its integrations.

    It passes frames, ticks and commands to each cabinet, and publishes the results. Every call into
    a cabinet is guarded: an exception is logged and raises an alarm, and the other cabinets go on.
    Integrations see this class only as a `ControllerApi`.
    """

    def __init__(self, site: Site) -> None:
        self.site = site
        self.frames = 0
        self.ticked_s: float | None = None
        """When the last round of ticks ended, on the monotonic clock."""
        self._scheduler = Scheduler(
            self._take, partial(self._refuse_frame, reason="too many frames are waiting")
        )
        self._store = Store(state_path(site), settle=self._scheduler.finish)
        self._cabinets = Cabinets(site, self._store)
        self.cabinets = self._cabinets.running
        self.handlers = self._cabinets.handlers
        self.views = self._cabinets.views
        self.journal = Journal(self._store, self._announce)
        self._telemetry = {topic(site.site, name, Leaf.TELEMETRY): name for name in site.cabinets}
        self._heartbeat = Heartbeat(site.site)
        self._faults = RecentFaults()
        self._missed = MissedFrames(self._cabinets, self._faults, self._deliver)
        self._router = CommandRouter(
            self.cabinets,
            self.handlers,
            self._scheduler,
            self._store,
            saved=self.journal.saved,
            now=now,
            deliver=self._deliver,
            reply=self._reply,
            on_failure=partial(self._faults.cabinet_failed, task="carry out a command"),
        )
        self._failing_ticks = set[str]()
        """The cabinets whose latest tick raised an exception."""
        self._dropped = (0, 0)
        self._quiet = QuietLog(log)
        self.link = Link(
            site.mqtt,
            f"{site.site}-controller",
            subscriptions=[
                topic(site.site, "+", Leaf.TELEMETRY),
                topic(site.site, "+", Leaf.AVAILABILITY),
                self._heartbeat.topic,
            ],
            commands=[topic(site.site, "+", Leaf.COMMAND, "#")],
            on_message=self._on_message,
            on_connect=self._on_connect,
            will=self._heartbeat.will,
            echo_topic=self._heartbeat.topic,
            gather_s=_gather_s(len(site.cabinets)),
            is_busy=self._scheduler.is_busy,
        )
        self._runner = IntegrationRunner(self._faults, self.link.subscribe)

    @property
    def integrations(self) -> list[Integration]:
        """Add to this list before `run`. After that, use `start_integration`."""
        return self._runner.integrations

    outlets = integrations
    """Its name in release 1, where a program added a `Console` to it."""

    async def run(self) -> None:
        """Serve until cancelled, then save every cabinet's state and stop the integrations."""
        await self._runner.start(*self.integrations)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._store.run())
                tasks.create_task(self.journal.run())
                tasks.create_task(self.link.run())
                tasks.create_task(self._scheduler.run())
                try:
                    await self._tick_for_ever()
                finally:
                    self._router.cancel_pending()
                    for cabinet in self.cabinets.values():
                        self._close(cabinet)
                    self.journal.announce(self.journal.last)
                    self._runner.cancel_all()
        finally:
            await self._runner.stop_all()

    def start_cabinet(self, spec: CabinetSpec) -> str | None:
        """Add a cabinet, or give one new settings. If that fails, it returns a message."""
        self._scheduler.finish(spec.name)
        try:
            self._cabinets.start(spec)
        except Exception:
            return self._faults.cabinet_failed(spec.name, "use the new settings")
        self._telemetry[topic(spec.site, spec.name, Leaf.TELEMETRY)] = spec.name
        return None

    def remove_cabinet(self, name: str, *, source: str) -> None:
        self._scheduler.drain(name)
        self.record_action(name, "reload", "The cabinet was removed", source=source)
        self._close(self.cabinets[name])
        self._cabinets.stop(name)
        del self._telemetry[topic(self.site.site, name, Leaf.TELEMETRY)]

    def use_site(self, site: Site) -> None:
        """Tell the integrations of a new site file, whose cabinets are already running."""
        self.site = site
        self._cabinets.log_absent(site)
        self._runner.call_all(lambda each: each.on_site())

    async def start_integration(self, integration: Integration) -> None:
        """Start one while the controller runs. If this raises, nothing else is affected."""
        await self._runner.start(integration)
        if self.link.connected.is_set():
            self._runner.call(integration, lambda each: each.on_connect())

    async def stop_integration(self, integration: Integration) -> None:
        """Stop one, and return once it has released its resources. It can be started again."""
        await self._runner.stop(integration)

    def publish(
        self, topic: str, payload: bytes, *, retain: bool = False, lane: Lane = Lane.LIVE
    ) -> None:
        self.link.publish(topic, payload, retain=retain, lane=lane)

    async def command(
        self,
        cabinet: str,
        name: str,
        payload: bytes,
        *,
        source: str,
        user: str | None = None,
        refusal: str | None = None,
    ) -> Reply:
        """Carry out a command as if it had come over MQTT, and return its reply."""
        return await self._router.command(cabinet, name, payload, Sender(source, user, refusal))

    def record_action(
        self,
        cabinet: str,
        code: str,
        message: str,
        *,
        source: str,
        user: str | None = None,
        result: str = "ok",
        note: str = "",
        arguments: Mapping[str, JsonValue] | None = None,
    ) -> None:
        if result != ReplyCode.OK and not self.handlers[cabinet].may_refuse(now().monotonic_s):
            return
        self._scheduler.finish(cabinet)
        known = self.cabinets[cabinet]
        out = StepResult(now(), known.frame)
        detail = {"note": note, "id": None, "arguments": dict(arguments or {})}
        add_command_event(out, code, message, result, Sender(source, user), detail)
        self._deliver(known, out)

    def set_jar_ages(self, cabinet: str, ages_s: Mapping[tuple[str, int], float]) -> None:
        if (known := self.cabinets.get(cabinet)) and known.logic.monitor:
            known.logic.monitor.health.set_ages(ages_s)

    def take_missed(self, cabinet: str, frame: Frame, time: datetime) -> Iterator[None]:
        if cabinet in self.cabinets:
            self._scheduler.finish(cabinet)
            yield from self._missed.take(cabinet, frame, time)

    def problems(self) -> list[str]:
        problems = []
        if not self.link.connected.is_set():
            problems.append("The controller is not connected to the MQTT broker")
        elif refusal := self.link.refusal:
            problems.append(refusal)
        if self.ticked_s is None:
            problems.append("The controller is starting")
        elif (idle_s := time.monotonic() - self.ticked_s) > STALLED_AFTER_S:
            problems.append(f"The controller has not checked its cabinets for {idle_s:.0f} s")
        return problems

    def stats(self) -> ControllerStats:
        link = self.link
        return ControllerStats(self.frames, link.connected.is_set(), link.connections, link.dropped)

    def refused_commands(self, cabinet: str) -> int:
        return self.handlers[cabinet].refused

    def _announce(self, cabinet: str, event: Event) -> None:
        leaf = topic(self.site.site, cabinet, Leaf.EVENT)
        self.link.publish(leaf, event.encode(), lane=Lane.KEPT)

    def _close(self, cabinet: Cabinet) -> None:
        """Save a cabinet, and leave a retained state that shows that it is no longer watched."""
        self._scheduler.finish(cabinet.name)
        self._store.save(cabinet.name, "cabinet", cabinet.memory)
        try:
            payload = cabinet.last_state(now()).encode()
        except Exception:
            self._faults.cabinet_failed(cabinet.name, "report the last state")
            payload = State(status=Status.STALE, time=now().wall).encode()
        state = topic(self.site.site, cabinet.name, Leaf.STATE)
        self.link.publish(state, payload, retain=True, lane=Lane.KEPT)

    def _on_connect(self) -> None:
        self._heartbeat.beat_soon()
        for cabinet in self.cabinets.values():
            cabinet.republish()
        self._runner.call_all(lambda each: each.on_connect())

    def _on_message(self, name: str, payload: bytes, retained: bool) -> None:
        if cabinet := self._telemetry.get(name):
            if len(payload) > MAX_FRAME_BYTES:
                self._refuse_frame(cabinet, f"it is larger than {MAX_FRAME_BYTES} bytes")
            elif not retained:
                self._scheduler.put(cabinet, payload, urgent=self._is_urgent(cabinet))
            return
        address = parse_topic(name)
        match address.leaf if address else None:
            case Leaf.COMMAND if address:
                self._router.on_message(address.cabinet, address.command, payload, retained)
            case Leaf.AVAILABILITY if address and address.cabinet in self.cabinets:
                if payload == OFFLINE and not retained:
                    self._scheduler.put(address.cabinet, None)
            case Leaf.PRESENCE if not retained:
                self._heartbeat.hear(payload, time.monotonic())
            case Leaf.TELEMETRY:
                self._quiet.warn("ignoring frames on %r: the site file has no such cabinet", name)
            case _:
                self._runner.call_all(lambda each: each.on_message(name, payload, retained))

    def _is_urgent(self, name: str) -> bool:
        try:
            return self.cabinets[name].near_cutoff
        except Exception:
            self._faults.cabinet_failed(name, "check the distance to the cutoff")
            return False

    def _take(self, name: str, payload: Payload) -> Step | None:
        cabinet = self.cabinets[name]
        if payload is not None:
            return self._on_frame(cabinet, payload)
        try:
            self._deliver(cabinet, cabinet.on_will(now()))
        except Exception:
            self._faults.cabinet_failed(name, "handle the offline message")
        return None

    def _on_frame(self, cabinet: Cabinet, payload: bytes) -> Step | None:
        """Send the orders that cannot wait, and return the rest of the work as a follow-up."""
        if len(payload) > MAX_FRAME_PARTS and sum(map(payload.count, b":{[")) > MAX_FRAME_PARTS:
            self._refuse_frame(cabinet.name, f"it has more than {MAX_FRAME_PARTS} fields and lists")
            return None
        try:
            frame = Frame.model_validate_json(payload)
        except ValidationError as error:
            self._refuse_frame(cabinet.name, explain(error))
            return None
        try:
            out = cabinet.protect(frame, now())
            orders = [post for post in out.publications if post.leaf is Leaf.SHUTDOWN]
            for order in orders:
                self._publish(cabinet, order)
        except Exception:
            self._frame_failed(cabinet)
            return None
        return partial(self._follow_up, cabinet, out, orders) if out.live else None

    def _follow_up(self, cabinet: Cabinet, out: StepResult, sent: Sequence[Publication]) -> None:
        self._missed.note_frame(cabinet.name, out)
        try:
            cabinet.follow_up(out)
            self.frames += 1
            self._deliver(cabinet, out, sent)
            if out.frame and out.frame.outputs:
                self._router.on_outputs(cabinet.name, out.frame.outputs)
        except Exception:
            self._frame_failed(cabinet)
        self._missed.step(cabinet.name)

    def _frame_failed(self, cabinet: Cabinet) -> None:
        """The cabinet raises `bad_frames`. If this lasts, its edge protects the battery alone."""
        self._faults.log_exception(cabinet.name, "process a frame")
        cabinet.on_bad_frame("the controller could not process it; see its log", time.monotonic())

    def _refuse_frame(self, name: str, reason: str) -> None:
        self.cabinets[name].on_bad_frame(reason, time.monotonic())
        self._quiet.warn("%s: refused a frame: %s", name, reason)

    def _reply(self, cabinet: str, reply: Reply) -> None:
        leaf = topic(self.site.site, cabinet, Leaf.REPLY)
        self.link.publish(leaf, reply.encode(), lane=Lane.KEPT)

    def _publish(self, cabinet: Cabinet, post: Publication) -> None:
        self.link.publish(
            topic(self.site.site, cabinet.name, post.leaf),
            post.message.encode(),
            retain=post.leaf is Leaf.STATE,
            lane=Lane.URGENT if post.leaf is Leaf.SHUTDOWN else Lane.LIVE,
        )

    def _deliver(self, cabinet: Cabinet, out: StepResult, sent: Sequence[Publication] = ()) -> None:
        name = cabinet.name
        if out.publications or out.discharge:
            self.journal.add(name, out)
        for post in out.publications:
            if post.leaf is not Leaf.EVENT and post not in sent:
                self._publish(cabinet, post)
        if out.save:
            self._store.save(name, "cabinet", cabinet.memory)
        self._missed.note_result(name, out)
        if self.integrations and (out.live or out.publications or out.discharge):
            view = self.views[name]
            self._runner.call_all(lambda each: each.on_result(view, out))

    async def _tick_for_ever(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._heartbeat.beat(self.link, time.monotonic())
            findings = self._site_findings(time.monotonic())
            async for name in paced(list(self.cabinets)):
                if name in self.cabinets:  # A reload may have removed it during a pause.
                    self._tick_in_turn(name, findings)
            self.ticked_s = time.monotonic()

    def _tick_in_turn(self, name: str, findings: Sequence[Finding]) -> None:
        """Tick after any frames that are waiting. Otherwise the cabinet could be marked stale."""
        if not self._needs_tick(name, now_s := time.monotonic(), findings):
            return
        tick = partial(self._tick, name, findings, now_s)
        if self._scheduler.has_waiting(name):
            self._scheduler.after_frames(name, "tick", tick, most=1)
        else:
            tick()

    def _needs_tick(self, name: str, now_s: float, findings: Sequence[Finding]) -> bool:
        try:
            return self.cabinets[name].needs_tick(now_s, findings)
        except Exception:
            self._faults.cabinet_failed(name, "check whether frames flow")
            return True

    def _tick(self, name: str, findings: Sequence[Finding], asked_s: float) -> None:
        cabinet = self.cabinets[name]
        self._missed.step(name)
        try:
            self._deliver(cabinet, cabinet.tick(now(), findings, heard_until_s=asked_s))
        except Exception:
            message = self._faults.cabinet_failed(name, "update the status")
            if name not in self._failing_ticks:
                self._failing_ticks.add(name)
                self._announce_fault(cabinet, message)
        else:
            self._failing_ticks.discard(name)

    def _announce_fault(self, cabinet: Cabinet, message: str) -> None:
        """Publish the alarm's event for a cabinet. It raises alarms in its tick, which failed."""
        rule, out = cabinet.spec.alarms["software_fault"], StepResult(now(), None)
        out.event(
            EventKind.ALARM_RAISED,
            rule.code,
            message,
            severity=rule.severity,
            detail={"advice": rule.advice},
        )
        self._deliver(cabinet, out)

    def _site_findings(self, now_s: float) -> list[Finding]:
        if (dropped := (self.link.dropped, self._scheduler.skipped)) != self._dropped:
            self._dropped = dropped
            message = (
                "The controller is overloaded: it dropped {} messages and skipped {} frames".format(
                    *dropped
                )
            )
            self._faults.add("messages_dropped", "overload", message, now_s)
        faults = self._faults.active(now_s)
        faults += [("state_storage", fault) for fault in self._store.faults]
        if self._heartbeat.has_duplicate(now_s):
            message = f"Another controller serves site {self.site.site}"
            faults.append(("duplicate_controller", message))
        self._runner.call_all(lambda each: faults.extend(each.faults.items()))
        return as_findings(faults)


def _gather_s(cabinets: int) -> float:
    """How long frames may wait to be read together, if each cabinet sends one a second."""
    if cabinets < _GATHER_FROM_CABINETS:
        return 0.0
    return min(_GATHER_FRAMES / cabinets, _LONGEST_GATHER_S)
