"""The edge agent. Once a second it reads the sensors, sets the outputs and publishes a frame."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from uuid import uuid4

from pydantic import ValidationError

from jarwatch_edge.board import Board
from jarwatch_edge.gate import Gate, Latch
from jarwatch_edge.gate.latch_file import LatchFile, reconcile
from jarwatch_edge.ports import ChargerPort, Relays
from jarwatch_edge.sources.poller import Poller
from jarwatch_edge.spool import Spool
from jarwatch_edge.switched_bank.gate import BankGate
from jarwatch_runtime.mqtt.link import Link, Outgoing
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.messages import (
    MAX_FRAME_BYTES,
    OFFLINE,
    ONLINE,
    Answers,
    Frame,
    Setpoint,
    ShutdownOrder,
    Supply,
    SwitchOrder,
)
from jarwatch_schemas.sanitize import one_line
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_schemas.validation import explain

log = logging.getLogger(__name__)

PERIOD_S = 1.0
_RESUME_LIMIT_S = 1.0
_FIRST_READ_LIMIT_S = 5.0
_DRIVE_LIMIT_S = 1.5
"""Relays on the I²C bus may have to wait for a scan to end."""
_STOP_LIMIT_S = 3.0
_LONGEST_IDLE_S = 0.3
"""Relays on the I²C bus wait for idle work too, so that work is kept short."""
_ORDERS = (Leaf.SHUTDOWN, Leaf.SETPOINT, Leaf.SWITCH)
_SUPPLY_MESSAGES = {
    Supply.ON: "the load is on",
    Supply.SHUTTING_DOWN: "servers are signalled to shut down",
    Supply.DISCONNECTED: "the load is disconnected",
}


class EdgeAgent:
    """Owns one cabinet's gate, MQTT link, latch file, and the threads of its sensors and relays.

    Every order and every frame passes the gate, which decides the outputs. The agent only moves
    data between the gate and the devices.
    """

    def __init__(
        self,
        site: Site,
        cabinet: str,
        board: Board,
        charger: ChargerPort | None = None,
        spool: Spool | None = None,
    ) -> None:
        self.spec = site.cabinet(cabinet)
        self.boot_id = uuid4().hex[:8]
        self.frame: Frame | None = None
        self.orders_received = 0
        self.refused = 0
        """Messages that were malformed, late or unsafe."""
        self.on_frame: Callable[[], None] = lambda: None
        self.on_order: Callable[[], None] = lambda: None
        self._relays = board.relays
        names = {board.relays.thread, *(source.thread for source in board.sources)}
        self._threads = {name: Worker(name) for name in names}
        self._relay_thread = self._threads[board.relays.thread]
        self._poller = Poller(self.spec.settings.strings, board.sources, self._threads)
        self._charger = charger
        self._spool = spool
        self._settings_id = self.spec.fingerprint()
        spec, boot_id = self.spec, self.boot_id
        self._gate = BankGate(spec, spec.bank, boot_id) if spec.bank else Gate(spec, boot_id)
        self._latch_file = LatchFile(site.edge_dir(cabinet) / "latch.json")
        self._disk = Worker("latch")
        self._ready = asyncio.Event()
        self._ordered = asyncio.Event()
        self._latch_moved = asyncio.Event()
        self._saved: Latch | None = Latch()
        """What the file holds. None if reading it timed out, so that it is written again."""
        self._output_fault: str | None = None
        self._quiet = QuietLog(log)
        self._topics = {leaf: topic(site.site, cabinet, leaf) for leaf in Leaf}
        subscribed = (*_ORDERS, Leaf.STATE, Leaf.STORED, Leaf.AVAILABILITY)
        self.link = Link(
            site.mqtt,
            f"{site.site}-{cabinet}",
            subscriptions=[self._topics[leaf] for leaf in subscribed],
            on_message=self._on_message,
            on_connect=self._announce,
            will=Outgoing(self._topics[Leaf.AVAILABILITY], OFFLINE, retain=True),
            login=self.spec.settings.mqtt,
            lane_size=200,
        )

    async def run(self, *, scan: bool = True) -> None:
        """Serve until cancelled, then leave the outputs safe.

        With `scan` false, the caller calls `cycle` for each frame, as a simulation or replay does.
        """
        # The charger's task ends last, so that it can deliver the float setpoint when stopping.
        charging = [asyncio.create_task(self._charger.run())] if self._charger else []
        try:
            await self._resume()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.link.run())
                tasks.create_task(self._apply_orders())
                tasks.create_task(self._save_latch_changes())
                if self._spool:
                    tasks.create_task(self._spool.run(self.link))
                if scan:
                    tasks.create_task(self._scan_periodically())
                for task in charging:
                    await asyncio.shield(task)
        finally:
            await self._leave_safe()
            for task in charging:
                task.cancel()
            await asyncio.gather(*charging, return_exceptions=True)

    async def cycle(self, uptime_s: float, wall: datetime | None) -> Frame:
        """Take one frame at battery time `uptime_s`, act on it and publish it."""
        await self._ready.wait()
        scan = await self._poller.scan()
        frame = Frame(
            boot_id=self.boot_id,
            seq=self.frame.seq + 1 if self.frame else 1,
            uptime_s=round(uptime_s, 3),
            time=wall,
            mains=scan.mains,
            ambient_c=scan.ambient_c,
            strings=scan.strings,
            ups=scan.ups,
            outputs=scan.outputs,
            faults={code: text[:500] for code, text in (scan.faults | self._faults()).items()},
            settings_id=self._settings_id,
        )
        frame = self.frame = self._gate.observe(frame, time.monotonic())
        await self.apply()
        payload = frame.encode()
        self.link.publish(self._topics[Leaf.TELEMETRY], payload)
        if self._spool:
            self._spool.keep(frame, payload)
        self.on_frame()
        return frame

    async def _resume(self) -> None:
        stored, held = None, None
        with suppress(TimeoutError):
            loading = self._disk.submit(self._latch_file.load)
            stored = await asyncio.wait_for(loading, _RESUME_LIMIT_S)
        with suppress(TimeoutError, OSError):
            reading = self._relay_thread.submit(self._relays.held)
            held = await asyncio.wait_for(reading, _RESUME_LIMIT_S)
        self._saved = stored
        self._gate.latch = reconcile(stored or Latch(), held, self._wired())
        self._ready.set()

    def _wired(self) -> Collection[str]:
        hardware = self.spec.settings.hardware
        return hardware.outputs if hardware else Relays._fields

    async def _scan_periodically(self) -> None:
        await self._poller.warm_up(_FIRST_READ_LIMIT_S)
        started_s = time.monotonic()
        while True:
            began_s = time.monotonic()
            await self.cycle(began_s - started_s, datetime.now(UTC))
            next_s = began_s + PERIOD_S
            budget_s = min(next_s - time.monotonic() - 0.05, _LONGEST_IDLE_S)
            if budget_s > 0:
                await self._poller.idle(budget_s, timeout_s=next_s - time.monotonic())
            await asyncio.sleep(next_s - time.monotonic())

    async def _apply_orders(self) -> None:
        while True:
            await self._ordered.wait()
            self._ordered.clear()
            await self.apply()

    async def apply(self) -> None:
        """Set the outputs to what the gate has decided, including every order received so far."""
        now_s = time.monotonic()
        if self._gate.latch != self._saved:
            self._latch_moved.set()
        if self._charger and (demand := self._gate.demand(now_s)):
            self._charger.demand(demand)
        await self._drive(self._gate.relays(now_s))

    async def _drive(self, relays: Relays) -> None:
        try:
            if self._poller.hangs(self._relays.thread):
                raise TimeoutError
            async with asyncio.timeout(_DRIVE_LIMIT_S):
                await self._relay_thread.submit(partial(self._relays.drive, relays))
        except OSError as error:
            self._output_fault = (
                f"The relays cannot be driven: {str(error) or 'there is no response'}"
            )
        else:
            self._output_fault = None

    async def _save_latch_changes(self) -> None:
        while True:
            await self._latch_moved.wait()
            self._latch_moved.clear()
            await self._save_latch()

    async def _save_latch(self) -> None:
        latch = self._gate.latch
        if latch != self._saved and await self._disk.submit(partial(self._latch_file.save, latch)):
            if self._saved is None or latch.supply is not self._saved.supply:
                why = f": {one_line(latch.cause.reason)}" if latch.cause else ""
                log.info("%s%s", self._describe(latch.supply), why)
            self._saved = latch

    def _describe(self, supply: Supply) -> str:
        if supply is Supply.DISCONNECTED and self.spec.settings.has_contactor is False:
            return "the load should be off, but there is no contactor"
        return _SUPPLY_MESSAGES[supply]

    async def _leave_safe(self) -> None:
        """Set the charger to float and switch the test load off. The other relays do not move."""
        self._gate.release()
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_LIMIT_S):
                if self.frame:
                    await self.apply()
                flushed = [self._charger.flush()] if self._charger else []
                await asyncio.gather(self._save_latch(), *flushed)
                await self._relay_thread.submit(self._relays.close)
                await self._poller.close()
        for thread in (*self._threads.values(), self._disk):
            thread.close()

    def _faults(self) -> dict[str, str]:
        faults = {
            "output_fault": self._output_fault,
            "edge_storage": self._latch_file.fault,
            "charger_fault": self._charger.fault if self._charger else None,
        }
        own = {code: text for code, text in faults.items() if text}
        return (self._spool.faults if self._spool else {}) | own

    def _announce(self) -> None:
        self.link.publish(self._topics[Leaf.AVAILABILITY], ONLINE, retain=True)

    def _on_message(self, name: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        leaf = name.rpartition("/")[2]
        try:
            refusal = self._take(leaf, payload)
        except ValidationError as error:
            # Until the controller has a frame, its state names none. That is not an error.
            refusal = None if leaf == Leaf.STATE else explain(error)
        if refusal:
            self.refused += 1
            self._quiet.warn("refused a message on %s: %s", leaf, refusal)
        if leaf in _ORDERS:
            self.orders_received += 1
            if not refusal:
                self._ordered.set()
            self.on_order()

    def _take(self, leaf: str, payload: bytes) -> str | None:
        if len(payload) > MAX_FRAME_BYTES:
            return f"it is larger than {MAX_FRAME_BYTES} bytes"
        now_s = time.monotonic()
        match leaf:
            case Leaf.SETPOINT:
                return self._gate.take_setpoint(Setpoint.model_validate_json(payload), now_s)
            case Leaf.SHUTDOWN:
                return self._gate.take_order(ShutdownOrder.model_validate_json(payload), now_s)
            case Leaf.SWITCH:
                return self._gate.take_switch(SwitchOrder.model_validate_json(payload), now_s)
            case Leaf.STATE:
                self._gate.take_heartbeat(Answers.model_validate_json(payload), now_s)
            case Leaf.STORED if self._spool:
                self._spool.confirm(payload)
            case Leaf.AVAILABILITY if payload == OFFLINE:
                # The broker was late to publish the last will of an earlier connection.
                self._announce()
        return None
