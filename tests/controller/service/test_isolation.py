"""An exception in one cabinet's logic costs another cabinet nothing. On a real broker."""

import sqlite3
from contextlib import asynccontextmanager, closing

import pytest

from jarwatch.loopback import running
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.messages import OFFLINE
from tests.support.frames import make_frame
from tests.support.observer import Observer
from tests.support.sites import write_site
from tests.support.waiting import until

BROKEN, HEALTHY = "ups1", "ups2"
"""The broken cabinet comes first in every loop over the cabinets."""
LOADED_V, EMPTY_V = [12.0] * 4, [12.0, 12.0, 9.6, 12.0]


def explode(*_, **__):
    raise RuntimeError("a bug")


class Site:
    def __init__(self, controller, seen):
        self.controller, self.seen = controller, seen
        self.broken = controller.cabinets[BROKEN]

    def send(self, name, uptime_s, jar_v=LOADED_V):
        self.seen.publish("telemetry", make_frame(uptime_s, jar_v, -20.0, mains=False), name)

    def alarm(self, name, code):
        alarms = (self.seen.last("state", name) or {}).get("alarms", [])
        return next((alarm["message"] for alarm in alarms if alarm["code"] == code), None)

    def saved_seq(self, name):
        with closing(sqlite3.connect(self.controller.site.data_dir / "state-hq.sqlite")) as file:
            seq = "json_extract(CAST(json AS TEXT), '$.cursor.boots.' || ? || '[0]')"
            query = f"SELECT {seq} FROM memory WHERE cabinet = ? AND part = 'cabinet'"
            rows = file.execute(query, [make_frame(0, LOADED_V).boot_id, name]).fetchall()
        return rows[0][0] if rows else None

    async def assert_the_other_is_protected_and_saved(self):
        self.send(HEALTHY, 11, EMPTY_V)
        self.send(HEALTHY, 15, EMPTY_V)
        await until(lambda: "disconnect" in self.seen.actions(HEALTHY), "the disconnect")
        await until(lambda: self.saved_seq(HEALTHY) == 15, "the save")


@asynccontextmanager
async def serving(folder, broker, seen):
    settings = write_site(folder, broker.port, jars=4, cabinets=[BROKEN, HEALTHY], stale_after_s=60)
    site = Site(Controller(settings), seen)
    async with running(site.controller.run()):
        await site.controller.link.connected.wait()
        for name in (BROKEN, HEALTHY):
            site.send(name, 10)
        await until(lambda: site.saved_seq(BROKEN) == site.saved_seq(HEALTHY) == 10, "the saves")
        yield site


@pytest.fixture
def seen(broker):
    with Observer(broker.port) as seen:
        yield seen


@pytest.fixture
async def site(tmp_path, broker, seen):
    async with serving(tmp_path, broker, seen) as site:
        yield site


def logged(caplog, text):
    return any(text in r.getMessage() and "a bug" in str(r.exc_info) for r in caplog.records)


async def test_a_tick_that_always_fails_is_announced_once_and_alarmed(site, seen, caplog):
    ticks = []
    site.broken.tick = lambda *_, **__: ticks.append(1) or explode()
    await until(lambda: len(ticks) >= 3, "three ticks")
    await site.assert_the_other_is_protected_and_saved()
    message = "Software error: the controller could not update the status for ups1"
    assert site.alarm(HEALTHY, "software_fault") == message
    events = [event for event in seen.all("event", BROKEN) if event["code"] == "software_fault"]
    assert [(event["kind"], event["message"]) for event in events] == [("alarm_raised", message)]
    assert logged(caplog, "ups1: software error: could not update the status")


async def test_a_will_that_fails(site, seen, caplog):
    site.broken.on_will = explode
    seen.publish("availability", OFFLINE, BROKEN)
    message = await until(lambda: site.alarm(BROKEN, "software_fault"), "the alarm")
    assert "could not handle the offline message for ups1" in message
    await site.assert_the_other_is_protected_and_saved()
    assert logged(caplog, "ups1: software error: could not handle the offline message")


@pytest.mark.parametrize("step", ["protect", "follow_up"])
async def test_a_frame_that_fails(site, caplog, step):
    setattr(site.broken, step, explode)
    site.send(BROKEN, 11)
    assert "could not process" in await until(lambda: site.alarm(BROKEN, "bad_frames"))
    await site.assert_the_other_is_protected_and_saved()
    assert logged(caplog, "ups1: software error: could not process a frame")


async def test_a_frame_is_still_taken_if_its_priority_cannot_be_found(site, caplog):
    site.broken.__class__ = type("Broken", (type(site.broken),), {"near_cutoff": property(explode)})
    site.send(BROKEN, 11)
    await until(lambda: site.broken.frame.seq == 11, "the frame")
    await until(lambda: site.alarm(BROKEN, "software_fault"), "the alarm")
    assert logged(caplog, "ups1: software error")


@pytest.mark.parametrize("over_mqtt", [True, False])
async def test_a_command_that_fails_still_gets_a_reply(site, seen, caplog, over_mqtt):
    site.broken.obey = explode
    if over_mqtt:
        seen.publish("command/float", {"id": "7"}, BROKEN)
        reply = await until(lambda: seen.last("reply", BROKEN), "the reply")
    else:
        reply = dict(await site.controller.command(BROKEN, "float", b'{"id": "7"}', source="test"))
    assert (reply["id"], reply["ok"], reply["code"]) == ("7", False, "software_error")
    assert reply["message"].startswith("Command failed: the controller had a software error")
    message = await until(lambda: site.alarm(BROKEN, "software_fault"), "the alarm")
    assert "could not carry out a command for ups1" in message
    await site.assert_the_other_is_protected_and_saved()
    assert logged(caplog, "ups1: software error: could not carry out a command")


async def test_a_save_that_fails_keeps_the_last_one_and_is_alarmed_until_one_works(site, caplog):
    site.broken.memory = explode
    site.send(BROKEN, 11)
    await until(lambda: site.broken.frame.seq == 11, "the frame")
    await site.controller.command(BROKEN, "maintenance", b"", source="test")
    message = await until(lambda: site.alarm(BROKEN, "state_storage"), "the alarm")
    assert message == "Software error: the controller could not save the state of ups1"
    await site.assert_the_other_is_protected_and_saved()
    assert site.saved_seq(BROKEN) == 10
    assert logged(caplog, "ups1: software error: could not save the state")

    del site.broken.memory
    await site.controller.command(BROKEN, "maintenance", b"", source="test")
    await until(lambda: not site.alarm(BROKEN, "state_storage"), "the alarm to clear")
    assert site.saved_seq(BROKEN) == 11


async def test_at_shutdown_the_other_is_saved_and_neither_is_left_online(
    tmp_path, broker, seen, caplog
):
    async with serving(tmp_path, broker, seen) as site:
        site.send(HEALTHY, 11)
        await until(lambda: site.controller.frames == 3, "the frame")
        site.broken.last_state = site.broken.memory = explode
    assert (site.saved_seq(BROKEN), site.saved_seq(HEALTHY)) == (10, 11)
    await until(lambda: {seen.last("state", n)["status"] for n in (BROKEN, HEALTHY)} == {"stale"})
    assert logged(caplog, "ups1: software error: could not report the last state")
