"""A real spool in virtual time, with a link and a controller that can be made to fail."""

import asyncio

from jarwatch_edge.spool import Spool
from jarwatch_schemas.backfill import Backfill, Spans, Stored


class Edge:
    """Also acts as the spool's link: clear `connected` to cut it."""

    def __init__(self, site, boot_id="b1", cabinet="ups1"):
        self.spool = Spool(site, cabinet)
        self.folder = site.data_dir / "edge" / cabinet / "spool"
        self.connected = asyncio.Event()
        self.connected.set()
        self.controller_up = self.answers_backfill = True
        self.loses = lambda frame: False
        self.backfills = []
        self._boot_id = boot_id
        self._second = 0
        self._stored = {boot_id: Spans()}

    async def start(self):
        await self.spool.recall()
        return self

    async def run(self, make_frame, seconds):
        for _ in range(seconds):
            second = self._second = self._second + 1
            frame = make_frame(second, boot_id=self._boot_id)
            self.spool.keep(frame, frame.encode())
            if self.connected.is_set() and self.controller_up and not self.loses(frame):
                self._stored[self._boot_id].add(second, second)
                if second % 10 == 1:
                    self._confirm()
            await self.spool.step(self, float(second))

    def publish(self, topic, payload):
        assert topic == "jarwatch/v1/hq/ups1/backfill"
        self.backfills.append(message := Backfill.model_validate_json(payload))
        if self.answers_backfill:
            for frame in message.frames:
                self._stored.setdefault(frame.boot_id, Spans()).add(frame.seq, frame.seq)
            self._confirm()

    def resent(self):
        return [(frame.boot_id, frame.seq) for sent in self.backfills for frame in sent.frames]

    def files(self):
        return sorted(self.folder.iterdir())

    def disk_bytes(self):
        return sum(path.stat().st_size for path in self.files())

    def _confirm(self):
        boots = {boot_id: spans.runs for boot_id, spans in self._stored.items()}
        self.spool.confirm(Stored(boots=boots).encode())
