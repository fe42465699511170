"""Shutdown stages as servers see them. Every Wake-on-LAN packet goes to a loopback port."""

import asyncio
import errno
import socket

import pytest

from jarwatch_controller.integrations.wake_on_lan import WakeOnLan
from tests.support.live_site import live_site, secret
from tests.support.nut import halts, nut_client, polled, ups_status, upsmon
from tests.support.servers import free_port
from tests.support.waiting import turns, until

LAB_PACKET = bytes.fromhex("ff" * 6 + "52540000000a" * 16)


class NetworkCard:
    def __init__(self, listener):
        self.port = listener.getsockname()[1]
        self._listener, self._packets = listener, []

    @property
    def packets(self):
        try:
            while True:
                self._packets.append(self._listener.recv(1024))
        except BlockingIOError:
            return self._packets


@pytest.fixture
def card():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.setblocking(False)
        yield NetworkCard(listener)


@pytest.fixture
def nut(tmp_path, card):
    login = {"password": secret(tmp_path, "nut", "s3cret")}
    loopback = login | {"wake_address": "127.0.0.1", "wake_port": card.port}
    users = {
        "lab": loopback | {"shutdown_after_s": 100, "wake": ["52:54:00:00:00:0A"]},
        "mail": loopback | {"shutdown_at_pct": 60, "wake": ["52-54-00-00-00-0b"]},
        "core": login,
    }
    return {"port": free_port(), "users": users}


def servers(site):
    return [
        (s.user, s.status) for each in site.controller.integrations for s in each.servers("ups1")
    ]


def phase(site, name):
    return site.state.shutdown_stages[name].phase


def stage_events(site):
    return [(event["detail"]["stage"], event["code"]) for event in site.events("shutdown_stage")]


async def test_two_upsmons_stop_at_their_own_stages(tmp_path, broker, nut):
    port = nut["port"]
    async with live_site(tmp_path, broker, nut=nut) as site:
        with upsmon(port, "lab", "s3cret") as lab, upsmon(port, "mail", "s3cret") as mail:
            site.plant.mains = False
            await site.run(90, dt_s=5)
            await polled(site, lab)
            assert not lab.halted
            await site.run(15, dt_s=5)
            await halts(site, lab)
            await site.run_until(lambda: site.state.soc_pct < 70, dt_s=10)
            await polled(site, mail)
            assert not mail.halted
            assert servers(site) == [("lab", "stopped"), ("mail", "logged_in")]
            await site.run_until(lambda: phase(site, "mail") == "signalled", dt_s=10)
            await halts(site, mail)
        assert site.state.soc_pct == pytest.approx(59, abs=1.5)
        assert await ups_status(port) == "OB DISCHRG"
        assert not site.plant.terminals.shutdown
        assert stage_events(site) == [("lab", "shutdown"), ("mail", "shutdown")]


async def test_if_mains_returns_between_the_stages_only_the_first_stops_and_it_is_woken(
    tmp_path, broker, nut, card
):
    port = nut["port"]
    nut["users"]["lab"]["wake_at_pct"] = 92
    async with live_site(tmp_path, broker, nut=nut) as site:
        with upsmon(port, "mail", "s3cret") as mail:
            with upsmon(port, "lab", "s3cret") as lab:
                site.plant.mains = False
                await site.run(300, dt_s=10)
                await halts(site, lab)
            site.plant.mains = True
            await site.run(200, dt_s=10)
            await site.stop_controller()
            await site.start_controller()
            await site.run(60, dt_s=10)
            assert (phase(site, "lab"), card.packets) == ("waiting", [])

            await site.run_until(lambda: card.packets, dt_s=30)
            assert site.state.soc_pct >= 92
            with upsmon(port, "lab", "s3cret") as lab:
                await polled(site, lab)
                assert phase(site, "lab") == "waking"
                await site.run_until(lambda: phase(site, "lab") == "running", dt_s=30)
                await polled(site, lab)
                await site.meanwhile(until(lambda: len(servers(site)) == 2, "both logins"))
                assert servers(site) == [("lab", "logged_in"), ("mail", "logged_in")]
                assert not (lab.halted or mail.halted)
        assert set(card.packets) == {LAB_PACKET}
        assert stage_events(site) == [("lab", "shutdown"), ("lab", "wake")]


async def test_only_the_stages_own_login_reads_fsd_and_its_primary_stops_nobody_else(
    tmp_path, broker, nut
):
    nut["users"]["lab"]["role"] = "primary"
    status, password = "GET VAR ups1 ups.status", "PASSWORD s3cret"
    async with live_site(tmp_path, broker, nut=nut) as site, nut_client(nut["port"]) as lab:
        site.plant.mains = False
        await site.run(110, dt_s=10)
        assert "FSD OB LB" in await lab.ask("USERNAME lab", password, status)
        for login in (["USERNAME core", password], ["USERNAME lab", "PASSWORD no"], []):
            async with nut_client(nut["port"]) as other:
                assert '"OB DISCHRG"' in await other.ask(*login, status)
        site.plant.mains = True
        await site.run(2)
        assert await site.meanwhile(lab.ask("FSD ups1")) == "OK FSD-SET"
        await site.run(10)
        assert site.state.supply == "on"
        assert "FSD" not in await lab.ask(status)


async def test_a_packet_that_cannot_be_sent_raises_an_alarm_and_is_sent_again(
    tmp_path, broker, nut, card, monkeypatch
):
    async def unreachable(*_):
        raise OSError(errno.ENETUNREACH, "Network is unreachable")

    monkeypatch.setattr("jarwatch_controller.integrations.wake_on_lan.REPEAT_S", 0.1)
    async with live_site(tmp_path, broker, nut=nut) as site:
        (sender,) = (each for each in site.controller.integrations if isinstance(each, WakeOnLan))
        with monkeypatch.context() as broken:
            broken.setattr(asyncio.get_running_loop(), "sock_sendto", unreachable)
            site.plant.mains = False
            await site.run(110, dt_s=10)
            site.plant.mains = True
            await site.run_until(lambda: phase(site, "lab") == "waking", dt_s=10)
            await site.meanwhile(until(lambda: "outlet_fault" in site.alarms, "the alarm"))
            assert "lab cannot be sent to 127.0.0.1" in sender.faults["outlet_fault"]
        await site.meanwhile(until(lambda: len(card.packets) >= 2, "two packets"))
        await turns()
        assert not sender.faults
