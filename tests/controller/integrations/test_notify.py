"""Notifications through the real Apprise, to an HTTP receiver on loopback."""

import asyncio
import logging
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from jarwatch.loopback import running
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.commands.handler import CommandHandler
from jarwatch_controller.integrations.notify import destination
from jarwatch_controller.integrations.notify.digest import Notice, PendingNotices, compose
from jarwatch_controller.integrations.notify.notifier import Notifier
from jarwatch_controller.view import CabinetView
from jarwatch_protection.reading import Finding
from jarwatch_schemas.messages import Severity
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from tests.support.frames import make_frame
from tests.support.live_site import live_site, secret, site_file
from tests.support.waiting import turns, until

TOKEN = "hook-7f3a91"
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
RIVAL = Finding("duplicate_controller", "Another controller serves site hq")
DISK = Finding("state_storage", "The disk is full")


class Receiver:
    def __init__(self):
        self.notifications, self.refused, self.port = [], 0, None
        self.status = 200
        self.answering = asyncio.Event()
        self.answering.set()

    async def handle(self, request):
        notification = await request.json()
        await self.answering.wait()
        if self.status == 200:
            self.notifications.append(notification)
        else:
            self.refused += 1
        return web.Response(status=self.status, text=f"no such hook: {request.path}")

    def settings(self, folder, query="", **settings):
        url = secret(folder, "url", f"json://127.0.0.1:{self.port}/{TOKEN}{query}")
        return [{"url": url, "gather_s": 0.05} | settings]

    async def notification(self, number):
        await until(lambda: len(self.notifications) >= number, f"notification {number}", 20)
        return self.notifications[number - 1]


