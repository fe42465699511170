"""Every command, from the real broker down to a simulated charger and relays on emulated chips."""

import pytest

from jarwatch_controller.integrations.base import Integration
from jarwatch_schemas.commands import COMMAND_BURST, MAX_COMMAND_BYTES
from tests.support.live_site import JARS, WEAK_JAR, live_site
from tests.support.waiting import until

CELLS = 6 * JARS


@pytest.fixture
async def site(tmp_path, broker):
    """Full, and floating."""
    async with live_site(tmp_path, broker) as site:
        await site.fill()
        yield site


def battery_a(site):
    return site.plant.terminals.strings["a"].current_a


def cell_v(site):
    return site.plant.charger.voltage_v / CELLS


async def applied(site, name, **arguments):
    reply = await site.send(name, **arguments)
    assert (reply["code"], reply["applied"]) == ("ok", True), reply


async def refused(site, name, payload, code):
    """Refused with this code and an audit event, and nothing moves."""
    before = site.hardware, site.state.mode, site.state.maintenance, site.state.testing
    recorded = len(site.events("command"))
    reply = await site.send(name, payload)
    assert (reply["ok"], reply["code"]) == (False, code), reply
    await site.run(3)
    after = site.hardware, site.state.mode, site.state.maintenance, site.state.testing
    assert after[0] == pytest.approx(before[0], abs=0.05)
    assert after[1:] == before[1:]
    [event] = await until(lambda: site.events("command")[recorded:], "the audit")
    assert event["detail"]["result"] == code
    return reply["message"]


async def test_status_gives_the_state_and_only_other_commands_are_events(site):
    reply = await site.send("status", id="s1")
    assert (reply["id"], reply["applied"], reply["state"]["status"]) == ("s1", None, "online")
    assert reply["state"]["voltage_v"] == pytest.approx(site.plant.charger.output_v, abs=0.1)
    await site.send("acknowledge", user="ana", note="<b>night shift</b>")
    [event] = site.events("command")
    assert (event["detail"]["user"], event["detail"]["note"]) == ("ana", "<b>night shift</b>")
    assert (await site.send("status", b""))["ok"]


async def test_overcharge_equalize_and_float_move_the_charger(site):
    await applied(site, "overcharge")
    assert cell_v(site) == pytest.approx(2.40, abs=0.01)
    await applied(site, "float")
    assert cell_v(site) == pytest.approx(2.27, abs=0.01)
    await applied(site, "equalize", duration_s=600)
    assert cell_v(site) > 2.35
    assert await site.run_until(lambda: cell_v(site) < 2.28, dt_s=20) == pytest.approx(600, abs=40)


async def test_a_current_limit_and_an_inhibit_hold_the_battery_and_expire(tmp_path, broker):
    async with live_site(tmp_path, broker, plant={"soc": 0.5}) as site:
        assert battery_a(site) == pytest.approx(2.4)
        await applied(site, "limit_charge_current", current_a=0.5, duration_s=60)
        await site.run(50, dt_s=5)
        assert battery_a(site) == pytest.approx(0.5)
        await site.run(20, dt_s=5)
        assert battery_a(site) == pytest.approx(2.4)

        await applied(site, "inhibit_charge", duration_s=60)
        await site.run(50, dt_s=5)
        assert battery_a(site) == pytest.approx(0.0, abs=0.05)
        await site.run(20, dt_s=5)
        assert battery_a(site) == pytest.approx(2.4)


@pytest.mark.failure(5)
async def test_shutdown_waits_can_be_cancelled_and_holds_until_restore(site):
    plant = site.plant
    reply = await site.send("shutdown", delay_s=60)
    assert (reply["ok"], reply["applied"]) == (True, False)
    await site.run(50, dt_s=5)
    assert (await site.send("cancel_shutdown"))["ok"]
    await site.run(50, dt_s=5)
    assert plant.hosts == "running"

    await applied(site, "shutdown")
    assert (plant.terminals.shutdown, plant.terminals.disconnect) == (True, False)
    assert "restore" in await refused(site, "cancel_shutdown", b"", "unsafe")
    assert await site.run_until(lambda: plant.terminals.disconnect) > plant.hosts_stop_s
    await site.run(1800, dt_s=60)
    assert plant.hosts == "off"

    plant.mains = False
    await site.run(3)
    assert "no mains" in await refused(site, "restore", b"", "unsafe")
    plant.mains = True
    await site.run(3)
    assert (await site.send("restore"))["ok"]
    await site.run_until(lambda: plant.hosts == "running", 30)
    assert not plant.terminals.shutdown


class Records(Integration):
    def __init__(self):
        self.discharges = []

    def on_result(self, cabinet, out):
        self.discharges += filter(None, [out.discharge])


@pytest.mark.failure(4)
async def test_a_battery_test_loads_the_battery_and_records_each_jar(site):
    await site.controller.start_integration(records := Records())
    site.plant.jar("a", WEAK_JAR).capacity_factor = 0.7
    await applied(site, "battery_test", duration_s=120)
    await site.run(60, dt_s=2)
    drawn_a = -battery_a(site)
    assert drawn_a == pytest.approx(1000 / 49, rel=0.1)
    await site.run_until(lambda: records.discharges, 300)

    [record] = records.discharges
    assert (record.kind, record.finished, record.cutoff) == ("test", True, None)
    assert record.duration_s == pytest.approx(120, abs=5)
    assert record.delivered_ah == pytest.approx(drawn_a * 120 / 3600, rel=0.05)
    assert len(record.jars) == JARS
    assert min(record.jars, key=lambda jar: jar.end_v).jar == WEAK_JAR
    await until(lambda: site.events("discharge"), "the event")
    assert site.events("discharge")[0]["detail"]["id"] == record.id
    assert [event["code"] for event in site.events("test")] == ["started", "passed"]
    assert battery_a(site) > 0
    assert not site.observer.all("shutdown")
    assert not site.events("power")
    assert "not full" in await refused(site, "battery_test", b"", "unsafe")


