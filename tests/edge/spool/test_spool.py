import asyncio
import json
import random
from functools import partial

import pytest
from pydantic import ValidationError

from jarwatch_edge.spool import pending_frames
from jarwatch_schemas.backfill import MAX_BACKFILL_BYTES
from jarwatch_schemas.site.model import Site
from tests.support.bank import example_table
from tests.support.history import START, floating, history_site, loaded
from tests.support.spooling import Edge


@pytest.fixture
def site(tmp_path):
    return history_site(tmp_path)


@pytest.mark.failure(24)
async def test_nothing_is_written_while_the_controller_confirms(site):
    edge = await Edge(site).start()
    await edge.run(floating, 2)
    for _ in range(600):
        await edge.run(floating, 1)
        assert edge.files() == []
    assert edge.backfills == []


@pytest.mark.failure(24)
async def test_a_banks_everyday_load_is_no_reason_to_write(tmp_path):
    site = Site.model_validate(example_table() | {"data_dir": tmp_path})
    (name,) = site.cabinets
    edge = await Edge(site, cabinet=name).start()
    await edge.run(partial(loaded, mains=None), 15)
    assert edge.files() == []
    await edge.run(partial(loaded, mains=False), 1)
    assert edge.files()


@pytest.mark.failure(24)
async def test_a_long_absence_costs_the_card_less_than_the_frames_themselves(site):
    edge = await Edge(site).start()
    edge.connected.clear()
    await edge.run(loaded, 1500)
    assert 0 < edge.disk_bytes() < 1500 * len(loaded(1).encode()) / 3


async def test_missed_frames_are_sent_again_oldest_first_at_a_limited_pace(site):
    edge = await Edge(site).start()
    await edge.run(loaded, 20)
    edge.connected.clear()
    await edge.run(loaded, 700)
    edge.connected.set()
    await edge.run(floating, 5)
    assert 0 < len(edge.resent()) <= 5 * site.spool.resend_per_s
    await edge.run(floating, 60)
    assert edge.resent() == [("b1", seq) for seq in range(21, 721)]
    assert (edge.files(), edge.spool.faults) == ([], {})


async def test_a_frame_that_the_broker_dropped_is_sent_again(site):
    edge = await Edge(site).start()
    edge.loses = lambda frame: frame.seq in (5, 17)
    await edge.run(floating, 40)
    assert edge.resent() == [("b1", 5), ("b1", 17)]


async def test_an_unanswered_backfill_is_repeated_but_not_at_once(site):
    edge = await Edge(site).start()
    edge.loses, edge.answers_backfill = (lambda frame: frame.seq == 5), False
    await edge.run(floating, 35)
    assert edge.resent() == [("b1", 5)] * 3


async def test_nothing_is_sent_again_to_a_controller_that_is_not_there(site):
    edge = await Edge(site).start()
    edge.controller_up = False
    await edge.run(floating, 100)
    assert edge.backfills == []
    assert edge.files()


async def test_the_spool_survives_a_kill_and_dates_the_earlier_boot(site):
    first = await Edge(site).start()
    first.connected.clear()
    await first.run(floating, 90)
    second = await Edge(site, "b2").start()
    await second.run(floating, 30)
    assert second.resent() == [("b1", seq) for seq in range(1, 91)]
    assert second.backfills[0].started_at == START
    assert 90 < second.backfills[0].age_s < 100
    assert second.files() == []


async def test_stopping_writes_what_was_only_in_memory(site):
    edge = Edge(site)
    running = asyncio.create_task(edge.spool.run(edge))
    await asyncio.sleep(0)
    edge.spool.keep(floating(1), floating(1).encode())
    running.cancel()
    await asyncio.wait([running])
    again = await Edge(site, "b2").start()
    await again.run(floating, 5)
    assert again.resent() == [("b1", 1)]


@pytest.mark.failure(23)
async def test_a_power_cut_in_mid_write_costs_only_the_last_frame(site):
    edge = await Edge(site).start()
    edge.connected.clear()
    await edge.run(loaded, 50)
    (path,) = edge.files()
    path.write_bytes(path.read_bytes()[:-15])
    again = await Edge(site, "b2").start()
    await again.run(floating, 10)
    assert again.resent() == [("b1", seq) for seq in range(1, 50)]
    assert again.spool.faults == {}


