"""Events wait for the disk, and orders do not. On a real broker."""

import threading
from datetime import UTC, datetime

import pytest

from jarwatch.loopback import running
from jarwatch_controller.app import build_controller
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.service import store
from jarwatch_controller.service.controller import Controller
from tests.support.frames import make_frame
from tests.support.history import HistoryRig, at, floating, history_site, loaded
from tests.support.observer import Observer
from tests.support.sites import write_site
from tests.support.waiting import until

pytestmark = pytest.mark.failure(49)


@pytest.fixture
def seen(broker):
    with Observer(broker.port) as seen:
        yield seen


@pytest.fixture
def hung_disk(monkeypatch):
    """Writes of the state wait until this is set."""
    works, write = threading.Event(), store.Store._write
    monkeypatch.setattr(store.Store, "_write", lambda *given: works.wait() and write(*given))
    yield works
    works.set()


async def reach_the_cutoff(controller, seen):
    await controller.link.connected.wait()
    for second, jar_v in ((1, 12.0), (2, 9.6), (6, 9.6)):
        seen.publish("telemetry", make_frame(second, [12.0, jar_v], -20.0, mains=False))
    await until(lambda: "disconnect" in seen.actions(), "the order")


def codes(seen):
    return [event["code"] for event in seen.all("event")]


async def test_an_order_is_sent_before_its_event_is_saved_or_announced(
    tmp_path, broker, seen, hung_disk, monkeypatch
):
    monkeypatch.setattr(store, "LONGEST_WAIT_S", 600.0)
    controller = Controller(write_site(tmp_path, broker.port, jars=2))
    async with running(controller.run()):
        await reach_the_cutoff(controller, seen)
        await until(lambda: "jar_at_cutoff" in seen.alarms(), "the state")
        assert codes(seen) == []
        hung_disk.set()
        await until(lambda: "disconnect" in codes(seen), "the event")


async def test_a_disk_that_hangs_does_not_silence_the_events(
    tmp_path, broker, seen, hung_disk, monkeypatch
):
    monkeypatch.setattr(store, "LONGEST_WAIT_S", 0.1)
    controller = Controller(write_site(tmp_path, broker.port, jars=2))
    async with running(controller.run()):
        await reach_the_cutoff(controller, seen)
        await until(lambda: "disconnect" in codes(seen), "the event")
        hung_disk.set()


@pytest.mark.parametrize("cabinet", ["ups1", "other"], ids=["same site file", "cabinet removed"])
async def test_history_takes_what_is_left_in_the_journal_and_then_empties_it(
    tmp_path, broker, seen, cabinet
):
    site = write_site(tmp_path, broker.port, jars=2)
    without_history = Controller(site)
    async with running(without_history.run()):
        await reach_the_cutoff(without_history, seen)
        for second in (7, 60):
            seen.publish("telemetry", make_frame(second, [13.0, 13.0], 1.0, mains=True))
        await until(lambda: "ended" in codes(seen), "the end of the discharge")
    site = write_site(tmp_path, broker.port, jars=2, cabinets=[cabinet])
    reader, announced = Reader(history_path(site)), {e["id"] for e in seen.all("event")}
    async with running(build_controller(site).run()):
        await until(lambda: announced <= {e.id for _, e in reader.events(None, 99)}, "history")
        await until(lambda: not store.Store(store.state_path(site)).load_journal(), "the trim")
    assert len(reader.discharges("ups1", 9)) == 1


async def test_an_event_from_the_journal_has_the_time_of_its_frame(tmp_path):
    before = HistoryRig(history_site(tmp_path))
    await before.take(floating(n) for n in range(3))
    controller = before.controller
    async with running(controller._store.run()):
        for second in (3, 4, 5):
            out = controller.cabinets["ups1"].on_frame(loaded(second), Now(0.0, datetime.now(UTC)))
            controller.journal.add("ups1", out)
        await until(lambda: store.Store(store.state_path(before.site)).load_journal(), "the save")
    after = HistoryRig(before.site)
    await after.recorder.flush()
    [event] = [event for _, event in after.reader.events(None, 9) if event.kind == "power"]
    assert at(3) <= event.time <= at(5)


async def test_refused_actions_have_a_rate_limit_and_changes_are_always_recorded(tmp_path):
    controller = Controller(history_site(tmp_path))
    for result in ["forbidden"] * 500:
        controller.record_action("ups1", "edit_register", "No", source="a test", result=result)
    refusals = controller.journal.last
    controller.record_action("ups1", "edit_register", "Saved", source="a test")
    assert 30 <= refusals == controller.journal.last - 1 < 500
