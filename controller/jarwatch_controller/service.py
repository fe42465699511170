"""The controller of one site: it joins the broker, the cabinets and the outlets."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial

from pydantic import ValidationError

from jarwatch_controller.cabinet import Cabinet, Memory
from jarwatch_controller.desk import Desk, site_allowance
from jarwatch_controller.inbox import Inbox, Payload, Step
from jarwatch_controller.outbox import Now, Outbox, Post
from jarwatch_controller.outlet import Outlet
from jarwatch_controller.pacing import paced
from jarwatch_controller.presence import Heartbeat
from jarwatch_controller.store import Store
from jarwatch_controller.switchboard import Switchboard
from jarwatch_schemas.commands import Reply
from jarwatch_schemas.link import Lane, Link
from jarwatch_schemas.messages import MAX_FRAME_BYTES, MAX_FRAME_PARTS, OFFLINE, Frame
from jarwatch_schemas.protection.reading import Finding
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.throttle import QuietLog
from jarwatch_schemas.topics import Leaf, parse_topic, topic
from jarwatch_schemas.untrusted import first_problem

log = logging.getLogger(__name__)

TICK_S = 0.5
_GATHER_S, _GATHER_FROM_CABINETS = 0.01, 150
"""A fleet's frames are read a few at a time. A small site's come too seldom to gain by it."""
_OUTLET_RETRY_S = 5.0
_TROUBLE_SHOWN_S = 60.0
_LANES = {Leaf.SHUTDOWN: Lane.URGENT, Leaf.EVENT: Lane.KEPT}


def now() -> Now:
    return Now(time.monotonic(), datetime.now(UTC))


class Controller:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.cabinets: dict[str, Cabinet] = {}
        self.desks: dict[str, Desk] = {}
        self.outlets: list[Outlet] = []
        """Add to these before `run`."""
        self.frames = 0
        self.ticked_s: float | None = None
        """When every cabinet was last judged, on the monotonic clock."""
        self._store = Store(site.data_dir / f"state-{site.site}.sqlite")
        self._allowance = site_allowance()
        memories = self._store.load()
        for name in site.cabinets:
            try:
                self._add(name, memories.get(name, {}))
            except Exception:
                # Resuming refits a discharge, so a state that parses can still fail in any way.
                log.exception("%s: the saved state could not be resumed", name)
                self._add(name, {})
                self._store.discard(name)
        self._telemetry = {topic(site.site, name, Leaf.TELEMETRY): name for name in site.cabinets}
        self._inbox = Inbox(self._take, partial(self._refuse_frame, reason="too many frames"))
        self._heartbeat = Heartbeat(site.site)
        self._switchboard = Switchboard(
            self.cabinets,
            self.desks,
            self._inbox,
            self._store,
            now=now,
            deliver=self._deliver,
            reply=self._reply,
        )
        self._troubles: dict[str, tuple[float, str]] = {}
        self._dropped = (0, 0)
        self._quiet = QuietLog(log)
        self._subscriptions = [
            topic(site.site, "+", Leaf.TELEMETRY),
            topic(site.site, "+", Leaf.AVAILABILITY),
            self._heartbeat.topic,
        ]
        self.link = Link(
            site.mqtt,
            f"{site.site}-controller",
            subscriptions=self._subscriptions,
            commands=[topic(site.site, "+", Leaf.COMMAND, "#")],
            on_message=self._on_message,
            on_connect=self._on_connect,
            will=self._heartbeat.will,
            gather_s=_GATHER_S if len(site.cabinets) >= _GATHER_FROM_CABINETS else 0.0,
            is_busy=self._inbox.is_busy,
        )

    async def run(self) -> None:
        """Serve until cancelled, then save every cabinet's state."""
        for outlet in self.outlets:
            await outlet.start()
            self._subscriptions += outlet.subscriptions
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._store.run())
            tasks.create_task(self.link.run())
            tasks.create_task(self._inbox.run())
            for outlet in self.outlets:
                tasks.create_task(self._supervise(outlet))
            try:
                await self._tick_for_ever()
            finally:
                self._switchboard.hang_up()
                for name, cabinet in self.cabinets.items():
                    self._inbox.finish(name)
                    self._store.save(name, "cabinet", cabinet.memory)
                    state = topic(self.site.site, name, Leaf.STATE)
                    payload = cabinet.last_state(now()).encode()
                    self.link.publish(state, payload, retain=True, lane=Lane.KEPT)

    async def command(self, cabinet: str, name: str, payload: bytes, *, source: str) -> Reply:
        """Carry out a command as if it had come over MQTT, and return its reply."""
        return await self._switchboard.command(cabinet, name, payload, source=source)

    def _add(self, name: str, memory: Memory) -> None:
        cabinet = self.cabinets[name] = Cabinet(self.site.cabinet(name), time.monotonic(), memory)
        self.desks[name] = Desk(cabinet, memory.get("replies"), self._allowance)

    def _on_connect(self) -> None:
        self._heartbeat.beat_soon()
        for cabinet in self.cabinets.values():
            cabinet.republish()
        self._tell_outlets(lambda outlet: outlet.on_connect())

    def _on_message(self, name: str, payload: bytes, retained: bool) -> None:
        if cabinet := self._telemetry.get(name):
            if len(payload) > MAX_FRAME_BYTES:
                self._refuse_frame(cabinet, f"it is larger than {MAX_FRAME_BYTES} bytes")
            elif not retained:
                self._inbox.put(cabinet, payload, urgent=self.cabinets[cabinet].near_cutoff)
            return
        address = parse_topic(name)
        match address.leaf if address else None:
            case Leaf.COMMAND if address:
                self._switchboard.on_message(address.cabinet, address.command, payload, retained)
            case Leaf.AVAILABILITY if address and address.cabinet in self.cabinets:
                if payload == OFFLINE and not retained:
                    self._inbox.put(address.cabinet, None)
            case Leaf.PRESENCE if not retained:
                self._heartbeat.hear(payload, time.monotonic())
            case Leaf.TELEMETRY:
                self._quiet.warn("ignoring frames on %r: the site file has no such cabinet", name)
            case _:
                self._tell_outlets(lambda outlet: outlet.on_message(name, payload, retained))

    def _take(self, name: str, payload: Payload) -> Step | None:
        cabinet = self.cabinets[name]
        if payload is not None:
            return self._on_frame(cabinet, payload)
        self._deliver(cabinet, cabinet.on_will(now()))
        return None

    def _on_frame(self, cabinet: Cabinet, payload: bytes) -> Step | None:
        """Send the orders that cannot wait, and return the rest of the work."""
        if sum(map(payload.count, b":{[")) > MAX_FRAME_PARTS:
            self._refuse_frame(cabinet.name, f"it has more than {MAX_FRAME_PARTS} fields and lists")
            return None
        try:
            frame = Frame.model_validate_json(payload)
        except ValidationError as error:
            self._refuse_frame(cabinet.name, first_problem(error))
            return None
        try:
            out = cabinet.protect(frame, now())
        except Exception:
            self._deciding_failed(cabinet)
            return None
        orders = [post for post in out.posts if post.leaf is Leaf.SHUTDOWN]
        for order in orders:
            self._publish(cabinet, order)
        return partial(self._follow_up, cabinet, out, orders) if out.live else None

    def _follow_up(self, cabinet: Cabinet, out: Outbox, sent: Sequence[Post]) -> None:
        try:
            cabinet.follow_up(out)
        except Exception:
            self._deciding_failed(cabinet)
            return
        self.frames += 1
        self._deliver(cabinet, out, sent)
        if out.frame and out.frame.outputs:
            self._switchboard.on_outputs(cabinet.name, out.frame.outputs)

    def _deciding_failed(self, cabinet: Cabinet) -> None:
        """One cabinet's data must not end the protection of the others. Its edge stands in."""
        self._quiet.warn("%s: a frame could not be decided on", cabinet.name, traceback=True)
        cabinet.on_bad_frame("deciding on it failed; see the log", time.monotonic())

    def _refuse_frame(self, name: str, reason: str) -> None:
        self.cabinets[name].on_bad_frame(reason, time.monotonic())
        self._quiet.warn("%s: refused a frame: %s", name, reason)

    def _reply(self, cabinet: str, reply: Reply) -> None:
        leaf = topic(self.site.site, cabinet, Leaf.REPLY)
        self.link.publish(leaf, reply.encode(), lane=Lane.KEPT)

    def _publish(self, cabinet: Cabinet, post: Post) -> None:
        self.link.publish(
            topic(self.site.site, cabinet.name, post.leaf),
            post.message.encode(),
            retain=post.leaf is Leaf.STATE,
            lane=_LANES.get(post.leaf, Lane.LIVE),
        )

    def _deliver(self, cabinet: Cabinet, out: Outbox, sent: Sequence[Post] = ()) -> None:
        for post in out.posts:
            if post not in sent:
                self._publish(cabinet, post)
        if out.save:
            self._store.save(cabinet.name, "cabinet", cabinet.memory)
        if self.outlets and (out.live or out.posts):
            self._tell_outlets(lambda outlet: outlet.on_outbox(cabinet, out))

    def _tell_outlets(self, tell: Callable[[Outlet], None]) -> None:
        for outlet in self.outlets:
            try:
                tell(outlet)
            except Exception:
                self._outlet_failed(outlet)

    async def _supervise(self, outlet: Outlet) -> None:
        while True:
            try:
                await outlet.run()
            except Exception:
                self._outlet_failed(outlet)
            if (task := asyncio.current_task()) and task.cancelling():
                return
            await asyncio.sleep(_OUTLET_RETRY_S)

    def _outlet_failed(self, outlet: Outlet) -> None:
        name = type(outlet).__name__
        self._quiet.warn("the outlet %s failed", name, traceback=True)
        self._troubles["outlet_fault"] = (time.monotonic(), f"{name} failed; see the log")

    async def _tick_for_ever(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._heartbeat.beat(self.link, time.monotonic())
            findings = self._site_findings(time.monotonic())
            async for cabinet in paced(self.cabinets.values()):
                self._tick_in_turn(cabinet, findings)
            self.ticked_s = time.monotonic()

    def _tick_in_turn(self, cabinet: Cabinet, findings: Sequence[Finding]) -> None:
        """A cabinet whose frame has come, and only waits its turn, must not be judged silent."""
        name, asked_s = cabinet.name, time.monotonic()

        def tick() -> None:
            self._deliver(cabinet, cabinet.tick(now(), findings, heard_until_s=asked_s))

        if self._inbox.has_waiting(name):
            self._inbox.after_frames(name, "tick", tick, most=1)
        else:
            tick()

    def _site_findings(self, now_s: float) -> list[Finding]:
        if (dropped := (self.link.dropped, self._inbox.skipped)) != self._dropped:
            self._dropped = dropped
            message = "Overloaded: {} messages were dropped and {} frames skipped".format(*dropped)
            self._troubles["messages_dropped"] = (now_s, message)
        faults = {
            code: message
            for code, (at_s, message) in self._troubles.items()
            if now_s - at_s < _TROUBLE_SHOWN_S
        }
        if fault := self._store.fault:
            faults["state_storage"] = fault
        if self._heartbeat.has_rival(now_s):
            faults["duplicate_controller"] = f"Another controller serves site {self.site.site}"
        for outlet in self.outlets:
            faults |= outlet.faults
        return [Finding(code, message) for code, message in faults.items()]
