"""Calculate a discharge's record again after backfill has brought its missing readings."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from jarwatch_controller.battery.discharges import Discharge, DischargeRecorder
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.history.cabinet_history import CabinetHistory
from jarwatch_controller.history.database import Batch
from jarwatch_controller.history.discharge_report import DischargeReport
from jarwatch_controller.history.reader import Reader, StoredReading
from jarwatch_controller.history.recorder import HistoryRecorder
from jarwatch_controller.history.rows import Row, to_ms
from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.time_slices import paced
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.reading import Reading
from jarwatch_runtime.storage import StorageError
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.messages import Frame, StringFrame

_LOOK_EVERY_S = 1.0
_SETTLED_S = 2.5
"""Longer than the pause between two backfill messages."""
_MARGIN_MS = 120_000
"""Longer than any pause within one discharge."""
_PAGE = 500
_SAME_S = 0.5
"""Times that differ by less than this come from the same readings."""


class DischargeRebuilder(Integration):
    """Replays stored readings, and replaces the discharge records that backfill has outdated."""

    def __init__(self, recorder: HistoryRecorder, reader: Reader) -> None:
        self._recorder = recorder
        self._reader = reader
        self._thread = Worker("history-rebuild")

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            with suppress(StorageError):  # The recorder raises the alarm. This is tried again.
                await self.rebuild_all()

    async def rebuild_all(self) -> None:
        recorder = self._recorder
        async for span in paced(await recorder.disk.submit(recorder.file.rebuild_spans)):
            history = recorder.cabinets.get(span[0])
            if history and self._has_settled(history):
                batch, merged = await self._rebuild(history, *span[1:])
                await recorder.disk.submit(partial(recorder.file.write, batch, []))
                await recorder.disk.submit(partial(recorder.file.finish_rebuild, span, merged))
                recorder.written.set()

    def _has_settled(self, history: CabinetHistory) -> bool:
        """Whether the backfill has paused, and any live record is finished and on the disk."""
        if self._recorder.flushed_s - history.busy_s < _SETTLED_S:
            return False
        return not history.cabinet.is_recording_discharge

    async def _rebuild(
        self, history: CabinetHistory, start_ms: int, end_ms: int
    ) -> tuple[Batch, list[str]]:
        """The new records, and the names of the old ones that were merged into them."""
        near = (history.cabinet.name, start_ms - _MARGIN_MS, end_ms + _MARGIN_MS)
        stored = await self._thread.submit(partial(self._reader.stored, *near))
        start_ms = min([start_ms, *(old.start_ms for old in stored)])
        end_ms = max([end_ms, *(old.end_ms for old in stored)])
        batch, merged = Batch(), list[str]()
        if stored and start_ms <= await self._thread.submit(self._reader.pruned_ms):
            return batch, merged  # Some readings were pruned, so the old record is better.
        async for record in self._replay(history, start_ms, end_ms):
            assert record.started_at is not None
            first_ms = to_ms(record.started_at)
            last_ms = first_ms + 1000 * record.duration_s
            same = [old for old in stored if old.start_ms <= last_ms and old.end_ms >= first_ms]
            stored = [old for old in stored if old not in same]
            if not same:
                history.add_discharge(batch, record, first_ms, first_ms, None)
                continue
            kept = same[-1]
            latest = partial(self._reader.discharge_report, kept.cabinet, kept.name)
            if (report := await self._thread.submit(latest)) is None:
                continue
            if not _is_whole(report, record):
                kept = min(same, key=lambda old: old.start_ms)
                whole = _inherit(record, Discharge.model_validate_json(kept.summary), report)
                history.add_discharge(batch, whole, first_ms, kept.point_ms, report.conditions)
            merged += [old.name for old in same if old is not kept]
        return batch, merged

    async def _replay(
        self, history: CabinetHistory, start_ms: int, end_ms: int
    ) -> AsyncIterator[Discharge]:
        """The discharges within a span. The readings around it show where each began and ended."""
        spec = history.cabinet.spec
        samples = self._reader.samples(spec.name, start_ms - _MARGIN_MS, end_ms + _MARGIN_MS)
        recorder, reading = DischargeRecorder(spec), None
        while page := await self._thread.submit(partial(_next_page, samples)):
            async for time_ms, layout, packed in paced(page):
                row = layout.row(time_ms, [round(value, 4) for value in layout.unpack(packed)])
                reading = _reading(history, row, reading)
                estimate = Estimate(row.soc_pct, row.runtime_s)
                record = recorder.update(reading, estimate, tuple, time=row.time)
                if record and _is_within(record, start_ms, end_ms):
                    yield record
        if (record := recorder.finish()) and _is_within(record, start_ms, end_ms):
            yield record


def _next_page(samples: Iterator[StoredReading]) -> list[StoredReading]:
    return list(islice(samples, _PAGE))


def _reading(history: CabinetHistory, row: Row, before: Reading | None) -> Reading:
    strings = [StringFrame(**string._asdict()) for string in row.strings]
    frame = Frame(
        boot_id="-", seq=0, uptime_s=0, mains=row.mains, ambient_c=row.ambient_c, strings=strings
    )
    return check_frame(history.cabinet.spec, frame, row.time.timestamp(), before)


def _is_within(record: Discharge, start_ms: int, end_ms: int) -> bool:
    return record.start_s <= end_ms / 1000 and record.start_s + record.duration_s >= start_ms / 1000


def _is_whole(report: DischargeReport, rebuilt: Discharge) -> bool:
    """Whether the controller's own record lacks no reading, as after it has replayed them."""
    own = report.discharge
    return (
        report.conditions is not None
        and own.duration_s >= rebuilt.duration_s - _SAME_S
        and own.unmeasured_s <= rebuilt.unmeasured_s + _SAME_S
        and len(own.curves.elapsed_s) >= len(rebuilt.curves.elapsed_s)
    )


def _inherit(record: Discharge, first: Discharge, latest: DischargeReport) -> Discharge:
    """Keep what only the controller knew: the id, the kind, the charge and the jars' capacities."""
    last = latest.discharge
    capacity_pct = {(jar.string, jar.jar): jar.capacity_pct for jar in last.jars}
    jars = [
        jar.model_copy(update={"capacity_pct": capacity_pct.get((jar.string, jar.jar))})
        for jar in record.jars
    ]
    known = {"id": first.id, "kind": last.kind, "start_s": first.start_s, "jars": jars}
    known["current_estimated"] = last.current_estimated
    for name in ("start_soc_pct", "end_soc_pct"):
        if getattr(record, name) is None and last.duration_s >= record.duration_s - _SAME_S:
            known[name] = getattr(last, name)
    return record.model_copy(update=known)
