"""When frames go to the SD card, and when they are sent again.

Nothing is written while the controller confirms frames and the battery is not discharging.
"""

import asyncio
import logging
import math
import time
from contextlib import suppress
from datetime import timedelta
from itertools import accumulate

from jarwatch_edge.spool.pending_frames import PendingFrames
from jarwatch_edge.spool.segments import Entry
from jarwatch_protection.limits import deadband_a
from jarwatch_runtime.mqtt.link import Link
from jarwatch_schemas.backfill import CONFIRM_EVERY_S, Backfill, Spans, Stored
from jarwatch_schemas.messages import MAX_FRAME_BYTES, Frame, Supply
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import Leaf, topic

log = logging.getLogger(__name__)

STEP_S = 1.0
OVERDUE_S = 1.5 * CONFIRM_EVERY_S
RESEND_AFTER_S = 10.0
_LISTENING_S = 3 * CONFIRM_EVERY_S
"""With no confirmation for this long, the controller counts as absent, and nothing is resent."""
_SYNC_EVERY_S = 1.5
_AFTER_DISCHARGE_S = 30.0
_DROP_SHOWN_S = 60.0
_STOP_S = 2.0


class Spool:
    """Owns the unconfirmed frames, and decides when to write and resend. No call blocks."""

    def __init__(self, site: Site, cabinet: str) -> None:
        self.dropped = 0
        folder = site.edge_dir(cabinet) / "spool"
        self._pending = PendingFrames(folder, site.spool.max_mb * 1e6, self._count_drop)
        self._topic = topic(site.site, cabinet, Leaf.BACKFILL)
        self._resend_per_s = site.spool.resend_per_s
        spec = site.cabinet(cabinet)
        # A bank's load is always on batteries, so a discharge current does not mean an outage.
        self._outage_a = math.inf if spec.bank else deadband_a(spec)
        self._earlier: list[Frame] = []
        """The last frame of each earlier boot that still has frames here, oldest first."""
        self._latest: Frame | None = None
        self._confirmed_to = -1
        self._sent: tuple[str, int] | None = None
        self._sent_s = self._synced_s = -math.inf
        # These three are values of this boot's `uptime_s`.
        self._heard_s = self._discharged_s = self._drop_shown_s = -math.inf

    def keep(self, frame: Frame, payload: bytes) -> None:
        """Take a frame that has just been published, or would have been."""
        self._latest, self._pending.boot_id = frame, frame.boot_id
        self._pending.add(Entry(frame.seq, frame.uptime_s, payload))
        if self._is_discharging(frame):
            self._discharged_s = frame.uptime_s

    def confirm(self, payload: bytes) -> None:
        """Take a message from the `stored` topic. A malformed one raises `ValidationError`."""
        boots = Stored.model_validate_json(payload).boots
        if (latest := self._latest) is None:
            return
        for boot_id, spans in boots.items():
            # Ignore a confirmation of frames that do not exist yet.
            newest = latest.seq if boot_id == latest.boot_id else math.inf
            stored = Spans(span for span in spans if span[1] <= newest)
            self._pending.confirm(boot_id, stored)
            if boot_id == latest.boot_id and stored.runs:
                self._confirmed_to = max(self._confirmed_to, stored.runs[-1][1])
        self._heard_s = latest.uptime_s
        self._drop_shown_s = min(self._drop_shown_s, latest.uptime_s + _DROP_SHOWN_S)

    @property
    def faults(self) -> dict[str, str]:
        """Alarm code to message."""
        faults = {"edge_storage": fault} if (fault := self._pending.fault) else {}
        if self._latest and self._latest.uptime_s < self._drop_shown_s:
            faults["spool_dropped"] = f"The spool was full and dropped {self.dropped} frames"
        return faults

    async def run(self, link: Link) -> None:
        """Write, and send again what is unconfirmed, until cancelled."""
        try:
            await self.recall()
            while True:
                await asyncio.sleep(STEP_S)
                await self.step(link, time.monotonic())
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout(_STOP_S):
                    await self._pending.write(math.inf, sync=True)
            self._pending.close()

    async def recall(self) -> None:
        self._earlier = await self._pending.recall()

    async def step(self, link: Link, now_s: float) -> None:
        if (latest := self._latest) is None:
            return
        connected = link.connected.is_set()
        since_s = self._pending.waiting_since_s
        # On battery the Pi's own power may go at any moment, so frames are forced to the card.
        power_at_risk = latest.uptime_s - self._discharged_s <= _AFTER_DISCHARGE_S
        overdue = since_s is not None and latest.uptime_s - since_s > OVERDUE_S
        listening = connected and latest.uptime_s - self._heard_s <= _LISTENING_S
        if power_at_risk or overdue or not listening:
            if sync := power_at_risk and now_s - self._synced_s >= _SYNC_EVERY_S:
                self._synced_s = now_s
            await self._pending.write(now_s, sync=sync)
        await self._pending.tidy(now_s)
        if listening:
            self._resend(link, latest, now_s)

    def _resend(self, link: Link, latest: Frame, now_s: float) -> None:
        """Send one message and wait for its confirmation, so a busy controller gets fewer."""
        boot_id, entries = self._pending.oldest()
        # A frame of this boot is only known to be missed once a later one has been confirmed.
        limit = self._confirmed_to if boot_id == latest.boot_id else math.inf
        missed = [entry for entry in entries[: self._resend_per_s] if entry.seq < limit]
        if not missed:
            return
        if self._sent == (boot_id, missed[0].seq) and now_s - self._sent_s < RESEND_AFTER_S:
            return
        self._sent, self._sent_s = (boot_id, missed[0].seq), now_s
        sizes = accumulate(len(entry.payload) + 1 for entry in missed)
        fitting = max(sum(size <= MAX_FRAME_BYTES for size in sizes), 1)
        payloads = [entry.payload for entry in missed[:fitting]]
        link.publish(self._topic, self._describe(boot_id, latest).carrying(payloads))

    def _describe(self, boot_id: str, latest: Frame) -> Backfill:
        """The time between boots is unknown, so the sum of their uptimes is a minimum age."""
        age_s, started_at = 0.0, None
        for last in (latest, *reversed(self._earlier)):
            age_s += last.uptime_s
            if last.boot_id == boot_id:
                started_at = last.time and last.time - timedelta(seconds=last.uptime_s)
                break
        return Backfill(boot_id=boot_id, age_s=age_s, started_at=started_at)

    def _is_discharging(self, frame: Frame) -> bool:
        if frame.outputs and frame.outputs.supply is Supply.DISCONNECTED:
            return False
        return frame.mains is False or any(
            string.current_a is not None and string.current_a < -self._outage_a
            for string in frame.strings
        )

    def _count_drop(self, frames: int) -> None:
        if self._drop_shown_s != math.inf:
            log.warning("the spool is full, and drops its oldest frames")
        self.dropped += frames
        # Report the loss until a controller has had time to see the alarm.
        self._drop_shown_s = math.inf
