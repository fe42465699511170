"""Five clients of other makers watch one simulated outage through `jarwatch gateway`."""

import asyncio
from contextlib import ExitStack

import pytest
from pytest import approx

from jarwatch_schemas.site.loader import load_site
from tests.support.gateway import (
    ENTERPRISE,
    PASSWORD,
    UNKNOWN,
    UPS,
    BacnetClient,
    Mbpoll,
    NetSnmp,
    Snmptrapd,
    free_udp_port,
    point_list,
    v2c,
    v3,
)
from tests.support.live_site import WEAK_JAR, LiveSite, secret, site_file
from tests.support.servers import free_port, jarwatch
from tests.support.waiting import wait_until

WEAK, HEALTHY = f"a.jar{WEAK_JAR}", "a.jar1"
MAINS, BATTERY = 1, 2
ON, SHUTTING_DOWN, DISCONNECTED = 1, 2, 3
ONLINE, STALE, OFFLINE, NO_CONTROLLER, NO_BROKER = 1, 2, 3, 4, 5
WATCHED = ("status", "trouble", "power", "supply", "voltage_v", "current_a", "soc_pct")
WATCHED += ("alarm.on_battery", "alarm.jar_at_cutoff", "a.current_a")
WATCHED += tuple(f"{j}.{p}" for j in (WEAK, HEALTHY) for p in ("voltage_v", "severity", "replace"))


class Building:
    """The gateway as a process, and its clients."""

    def __init__(self, stack, folder, broker):
        modbus, snmp, bacnet, traps = free_port(), *(free_udp_port() for _ in range(3))
        community, password = secret(folder, "community", "c0mm"), secret(folder, "v3", PASSWORD)
        tables = {
            "modbus": {"port": modbus},
            "snmp": {
                "port": snmp,
                "community": community,
                "enterprise": ENTERPRISE,
                "users": {"nms": {"auth_password": password, "privacy_password": password}},
                "traps": [{"host": "127.0.0.1", "port": traps, "community": community}],
            },
            "bacnet": {"port": bacnet, "jars": True},
        }
        self.path = site_file(folder, broker.port, cabinet={"number": 7}, gateway=tables)
        self.rows = {point: row for (_, point), row in point_list(load_site(self.path)).items()}
        self.trapd = stack.enter_context(Snmptrapd(folder, traps, "authCommunity log c0mm\n"))
        self.gateway = stack.enter_context(jarwatch("gateway", self.path, log=folder / "gateway"))
        wait_until(lambda: "connected" in self.gateway.output() or not self.gateway.running)
        assert self.gateway.running, self.gateway.output()
        self.mbpoll, self.snmp = Mbpoll(modbus), NetSnmp(folder, snmp)
        self.bacnet = stack.enter_context(BacnetClient(bacnet))
        for point, confirmed in (("power", True), ("supply", False)):
            self.bacnet.ask("subscribe", self.bacnet.object(self.rows[point]), confirmed, 600)

    def modbus(self, point):
        row = self.rows[point]
        [value] = self.mbpoll.read(row["modbus_unit"], row["modbus_register"]).values()
        return None if value == UNKNOWN else value * float(row["scale"])

    def look(self, **until):
        """Wait until Modbus shows `until`. Then all protocols must agree on every watched point."""

        def shows():
            return all(self.modbus(point) == value for point, value in until.items())

        wait_until(shows, str(until))
        # Each protocol is read at its own moment, and the battery's voltage moves a little.
        wait_until(lambda: not self._disagreements(), "the protocols to agree")
        over_v3 = self.snmp.walk(v3("nms", "ups1"), f"{UPS}.2.1")
        assert over_v3 == {f"{UPS}.2.1.0": self.ups("2.1.0")}
        self.nut = self.snmp.nut_variables("c0mm@ups1")
        return self.seen

    def _disagreements(self):
        self.seen = {point: self.modbus(point) for point in WATCHED}
        self.walked = self.snmp.walk(v2c("c0mm@ups1"), UPS)
        self.walked |= self.snmp.walk(v2c("c0mm@ups1"), "1.3.6.1.4", "snmpbulkwalk")
        found = []
        for point, value in self.seen.items():
            row = self.rows[point]
            raw, bacnet = self.walked.get(row["snmp_oid"]), self.bacnet.read(row)
            others = [
                None if raw is None else raw * float(row["snmp_scale"]),
                None if self.bacnet.read(row, self.bacnet.RELIABILITY) else bacnet,
            ]
            near = None if value is None else approx(value, rel=0.01, abs=0.1 * bool(row["unit"]))
            found += [(point, value, others)] * (others != [near, near])
        return found

    def ups(self, oid):
        return self.walked.get(f"{UPS}.{oid}")

    def ups_alarms(self):
        rows = (value for oid, value in self.walked.items() if oid.startswith(f"{UPS}.6.2.1.2."))
        return {value.removeprefix(f"{UPS}.6.3.") for value in rows}

    def changes(self, point, last):
        """What the BACnet subscriber was told, from the first live value."""
        row = self.rows[point]
        wait_until(lambda: self.bacnet.changes(row)[-1:] == [last], f"a change of {point}")
        changes = self.bacnet.changes(row)
        return changes[changes[0] == "fault" :]