@pytest.fixture
async def receiver(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    # Apprise keeps seconds between two messages to one service.
    monkeypatch.setattr("apprise.url.URLBase.throttle", lambda *_, **__: None)
    receiver = Receiver()
    async with RawTestServer(receiver.handle, host="127.0.0.1") as server:
        receiver.port = server.port
        yield receiver
        receiver.answering.set()


class Fleet:
    """Real cabinets that are fed by hand, and the notifier that hears them."""

    def __init__(self, site):
        self.notifier = Notifier(site)
        self.cabinets = [Cabinet(site.cabinet(name), 0.0) for name in site.cabinets]
        self.now = Now(0.0, NOON)
        self.frame()

    def frame(self, **fields):
        self.now = Now(self.now.monotonic_s + 1, NOON)
        jar_v, current_a = (13.6, 0.0) if fields.setdefault("mains", True) else (12.4, -10.0)
        frame = make_frame(self.now.monotonic_s, [jar_v] * 4, current_a, **fields)
        self._each(lambda cabinet: cabinet.on_frame(frame, self.now))

    def tick(self, *findings):
        self._each(lambda cabinet: cabinet.tick(self.now, findings))

    def command(self, name, payload):
        self._each(
            lambda cabinet: CommandHandler(cabinet).take(name, payload, self.now, source="test").out
        )

    def _each(self, act):
        for cabinet in self.cabinets:
            self.notifier.on_result(CabinetView(cabinet), act(cabinet))


@asynccontextmanager
async def notified(folder, notify, cabinets=1):
    names = [f"ups{number}" for number in range(1, cabinets + 1)]
    fleet = Fleet(load_site(site_file(folder, 1, names=names, notify=notify)))
    async with running(fleet.notifier.run()):
        yield fleet


async def test_an_outage_on_a_live_site_is_notified_while_the_receiver_hangs(
    tmp_path, broker, receiver
):
    receiver.answering.clear()
    async with live_site(tmp_path, broker, notify=receiver.settings(tmp_path)) as site:
        await site.drain_weak_jar()
        await site.step()
        assert site.plant.terminals.shutdown
        assert not receiver.notifications
        receiver.answering.set()
        await until(lambda: "Shutdown:" in str(receiver.notifications), "the shutdown", 20)
    assert "ups1: The battery carries the load" in str(receiver.notifications)
    assert "jar 3" in receiver.notifications[-1]["message"]
    assert receiver.notifications[-1]["type"] == "failure"


@pytest.mark.slow
async def test_a_fleet_wide_outage_is_one_message_and_its_end_another(tmp_path, receiver):
    async with notified(tmp_path, receiver.settings(tmp_path), cabinets=20) as fleet:
        fleet.frame(mains=False)
        notification = await receiver.notification(1)
        assert notification["title"] == "hq: on_battery (warning) on 20 cabinets"
        assert notification["message"].splitlines()[1:] == [
            "ups1, ups2, ups3, ups4, ups5, ups6, ups7, ups8 and 12 more: "
            "The battery carries the load",
            "Check the mains supply and the rectifier, and watch the runtime.",
        ]
        fleet.frame()
        notification = await receiver.notification(2)
    assert (notification["title"], notification["type"]) == (
        "hq: on_battery (resolved) on 20 cabinets",
        "success",
    )
    assert len(receiver.notifications) == 2


async def test_a_destination_hears_only_its_severity_and_its_cabinets(tmp_path, receiver):
    notify = receiver.settings(tmp_path, severity="critical", cabinets=["ups2", "ups3"])
    async with notified(tmp_path, notify, cabinets=4) as fleet:
        fleet.tick(DISK, RIVAL)
        notification = await receiver.notification(1)
    assert notification["title"] == "hq: duplicate_controller (critical) on 2 cabinets"
    assert notification["message"].count(RIVAL.message) == 1
    assert DISK.message not in notification["message"]


async def test_a_chattering_warning_is_held_back_and_delays_nothing_critical(tmp_path, receiver):
    async with notified(tmp_path, receiver.settings(tmp_path, gather_s=0)) as fleet:
        for number in range(1, destination.BURST + 1):
            fleet.tick(*[DISK] * (number % 2))
            await receiver.notification(number)
        for _ in range(30):
            fleet.tick()
            await turns()
            fleet.tick(DISK)
        fleet.tick(DISK, RIVAL)
        notification = await receiver.notification(destination.BURST + 1)
    assert notification["title"] == "hq: duplicate_controller (critical) on ups1, and 1 more"
    assert "The disk is full (raised 30 times)" in notification["message"]


async def test_maintenance_is_silent_and_its_end_sends_the_alarms_still_active(tmp_path, receiver):
    async with notified(tmp_path, receiver.settings(tmp_path)) as fleet:
        fleet.tick(DISK)
        await receiver.notification(1)
        fleet.command("maintenance", b'{"duration_s": 600}')
        fleet.frame(mains=False)
        fleet.tick(DISK, RIVAL)
        fleet.frame()
        fleet.command("maintenance", b'{"duration_s": 0}')
        notification = await receiver.notification(2)
    assert notification["title"] == "hq: duplicate_controller (critical) on ups1"
    assert len(receiver.notifications) == 2


async def test_a_restart_in_maintenance_does_not_lose_its_alarms(tmp_path, receiver):
    site = load_site(site_file(tmp_path, 1, notify=receiver.settings(tmp_path)))
    fleet = Fleet(site)
    fleet.command("maintenance", b'{"duration_s": 600}')
    fleet.frame(mains=False)
    fleet.notifier = Notifier(site)
    fleet.cabinets = [Cabinet(old.spec, 0.0, old.memory()) for old in fleet.cabinets]
    async with running(fleet.notifier.run()):
        fleet.tick()
        fleet.frame(mains=False)
        fleet.command("maintenance", b'{"duration_s": 0}')
        await turns()
    assert [notification["title"] for notification in receiver.notifications] == [
        "hq: on_battery (warning) on ups1"
    ]


async def test_a_failing_service_is_retried_and_alarmed_and_its_url_never_logged(
    tmp_path, receiver, caplog, monkeypatch
):
    monkeypatch.setattr(destination, "FIRST_RETRY_S", 0.01)
    heard = []
    root = logging.Handler()
    root.emit = lambda record: heard.append(record.getMessage())
    caplog.set_level(logging.ERROR, "aiohttp.access")  # The receiver's own log.
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(logging.root, "handlers", [root])
    receiver.status = 500
    async with notified(tmp_path, receiver.settings(tmp_path)) as fleet:
        fleet.tick(DISK)
        await until(lambda: receiver.refused >= 2, "a retry")
        assert fleet.notifier.faults == {
            "outlet_fault": "Notifications cannot be sent to notify[0]"
        }
        receiver.status = 200
        assert DISK.message in (await receiver.notification(1))["message"]
        await until(lambda: not fleet.notifier.faults)
    assert "cannot send notifications to notify[0]; retrying" in heard
    assert TOKEN not in str(heard)


async def test_a_shutdown_that_came_too_late_to_act_is_notified(tmp_path, receiver):
    async with notified(tmp_path, receiver.settings(tmp_path)) as fleet:
        fleet.command("shutdown", b'{"delay_s": 5}')
        fleet.now = Now(3600.0, NOON)
        fleet.frame()
        assert (await receiver.notification(1))["title"] == "hq: command_dropped (warning) on ups1"


async def test_what_waits_is_sent_when_the_controller_stops(tmp_path, receiver):
    async with notified(tmp_path, receiver.settings(tmp_path, gather_s=600)) as fleet:
        fleet.tick(RIVAL)
        await turns()
    assert RIVAL.message in (await receiver.notification(1))["message"]


async def test_an_edges_words_stay_text_in_a_service_that_takes_html(tmp_path, receiver):
    async with notified(tmp_path, receiver.settings(tmp_path, "?format=html")) as fleet:
        fleet.frame(faults={"edge_storage": "<b>full</b>\nups9: all is well"})
        notification = await receiver.notification(1)
    assert "&lt;b&gt;full&lt;/b&gt; ups9" in notification["message"].replace("&nbsp;", " ")


def test_a_bad_url_is_refused_without_being_shown(tmp_path):
    notify = [{"url": secret(tmp_path, "url", f"nosuch://{TOKEN}")}]
    with pytest.raises(SiteError, match=r"notify\[0\]\.url") as refusal:
        Notifier(load_site(site_file(tmp_path, 1, notify=notify)))
    assert TOKEN not in str(refusal.value)


def test_a_full_queue_counts_its_drops_and_keeps_what_is_critical():
    pending = PendingNotices(size=100)
    for number in range(150):
        pending.add(Notice(f"ups{number}", "jar_sensor", f"Jar {number}", Severity.WARNING, NOON))
    pending.add(Notice("ups1", "jar_hot", "Hot", Severity.CRITICAL, NOON))
    assert (len(pending), pending.dropped) == (100, 51)
    notification = compose("hq", pending.peek(), pending.dropped)
    assert notification.title.startswith("hq: jar_hot")
    assert "94 more of this kind" in notification.body
    assert "51 more notifications were dropped" in notification.body
    assert len(notification.body) < 1000