@pytest.mark.failure(23)
async def test_a_garbled_file_gives_only_true_frames_and_is_kept_aside(site):
    edge = await Edge(site).start()
    edge.connected.clear()
    await edge.run(loaded, 200)
    (path,) = edge.files()
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 8] = b"\xa5" * 8
    path.write_bytes(data)
    again = await Edge(site, "b2").start()
    await again.run(floating, 30)
    frames = [frame for message in again.backfills for frame in message.frames]
    assert 80 < len(frames) < 200
    assert all(frame == loaded(frame.seq) for frame in frames)
    assert ".damaged" in again.spool.faults["edge_storage"]
    assert [kept.read_bytes() for kept in again.files()] == [data]


async def test_files_of_a_newer_format_are_left_alone(site):
    edge = Edge(site)
    edge.folder.mkdir(parents=True)
    (newer := edge.folder / "000000001-b0.v2.gz").write_bytes(b"?")
    await (await edge.start()).run(floating, 20)
    assert edge.files() == [newer]
    assert "newer jarwatch" in edge.spool.faults["edge_storage"]


@pytest.mark.failure(23)
async def test_with_no_disk_the_newest_frames_wait_in_memory(site, monkeypatch):
    monkeypatch.setattr(pending_frames, "MAX_MEMORY_BYTES", 100 * len(floating(999).encode()))
    site.data_dir.write_text("in the way")
    edge = await Edge(site).start()
    edge.connected.clear()
    await edge.run(floating, 300)
    assert set(edge.spool.faults) == {"edge_storage", "spool_dropped"}
    site.data_dir.unlink()
    edge.connected.set()
    await edge.run(floating, 30)
    assert len(edge.resent()) + edge.spool.dropped == 300
    assert 95 < len(edge.resent()) <= 100
    assert set(edge.spool.faults) == {"spool_dropped"}


@pytest.mark.failure(23)
async def test_a_confirmation_during_a_failing_write_costs_no_earlier_frame(site, monkeypatch):
    edge = await Edge(site).start()
    edge.connected.clear()
    await edge.run(floating, 1)
    loop = asyncio.get_running_loop()

    def append(appender, entries, sync):
        loop.call_soon_threadsafe(edge.spool.confirm, b'{"boots": {"b1": [[2, 2]]}}')
        raise OSError("the card is full")

    with monkeypatch.context() as patch:
        patch.setattr(pending_frames.Appender, "append", append)
        await edge.run(floating, 1)
    edge.connected.set()
    await edge.run(floating, 30)
    assert ("b1", 1) in edge.resent()


async def test_a_full_spool_drops_its_oldest_and_says_so_until_it_has_been_heard(tmp_path):
    noise = random.Random(1)

    def noisy(second, **fields):
        return floating(second, jar_v=[noise.uniform(13, 14) for _ in range(20)], **fields)

    edge = await Edge(history_site(tmp_path, "[spool]\nmax_mb = 0.1")).start()
    edge.connected.clear()
    for _ in range(40):
        await edge.run(noisy, 20)
        assert edge.disk_bytes() <= 100_000
    edge.connected.set()
    await edge.run(floating, 30)
    assert f"dropped {edge.spool.dropped} frames" in edge.spool.faults["spool_dropped"]
    await edge.run(floating, 70)
    assert edge.resent() == [("b1", seq) for seq in range(edge.spool.dropped + 1, 801)]
    assert edge.spool.faults == {}


async def test_large_frames_go_in_messages_that_the_controller_takes(site):
    edge = await Edge(site).start()
    edge.loses = lambda frame: frame.seq <= 60
    await edge.run(lambda n, **fields: floating(n, jar_v=[13.6123456] * 300, **fields), 80)
    assert len(edge.resent()) == 60
    assert max(len(message.encode()) for message in edge.backfills) <= MAX_BACKFILL_BYTES


async def test_a_confirmation_of_frames_not_yet_taken_is_ignored(site):
    edge = await Edge(site).start()
    edge.loses = lambda frame: frame.seq == 5
    await edge.run(floating, 6)
    edge.spool.confirm(json.dumps({"boots": {"b1": [[0, 10**9]]}}).encode())
    with pytest.raises(ValidationError):
        edge.spool.confirm(b'{"boots": 3}')
    await edge.run(floating, 20)
    assert edge.resent() == [("b1", 5)]