@pytest.mark.slow
async def test_every_client_sees_the_outage_the_weak_jar_and_the_recovery(broker, tmp_path):
    with ExitStack() as stack:
        building = Building(stack, tmp_path, broker)
        async with LiveSite(building.path).running() as site:

            async def look(**until):
                """Battery time stands nearly still, with enough frames to stay online."""
                looking = asyncio.create_task(asyncio.to_thread(building.look, **until))
                while not (await asyncio.wait([looking], timeout=0.5))[0]:
                    await site.step(0.01)
                return looking.result()

            await site.fill()
            seen = await look(status=ONLINE, stage=4)
            assert (seen["power"], seen["supply"], seen["trouble"]) == (MAINS, ON, 0)
            assert seen["voltage_v"] == approx(site.state.voltage_v, abs=0.15)
            assert (building.ups("2.1.0"), building.ups("4.1.0")) == (2, 3)
            assert (building.ups("6.1.0"), building.ups_alarms()) == (0, set())
            assert building.nut["ups.status"] == "OL"
            assert float(building.nut["battery.voltage"]) == approx(seen["voltage_v"], abs=0.15)
            assert building.nut["battery.charge"] == "100"
            before = len(building.trapd.alarms())

            site.plant.jar("a", WEAK_JAR).capacity_factor = 0.6
            site.plant.mains = False
            await site.run(90, dt_s=3)
            seen = await look(power=BATTERY, trouble=1)
            assert (seen["supply"], seen["alarm.on_battery"]) == (ON, 1)
            assert seen["current_a"] == approx(-1000 / seen["voltage_v"], rel=0.05)
            assert building.ups("2.6.0") == approx(10 * seen["current_a"], rel=0.02)
            assert (building.ups("4.1.0"), building.ups_alarms()) == (5, {"2"})
            assert building.nut["ups.status"] == "OB"
            assert int(building.nut["battery.runtime"]) == approx(site.state.runtime_s, rel=0.2)

            await site.run_until(lambda: site.state.supply != "on", dt_s=4)
            seen = await look(supply=SHUTTING_DOWN, lowest_jar=WEAK_JAR)
            assert seen[f"{WEAK}.voltage_v"] < seen[f"{HEALTHY}.voltage_v"] - 0.3
            assert building.ups("2.1.0") == 3
            assert {"2", "3", "22"} <= building.ups_alarms()
            assert {"OB", "LB"} <= set(building.nut["ups.status"].split())
            # snmp-ups does not read the alarm table. It sees the weak jar as the battery's charge.
            assert int(building.nut["battery.charge"]) == approx(seen["soc_pct"], abs=1)

            await site.run_until(lambda: site.state.supply == "disconnected")
            seen = await look(supply=DISCONNECTED, **{"alarm.jar_at_cutoff": 1})
            assert (seen[f"{WEAK}.severity"], seen[f"{HEALTHY}.severity"]) == (4, 1)
            assert (building.ups("2.1.0"), building.ups("4.1.0")) == (4, 2)
            assert "OFF" in building.nut["ups.status"].split()

            site.plant.mains = True
            await site.run_until(lambda: site.state.supply == "on", 86_400, dt_s=20)
            await site.run(120, dt_s=10)
            seen = await look(supply=ON, power=MAINS, replace=1)
            assert seen["current_a"] > 0
            assert (seen[f"{WEAK}.replace"], seen[f"{HEALTHY}.replace"]) == (1, 0)
            assert "1" in building.ups_alarms(), "upsAlarmBatteryBad"
            assert building.nut["ups.status"] == "OL"

            assert (await site.send("replace_jar", string="a", jar=WEAK_JAR))["ok"]
            await look(trouble=0)
            assert (building.ups("2.1.0"), building.ups_alarms()) == (2, set())
            assert building.nut["ups.status"] == "OL"

            assert building.changes("power", MAINS) == [MAINS, BATTERY, MAINS]
            assert building.changes("supply", ON) == [ON, SHUTTING_DOWN, DISCONNECTED, ON]
            traps = building.trapd.alarms()[before:]
            steps = [traps.index(each) for each in ("on battery", "+1", "+22", "+14", "-2", "-14")]
            assert steps == sorted(steps)
            added, removed = ({t[1:] for t in traps if t[0] == sign} for sign in "+-")
            assert added | {"2"} == removed
            assert {values[-1] for _, values in building.trapd.traps()[1:]} == {"ups1"}

            await site.stop_controller()
            await check_nothing_reads_as_healthy(building, NO_CONTROLLER)
            await site.start_controller()
            await look(status=ONLINE, trouble=0)
        broker.kill()
        await check_nothing_reads_as_healthy(building, NO_BROKER)
        assert building.gateway.stop() == 0
        assert "Traceback" not in building.gateway.output()


async def check_nothing_reads_as_healthy(building, status):
    seen = await asyncio.to_thread(building.look, status=status)
    assert {p: v for p, v in seen.items() if v is not None} == {"status": status, "trouble": 1}
    assert (building.ups("2.1.0"), building.ups("4.1.0"), building.ups("2.5.0")) == (1, 1, None)
    assert "20" in building.ups_alarms()
    assert building.nut["ups.model"] == "test"
    assert "OL" not in building.nut.get("ups.status", "")
    assert building.changes("power", "fault")
    wait_until(lambda: building.trapd.alarms()[-1] == "+20", "the trap")
