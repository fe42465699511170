"""Debian's own upsmon, upsc and upsd against a simulated cabinet."""

import asyncio

import pytest

from tests.support.cable import cable
from tests.support.live_site import WEAK_JAR, live_site, secret
from tests.support.nut import halts, nut_client, polled, ups_status, upsc, upsd, upsmon
from tests.support.servers import free_port
from tests.support.waiting import until


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def nut(tmp_path, port):
    users = {
        "host": {"password": secret(tmp_path, "host", "s3cret")},
        "boss": {"password": secret(tmp_path, "boss", "t0psecret"), "role": "primary"},
    }
    return {"port": port, "users": users}


async def test_a_bare_nut_section_lets_upsc_read_every_cabinet(tmp_path, broker, port):
    cabinet = {"description": 'Hall "B" #2\n\\ café'}
    options = {"nut": {"port": port}, "names": ("ups1", "ups2"), "cabinet": cabinet}
    async with live_site(tmp_path, broker, **options) as site:
        assert await upsc("-l", f"127.0.0.1:{port}") == ["ups1", "ups2"]
        shown = dict(line.split(": ", 1) for line in await upsc(f"ups1@127.0.0.1:{port}"))
        assert shown["ups.status"].startswith("OL")
        assert float(shown["battery.voltage"]) == pytest.approx(site.state.voltage_v, abs=0.001)
        assert shown["battery.packs"] == "4"
        assert shown["device.description"] == 'Hall "B" #2 \\ cafe'
        assert await upsc(f"ups2@127.0.0.1:{port}") == ["Error: Data stale"]


@pytest.mark.failure(5, 7)
async def test_a_weak_jar_stops_servers_before_the_disconnect_and_they_come_back(
    tmp_path, broker, port, nut
):
    async with live_site(tmp_path, broker, nut=nut) as site:
        plant = site.plant
        plant.jar("a", WEAK_JAR).capacity_factor, plant.mains = 0.6, False
        await site.run_until(lambda: "battery_low" in site.alarms, dt_s=4)
        with upsmon(port, "host", "s3cret") as host:
            await polled(site, host)
            assert "LB" not in await ups_status(port)
            assert not host.halted
            await site.run_until(lambda: site.state.supply != "on")
            assert (await ups_status(port)).startswith("FSD OB LB")
            await halts(site, host)
        assert site.state.cause.jar == WEAK_JAR
        assert not plant.terminals.disconnect
        assert await site.run_until(lambda: plant.terminals.disconnect) > plant.hosts_stop_s

        plant.mains = True
        await site.run_until(lambda: plant.hosts == "running", dt_s=20)
        with upsmon(port, "host", "s3cret") as host:
            await polled(site, host)
            assert not host.halted
            assert (await ups_status(port)).startswith("OL")


@pytest.mark.failure(4)
async def test_a_battery_test_stops_no_host_and_an_outage_in_it_does(tmp_path, broker, port, nut):
    async with live_site(tmp_path, broker, nut=nut) as site:
        await site.fill()
        with upsmon(port, "boss", "t0psecret", "primary") as host:
            assert (await site.send("battery_test", duration_s=300))["ok"]
            await site.run(60, dt_s=2)
            assert site.plant.terminals.strings["a"].current_a < -15
            await polled(site, host)
            assert await ups_status(port) == "OL DISCHRG"
            assert await upsc(f"ups1@127.0.0.1:{port}", "ups.test.result") == ["In progress"]
            assert not host.halted

            await site.drain_weak_jar()
            await halts(site, host)
        # The primary's own FSD, which followed ours, has not become a command.
        assert site.state.cause.by == "controller"
        assert [event["code"] for event in site.events("command")] == ["battery_test"]


@pytest.mark.failure(1)
async def test_a_4_s_network_drop_in_an_outage_stops_no_host(tmp_path, broker, port, nut):
    patient = {"stale_after_s": 120, "offline_after_s": 240}  # Five polls may be slow to come.
    async with (
        cable(broker.port) as network,
        live_site(tmp_path, broker, nut=nut, cabinet=patient, edge_port=network.port) as site,
    ):
        site.plant.mains = False
        await site.run(10)
        with upsmon(port, "host", "s3cret") as host:
            await polled(site, host, 1)
            network.cut()
            enough = host.polls + 5
            await until(lambda: host.polls >= enough or host.halted, "five polls", 20)
            assert site.state.status == "offline"
            assert "Data stale" not in host.log()
            network.repair()
            await until(site.agent.link.connected.is_set, "the edge")
            await polled(site, host, 1)
            assert site.state.status == "online"
            assert not host.halted


async def test_upsmon_with_a_wrong_password_is_refused(tmp_path, broker, port, nut, caplog):
    async with live_site(tmp_path, broker, nut=nut) as site:
        with upsmon(port, "host", "s3cre7") as host:
            await site.meanwhile(until(lambda: "ACCESS-DENIED" in host.log(), "the refusal", 20))
            async with nut_client(port) as client:
                assert await client.ask("GET NUMLOGINS ups1") == "NUMLOGINS ups1 0"
    assert "refused the password of host" in caplog.text
    assert "s3cre" not in caplog.text


@pytest.mark.failure(5)
async def test_a_primarys_fsd_stops_secondaries_and_the_edge_alone_cycles_the_power(
    tmp_path, broker, port, nut, monkeypatch
):
    async with live_site(tmp_path, broker, nut=nut) as site:
        with upsmon(port, "host", "s3cret") as host:
            await polled(site, host, 1)
            async with nut_client(port) as boss:
                ask = boss.ask("USERNAME boss", "PASSWORD t0psecret", "FSD ups1")
                assert await site.meanwhile(ask) == "OK FSD-SET"
            assert (await ups_status(port)).startswith("FSD OL")
            await halts(site, host)
        # The controller is one of the servers.
        await site.stop_controller()
        monkeypatch.setattr("jarwatch_edge.gate.freshness.SILENT_AFTER_S", 0.0)
        await site.run_until(lambda: site.plant.hosts == "off", 600)
        await site.run_until(lambda: site.plant.hosts == "running", 600)

        await site.start_controller()
        assert site.cabinet.logic.describe()["supply"] != "on"
        assert await ups_status(port) == "ERR DATA-STALE"
        await site.step()
        assert (await ups_status(port)).startswith("OL")


async def test_an_existing_upsd_gets_fsd_once_however_late_it_answers(tmp_path, broker, caplog):
    with upsd("two words") as server:
        password = secret(tmp_path, "upsd", "two words")
        settings = {"ups": "rack", "port": server.port, "username": "jarwatch"}
        cabinet = {"upsd": settings | {"password": password}}
        async with live_site(tmp_path, broker, cabinet=cabinet, contactor=False) as site:
            await site.meanwhile(until(lambda: "outlet_fault" in site.alarms, "the alarm"))
            await site.drain_weak_jar()
            await asyncio.to_thread(server.start)
            await site.meanwhile(until(lambda: "set FSD" in server.output(), "the FSD", 20))
            await site.meanwhile(until(lambda: "forced a shutdown" in caplog.text))
            assert (await ups_status(server.port, "rack")).startswith(("FSD", "ERR DATA-STALE"))

            # Mains returns, and the UPS starts its servers while the battery still recharges.
            site.plant.mains = True
            await site.run(10)
            await site.stop_controller()
            await site.start_controller()
            await site.run(10)
            assert site.state.supply != "on"
        assert server.output().count("set FSD") == 1
    assert "two words" not in caplog.text
