import asyncio
import math
import resource
import sqlite3
import threading
from contextlib import closing, contextmanager

import pytest

from jarwatch_controller.history import discharge_rebuild, recorder
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.queries import MAX_ROWS
from jarwatch_controller.history.rows import CABINET_FIELDS
from jarwatch_runtime.storage import StorageError
from tests.support.frames import make_frame, make_string
from tests.support.history import FOR_EVER, HistoryRig, at, floating, history_site, loaded
from tests.support.waiting import until


@pytest.fixture
def rig(tmp_path):
    return HistoryRig(history_site(tmp_path))


def outage(start=100, end=400, last=600):
    return [(loaded if start <= n < end else floating)(n) for n in range(1, last)]


def spooled(rig, frames):
    """As our own edge sends them."""
    mark = {"settings_id": rig.site.cabinet("ups1").fingerprint()}
    return [frame.model_copy(update=mark) for frame in frames]


@contextmanager
def full_disk():
    """No file of this process may grow, whoever runs the test."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


async def test_rows_come_by_the_second_or_as_means(rig):
    await rig.take(outage(90, 400))
    (row,) = await rig.history.rows("ups1", at(200), at(201))
    assert (row.time, row.mains) == (at(200), False)
    assert row.strings == [("a", -12.0, 24.68, [12.38, 12.3], [25.0, 25.0])]
    assert 1.6 < row.cutoff_v_per_cell < 1.9
    minutes = await rig.history.rows("ups1", at(0), at(180), 60)
    assert [(row.time, row.mains) for row in minutes] == [
        (at(0), True),
        (at(60), False),
        (at(120), False),
    ]
    assert minutes[1].strings[0].current_a == pytest.approx((0.01 - 12) / 2)


@pytest.mark.slow
async def test_a_long_range_is_read_whole_in_a_bounded_number_of_rows(rig):
    await rig.take(floating(n) for n in range(1, 4500))
    assert rig.seconds() == list(range(1, 4500))
    rows = await rig.history.rows("ups1", at(0), at(4500))
    assert MAX_ROWS / 2 < len(rows) <= MAX_ROWS
    assert await rig.history.rows("nowhere", *FOR_EVER) == []


@pytest.mark.failure(9, 11)
async def test_only_valid_readings_are_kept(rig):
    await rig.take(
        [
            floating(1),
            floating(2, voltage_v=0.0, jar_c=[-127.0, math.nan], ambient_c=math.inf),
            floating(3, jar_v=[0.0, 13.61], voltage_v=27.23),
        ]
    )
    _, second, third = await rig.history.rows("ups1", at(0), at(10))
    assert second.ambient_c is None
    assert second.strings[0][2:] == (None, [13.62, 13.61], [None, None])
    assert third.strings[0].jar_v == [None, 13.61]


async def test_one_reading_in_an_interval_is_kept_until_something_happens(tmp_path):
    rig = HistoryRig(history_site(tmp_path, "[history]\ninterval_s = 10"))
    hot = [floating(n, jar_c=[25.0, 25 + min((n - 600) / 2, 35)]) for n in range(600, 900)]
    await rig.take([*outage(100, 200), *hot])
    seconds = rig.seconds()
    assert [s for s in seconds if s < 100] == list(range(1, 100, 10))
    assert set(range(100, 260)) <= set(seconds)
    assert [s for s in seconds if 300 <= s < 600] == list(range(301, 600, 10))
    raised = next(e for _, e in await rig.history.events() if e.code == "jar_hot")
    assert set(range(raised.seq, raised.seq + 60)) <= set(seconds)


async def test_events_and_discharges_are_listed_newest_first(tmp_path):
    rig = HistoryRig(history_site(tmp_path, cabinets=["ups1", "ups2"]))
    await rig.take([*outage(), *(loaded(n) for n in range(600, 650)), floating(650)])
    await rig.take([floating(700)])
    await rig.take(outage(10, 20, 30), "ups2")
    events = await rig.history.events("ups1")
    assert [e.code for _, e in events if e.kind == "power"] == ["mains", "battery"] * 2
    assert [name for name, _ in await rig.history.events(None, limit=1)] == ["ups2"]
    second, first = await rig.history.discharges("ups1")
    assert (first.started_at, second.started_at) == (at(100), at(600))
    assert first.curves.elapsed_s == []
    assert (await rig.history.discharge("ups1", first.id)).curves.elapsed_s
    assert await rig.history.discharge("ups2", first.id) is None


async def test_a_gap_is_left_out_of_the_confirmation_until_it_is_filled(rig):
    frames = spooled(rig, map(floating, range(1, 31)))
    await rig.take(frames[:10] + frames[20:])
    assert rig.confirmations == [{"b1": [[1, 10], [21, 30]]}]
    await rig.backfill(frames[5:25])
    assert [1, 30] in rig.confirmations[-1]["b1"]
    assert rig.seconds() == list(range(1, 31))
    assert rig.history.counters.backfilled == 10


async def test_confirmations_are_paced_and_go_only_to_publishers_that_spool(tmp_path, rig):
    await rig.take([floating(1)])
    assert rig.confirmations == []
    for frame in spooled(rig, map(floating, range(2, 12))):
        await rig.take([frame])
    assert len(rig.confirmations) <= 1


async def test_a_restart_neither_repeats_a_reading_nor_moves_one(rig):
    frames = [floating(n, time=None) for n in range(1, 31)]
    await rig.take(frames[:10])
    restarted = HistoryRig(rig.site)
    await restarted.take(frames[8:10] + frames[20:])
    await restarted.backfill(frames)
    assert restarted.seconds() == pytest.approx(list(range(1, 31)), abs=0.05)
    assert len({round(second % 1, 3) for second in restarted.seconds()}) == 1


async def test_backfill_steers_nothing(rig):
    await rig.take([floating(1), floating(300)])
    before = rig.controller.cabinets["ups1"].memory()
    flat = [make_frame(n, [9.0, 9.0], -48.0, mains=False, time=at(n)) for n in range(2, 100)]
    await rig.backfill(flat)
    assert len(rig.seconds()) == 100
    assert rig.controller.cabinets["ups1"].memory() == before


@pytest.mark.parametrize("payload", [b"", b"{}", b'{"version": 2}', b" " * 200_000], ids=len)
async def test_a_bad_backfill_is_counted_and_costs_nothing_else(rig, payload):
    rig.recorder.on_message("jarwatch/v1/hq/ups1/backfill", payload, False)
    await rig.take([floating(1)])
    assert (rig.history.counters.backfill_refused, rig.seconds()) == (1, [1])


@pytest.mark.slow
@pytest.mark.parametrize("hole", [(150, 350), (50, 200), (300, 500), (50, 500)])
async def test_backfill_completes_the_discharge_record(rig, monkeypatch, hole):
    monkeypatch.setattr(discharge_rebuild, "_SETTLED_S", 0.0)
    frames = outage()
    await rig.take(frames[: hole[0]] + frames[hole[1] :])
    partial = await rig.history.discharges("ups1")
    await rig.backfill(frames[slice(*hole)])
    await rig.recorder.flush()
    await rig.discharge_rebuild.rebuild_all()
    (record,) = await rig.history.discharges("ups1")
    assert (record.started_at, record.duration_s, record.unmeasured_s) == (at(100), 300, 0)
    assert record.delivered_ah == pytest.approx(1.0, abs=0.001)
    assert all(old.id == record.id and old != record for old in partial)
    assert rig.recorder.file.rebuild_spans() == []


async def test_a_discharge_in_progress_is_rebuilt_only_once_it_is_over(rig, monkeypatch):
    monkeypatch.setattr(discharge_rebuild, "_SETTLED_S", 0.0)
    frames = outage()
    await rig.take(frames[:120] + frames[300:350])
    await rig.backfill(frames[120:300])
    await rig.recorder.flush()
    await rig.discharge_rebuild.rebuild_all()
    assert await rig.history.discharges("ups1") == []
    await rig.take(frames[350:])
    await rig.discharge_rebuild.rebuild_all()
    assert [record.unmeasured_s for record in await rig.history.discharges("ups1")] == [0]


@pytest.mark.failure(23)
async def test_nothing_is_confirmed_while_the_disk_is_full_and_nothing_is_lost(rig):
    frames = spooled(rig, map(floating, range(1, 21)))
    await rig.take(frames[:5])
    rig.confirmations.clear()
    with full_disk():
        await rig.take(frames[6:])
    assert rig.confirmations == []
    assert "cannot be saved" in rig.recorder.faults["history_dropped"]
    await rig.recorder.flush()
    assert rig.confirmations == [{"b1": [[1, 5], [7, 20]]}]
    assert (len(rig.seconds()), rig.recorder.faults) == (19, {})


@pytest.mark.failure(23)
async def test_what_a_dead_disk_cannot_hold_is_counted_and_taken_again_later(rig, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_UNWRITTEN", 10)
    frames = spooled(rig, map(floating, range(1, 31)))
    rig.site.data_dir.rename(rig.site.data_dir.with_name("away"))
    rig.site.data_dir.write_text("in the way")
    await rig.take(frames[:20])
    assert rig.history.counters.dropped == 20
    rig.site.data_dir.unlink()
    await rig.take(frames[20:])
    assert rig.confirmations == [{"b1": [[21, 30]]}]
    await rig.backfill(frames[:20])
    assert rig.seconds() == list(range(1, 31))


@pytest.mark.failure(23)
async def test_a_hung_disk_bounds_what_waits_for_it(rig, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_PENDING", 50)
    rig.recorder.disk.submit((released := threading.Event()).wait)
    flush = asyncio.ensure_future(rig.recorder.flush())
    rig.hear(map(floating, range(1, 81)))
    assert "30 so far" in rig.recorder.faults["history_dropped"]
    released.set()
    await flush
    assert len(rig.seconds()) == 50


@pytest.mark.failure(23)
@pytest.mark.parametrize("spared_bytes", [0, 8192])
async def test_a_damaged_file_is_kept_aside_and_history_goes_on(rig, spared_bytes):
    await rig.take(map(floating, range(1, 500)))
    rig.recorder.file.close()
    path = history_path(rig.site)
    data = path.read_bytes()
    path.write_bytes(damaged := data[:spared_bytes].ljust(len(data), b"\xa5"))
    restarted = HistoryRig(rig.site)
    with pytest.raises(StorageError, match="cannot read"):
        await restarted.history.rows("ups1", *FOR_EVER)
    await restarted.take([floating(600)])
    await restarted.take([floating(601)])
    assert restarted.seconds() == [600, 601]
    assert "damaged-1" in restarted.recorder.faults["history_dropped"]
    assert path.with_name(path.name + ".damaged-1").read_bytes() == damaged


async def test_a_file_from_a_newer_release_is_left_alone(rig):
    with closing(sqlite3.connect(history_path(rig.site))) as database:
        database.execute("PRAGMA user_version = 99")
    before = history_path(rig.site).read_bytes()
    await rig.take([floating(1)])
    assert "newer jarwatch" in rig.recorder.faults["history_dropped"]
    assert history_path(rig.site).read_bytes() == before
    with pytest.raises(StorageError, match="format 99"):
        await rig.history.events()


async def test_old_readings_make_way_without_an_alarm(tmp_path):
    rig = HistoryRig(history_site(tmp_path, "[history]\ndays = 0.0625"))
    await rig.take([floating(1), floating(2), floating(10_000)])
    assert (rig.seconds(), rig.recorder.faults) == ([10_000], {})


async def test_a_rebuilt_cabinet_keeps_its_earlier_rows(tmp_path, rig):
    await rig.take([floating(1)])
    rebuilt = HistoryRig(history_site(tmp_path, strings="a = 1, b = 1"))
    strings = [make_string([13.5], 0.0, name=name) for name in "ab"]
    await rebuilt.take([floating(2, strings=strings)])
    rows = await rebuilt.history.rows("ups1", at(0), at(5))
    assert [[s.jar_v for s in row.strings] for row in rows] == [[[13.62, 13.61]], [[13.5], [13.5]]]


async def test_stopping_writes_what_was_still_in_memory(rig):
    running = asyncio.create_task(rig.recorder.run())
    await until(lambda: rig.recorder.flushed_s > 0)
    rig.hear([floating(1), floating(2)])
    running.cancel()
    await asyncio.wait([running])
    assert rig.seconds() == [1, 2]


async def test_an_exception_in_one_cabinet_s_history_delays_no_other(tmp_path, caplog):
    influx = '[influxdb]\nurl = "http://127.0.0.1:1"\ninterval_s = 0'  # It is never contacted.
    rig = HistoryRig(history_site(tmp_path, influx, cabinets=("ups1", "ups2")))
    rig.controller.cabinets["ups1"].logic.monitor.health.report = lambda: 1 / 0
    for name in ("ups1", "ups2"):
        rig.hear([floating(1), floating(2)], name)
    await rig.recorder.flush()
    assert rig.seconds("ups1") == rig.seconds("ups2") == [1, 2]
    assert "software error on ups1" in rig.recorder.faults["history_dropped"]
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize(
    ("jar_c", "ambient_c", "shown_c"),
    [([25.0, None], 21.0, 25.0), ([None, None], 21.0, 21.0), ([None, None], None, None)],
)
async def test_a_failed_probes_last_value_is_neither_shown_nor_stored(
    tmp_path, jar_c, ambient_c, shown_c
):
    rig = HistoryRig(history_site(tmp_path))
    await rig.take(floating(n, jar_c=[25.0, 33.0], ambient_c=21.0) for n in range(2))
    await rig.take([floating(10, jar_c=jar_c, ambient_c=ambient_c)])
    view = rig.controller.views["ups1"]
    assert (view.state.temperature_c, view.reading.hottest_c) == (shown_c, 33.0)
    layout = rig.recorder.cabinets["ups1"].layout
    stored = layout.unpack(layout.pack(view.reading, view.estimate))
    stored_c = stored[CABINET_FIELDS.index("temperature_c")]
    assert math.isnan(stored_c) if shown_c is None else stored_c == shown_c