@pytest.mark.failure(4)
async def test_the_cutoff_works_after_an_aborted_test_in_maintenance_and_manual_mode(site):
    await applied(site, "battery_test")
    await site.run(10)
    assert battery_a(site) < -15
    await applied(site, "abort_test")
    await site.run(2)
    assert battery_a(site) > 0
    assert (await site.send("maintenance", duration_s=7200))["ok"]
    assert (await site.send("set_mode", mode="manual"))["ok"]

    await site.drain_weak_jar()
    await site.run_until(lambda: site.plant.terminals.disconnect)
    assert (site.state.maintenance, site.state.mode) == (True, "manual")

    site.plant.mains = True
    await site.run(20, dt_s=2)
    assert "jar_at_cutoff" in site.alarms
    assert (await site.send("acknowledge", code="jar_at_cutoff", jar=WEAK_JAR))["ok"]
    assert "jar_at_cutoff" not in site.alarms

    def capacity_pct():
        return site.cabinet.logic.monitor.gauge.jars()[WEAK_JAR - 1].capacity_pct

    assert capacity_pct() < 80
    assert (await site.send("replace_jar", jar=WEAK_JAR))["ok"]
    await site.run(2)
    assert capacity_pct() is None


async def test_manual_mode_keeps_a_scheduled_test_from_starting(tmp_path, broker):
    async with live_site(tmp_path, broker, cabinet={"tests": {"every_days": 1}}) as site:
        assert (await site.send("set_mode", mode="manual"))["ok"]
        await site.run(1.1 * 86_400, dt_s=1200)
        assert not site.events("test")
        assert (await site.send("set_mode", mode="automatic"))["ok"]
        await site.run(5)
        assert battery_a(site) < -15


@pytest.mark.failure(19)
async def test_bad_commands_get_their_codes_and_change_nothing(site):
    for name, payload, code in [
        ("shutdown", {"expires_at": "2020-01-01T00:00:00Z"}, "expired"),
        ("shutdwn", b"", "unknown_command"),
        ("shutdown/now", b"", "unknown_command"),
        ("shutdown", b"{", "invalid"),
        ("shutdown", b"[]", "invalid"),
        ("shutdown", b"\xff\xfe", "invalid"),
        ("shutdown", b'{"delay_s": NaN}', "invalid"),
        ("shutdown", {"delay_s": -1}, "invalid"),
        ("shutdown", {"delay": 600}, "invalid"),
        ("shutdown", {"expires_at": "2999-01-01T00:00:00"}, "invalid"),
        ("shutdown", {"pad": "x" * MAX_COMMAND_BYTES}, "too_large"),
        ("limit_charge_current", {}, "invalid"),
        ("equalize", {"duration_s": 1e9}, "invalid"),
        ("replace_jar", {"jar": JARS + 1}, "invalid"),
        ("set_mode", {"mode": "manual", "load": [1]}, "unsupported"),
    ]:
        await refused(site, name, payload, code)
    reply = await site.send("shutdown", id="far", cabinet="ups9")
    assert (reply["id"], reply["code"]) == ("far", "unknown_cabinet")
    assert site.plant.hosts == "running"


async def test_equalizing_a_hot_string_is_unsafe(site):
    site.plant.ambient_c = 38
    await site.run_until(lambda: site.state.temperature_c > 36, 86_400, dt_s=600)
    assert "°C" in await refused(site, "equalize", b"", "unsafe")


@pytest.mark.failure(19)
async def test_a_retained_command_does_nothing_when_the_controller_starts(site):
    await site.stop_controller()
    site.observer.publish("command/shutdown", {"id": "old"}, retain=True)
    await site.start_controller()
    reply = await site.meanwhile(until(lambda: site.observer.last("reply"), "the reply"))
    assert (reply["id"], reply["code"]) == ("old", "retained")
    await site.run(10)
    assert not site.plant.terminals.shutdown


@pytest.mark.failure(19)
async def test_a_repeated_id_gets_its_first_reply_and_does_nothing_even_after_a_restart(site):
    first = await site.send("overcharge", id="once")
    assert first["applied"]
    await applied(site, "float")
    assert await site.send("overcharge", id="once") == first
    await site.stop_controller()
    await site.start_controller()
    await site.run(2)
    assert await site.send("overcharge", id="once") == first
    await site.run(5)
    assert cell_v(site) == pytest.approx(2.27, abs=0.01)


async def test_a_flood_is_answered_as_rate_limited(site):
    count = 3 * COMMAND_BURST
    for _ in range(count):
        site.agent.link.publish("jarwatch/v1/hq/ups1/command/status", b"")
    await until(lambda: len(site.observer.all("reply")) == count, "every reply")
    codes = [reply["code"] for reply in site.observer.all("reply")]
    assert set(codes) == {"ok", "rate_limited"}
    assert codes.count("ok") >= COMMAND_BURST
