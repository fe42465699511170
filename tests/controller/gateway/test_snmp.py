"""The SNMP agent and its traps, with net-snmp's programs."""

import asyncio
import random
import re
import socket
import subprocess
from contextlib import asynccontextmanager
from functools import partial

import pytest
import tomlkit

from jarwatch_controller.gateway.snmp import agent, traps
from jarwatch_controller.gateway.snmp.engine import next_identity
from jarwatch_controller.gateway.snmp.mib_file import mib_text
from jarwatch_controller.gateway.snmp.site_mib import root_of
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site
from tests.support.frames import make_frame
from tests.support.gateway import (
    ENTERPRISE,
    PASSWORD,
    UPS,
    Fed,
    NetSnmp,
    Snmptrapd,
    alarm,
    free_udp_port,
    make_site,
    point_list,
    site_table,
    state,
    v2c,
    v3,
)
from tests.support.live_site import secret
from tests.support.servers import find_program
from tests.support.waiting import until

pytestmark = pytest.mark.slow

NAME, VOLTAGE = f"{UPS}.1.5.0", f"{UPS}.2.5.0"
GET_NAME = (
    bytes.fromhex("302b 020101 0409")
    + b"c0mm@ups1"
    + bytes.fromhex("a01b 020101 020100 020100 3010 300e 060a2b060102012101010500 0500")
)


class Agent:
    def __init__(self, folder, names=("ups1", "ups2"), password=PASSWORD, **settings):
        keys = dict.fromkeys(("auth_password", "privacy_password"), secret(folder, "v3", password))
        users = {"all": keys, "one": keys | {"cabinets": ["ups1"]}, "none": keys | {"cabinets": []}}
        users |= {name: keys | {"auth": name} for name in ("sha1", "sha512")}
        self.port = free_udp_port()
        snmp = {"port": self.port, "community": secret(folder, "community", "c0mm"), "users": users}
        table = site_table({name: {} for name in names}, gateway={"snmp": snmp | settings})
        self.site = parse_site(tomlkit.dumps(table), folder=folder)
        self.fed, self.client = Fed(self.site), NetSnmp(folder, self.port)

    @asynccontextmanager
    async def running(self):
        async with agent.serving(self.site, self.fed.feed, self.site.gateway.snmp):
            for volts, name in enumerate(self.site.cabinets, 51):
                self.fed.send("state", state(voltage_v=volts), name)
            yield self

    async def run(self, *arguments, **options):
        return await asyncio.to_thread(self.client.run, *arguments, **options)

    async def voltage(self, login, **options):
        said = await self.run("snmpget", login, VOLTAGE, **options)
        found = re.search(rf"{VOLTAGE} (\d+)", said)
        return int(found[1]) if found else said


async def test_the_community_or_the_context_selects_the_cabinet(tmp_path):
    async with Agent(tmp_path).running() as snmp:
        logins = {
            510: [v2c("c0mm@ups1"), v3("one", "ups1"), v3("sha1", "ups1", auth="SHA")],
            520: [v2c("c0mm@ups2"), v3("all", "ups2"), v3("sha512", "ups2", auth="SHA-512")],
        }
        logins[520].append(["-v1", "-c", "c0mm@ups2"])
        for expected, each in logins.items():
            assert [await snmp.voltage(login) for login in each] == [expected] * len(each)
        unselected = await asyncio.to_thread(snmp.client.walk, v2c("c0mm"))
        assert unselected["1.3.6.1.2.1.1.5.0"] == "hq"
        assert not [oid for oid in unselected if oid.startswith(UPS)]


async def test_a_lone_cabinet_needs_no_selection(tmp_path):
    async with Agent(tmp_path, ["ups1"]).running() as snmp:
        assert [await snmp.voltage(login) for login in (v2c("c0mm"), v3("all"))] == [510, 510]
        assert "authorizationError" in await snmp.voltage(v3("none"))


async def test_whoever_may_not_read_is_refused(tmp_path):
    async with Agent(tmp_path).running() as snmp:
        for community in ("public", "c0m@ups1", "c0mmx@ups1", "@ups1", "community"):
            assert "Timeout" in await snmp.voltage(v2c(community), wait_s=0.1)
        no_view = [v3("none", "ups1"), v3("none"), v3("one", "ups2"), v3("all", "x"), v2c("c0mm@x")]
        for login in no_view:
            for program in ("snmpget", "snmpgetnext", "snmpbulkget"):
                said = await snmp.run(program, login, VOLTAGE)
                assert "authorizationError" in said, (login, program)
        assert "Authentication failure" in await snmp.voltage(v3("all", password="wrong-password"))
        assert "Unknown user" in await snmp.voltage(v3("community", "ups1"))
        for level in ("authNoPriv", "noAuthNoPriv"):
            assert "Unsupported security level" in await snmp.voltage(
                v3("all", "ups1", level=level)
            )
        assert await snmp.voltage(v2c("c0mm@ups1")) == 510


async def test_writes_are_refused(tmp_path):
    async with Agent(tmp_path).running() as snmp:
        for login in (v2c("c0mm@ups1"), v3("all", "ups1")):
            assert "notWritable" in await snmp.run("snmpset", login, NAME, "s", "mine")
        assert '"ups1"' in await snmp.run("snmpget", login, NAME)


async def test_a_walk_finds_each_known_point_at_its_listed_oid(tmp_path):
    async with Agent(tmp_path, enterprise=ENTERPRISE).running() as snmp:
        snmp.fed.send("telemetry", make_frame(1, [13.5, 13.6, 13.4, 13.55], 0.3, mains=True))
        walk = partial(asyncio.to_thread, snmp.client.walk, v2c("c0mm@ups1"), "1.3.6.1")
        walked = await walk()
        assert walked == await walk("snmpbulkwalk")
    rows = point_list(snmp.site)
    for point, value in snmp.fed.values().items():
        row = rows["ups1", point]
        expected = None if value is None else round(value / float(row["snmp_scale"]))
        assert walked.get(row["snmp_oid"]) == expected, point
    assert walked[rows["ups1", "a.jar4.voltage_v"]["snmp_oid"]] == 13550


async def test_garbage_stops_nothing_and_a_flood_is_limited(tmp_path, caplog):
    noise, loop = random.Random(1), asyncio.get_running_loop()
    loop.set_exception_handler(lambda *_: None)  # As the gateway does, which also logs them.
    async with Agent(tmp_path, requests_per_s=40).running() as snmp:
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.connect(("127.0.0.1", snmp.port))
            sender.send(GET_NAME)
            assert (await loop.sock_recv(sender, 999)).endswith(b"ups1")
            for _ in range(400):
                spoilt = bytearray(GET_NAME)
                spoilt[noise.randrange(len(spoilt))] = noise.randrange(256)
                sender.send(noise.choice([spoilt, spoilt, noise.randbytes(noise.randrange(6000))]))
                await asyncio.sleep(0)
        assert await snmp.voltage(v3("all", "ups2"), wait_s=2) == 520
    assert "gateway.snmp.requests_per_s is limiting" in caplog.text


@pytest.mark.parametrize("inform", [False, True], ids=["trap", "inform"])
@pytest.mark.parametrize("version", ["v2c", "v3"])
async def test_snmptrapd_gets_each_kind_of_notification(tmp_path, version, inform, caplog):
    port = free_udp_port()
    login = {"user": "none"} if version == "v3" else {"community": secret(tmp_path, "t", "tr4p")}
    snmp = Agent(tmp_path, traps=[{"host": "127.0.0.1", "port": port, "inform": inform} | login])
    # A trap is signed for the sender's engine, so the receiver must be told its id in advance.
    identity = next_identity(tmp_path / "data/gateway-hq.sqlite")
    engine = "" if inform else f"-e 0x{identity.id.hex()}"
    config = f"createUser {engine} none SHA-256 {PASSWORD} AES {PASSWORD}\n"
    with Snmptrapd(
        tmp_path, port, config + "authUser log none priv\nauthCommunity log tr4p\n"
    ) as trapd:
        async with snmp.running():
            snmp.fed.send("state", state(alarm("jar_hot")), "ups2")
            snmp.fed.send("state", state(), "ups2")
            await until(lambda: trapd.alarms() == ["+5", "-5"], "the traps")
            assert "Timeout" in await snmp.voltage(v2c("tr4p@ups1"), wait_s=0.1)
    (_, cold_start), (how, added), _ = trapd.traps()
    assert cold_start == ["1.3.6.1.6.3.1.1.5.1"]
    assert how.startswith(f"{'INFORM' if inform else 'TRAP2'}, SNMP {version}")
    assert (added[-1], how.endswith("context ups2")) == ("ups2", version == "v3")
    assert "inform" not in caplog.text


async def test_an_inform_is_repeated_until_the_receiver_is_there(tmp_path, monkeypatch):
    monkeypatch.setattr(traps, "INFORM_TIMEOUT_S", 1)
    monkeypatch.setattr(traps, "INFORM_RETRIES", 60)
    port, loop = free_udp_port(), asyncio.get_running_loop()
    receiver = {
        "host": "127.0.0.1",
        "port": port,
        "inform": True,
        "community": {"file": "community"},
    }
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", port))
        silent.setblocking(False)
        async with Agent(tmp_path, traps=[receiver]).running() as snmp:
            snmp.fed.send("state", state(power="battery"))
            await loop.sock_recv(silent, 999)
            silent.close()
            assert await snmp.voltage(v2c("c0mm@ups2")) == 520
            with Snmptrapd(tmp_path, port, "authCommunity log c0mm\n") as trapd:
                await until(trapd.alarms, "the inform")
    assert [values[0][-4:] for _, values in trapd.traps()][:1] == [".5.1"]
    assert trapd.alarms() == ["on battery"]


async def test_the_engine_id_lasts_and_each_start_is_counted(tmp_path):
    seen = []
    for _ in range(2):
        async with Agent(tmp_path).running() as snmp:
            seen.append(
                await snmp.run("snmpget", v3("all", "ups1"), NAME, flags=["-Dlcd_set_enginetime"])
            )
    engine_id, boots = next_identity(tmp_path / "data/gateway-hq.sqlite")
    assert boots == 3
    for number, said in enumerate(seen, 1):
        assert f"{engine_id.hex().upper()}:boots={number}," in "".join(said.split())
    assert next_identity(tmp_path / "other.sqlite").id != engine_id


async def test_a_short_password_is_refused(tmp_path):
    with pytest.raises(SiteError, match=r"users\.all: each password needs at least 8"):
        async with Agent(tmp_path, password="short").running():
            pass


def test_net_snmp_reads_the_mib_and_finds_every_point_in_it(tmp_path):
    snmp = {"community": {"env": "UNUSED"}, "enterprise": ENTERPRISE, "subtree": 9}
    site = make_site(gateway={"snmp": snmp})
    (tmp_path / "JARWATCH-MIB.txt").write_text(mib_text(root_of(site.gateway.snmp)), "ascii")
    # Debian does not ship the IETF's MIB files. This is all that ours needs of them.
    (tmp_path / "SNMPv2-SMI.txt").write_text(
        "SNMPv2-SMI DEFINITIONS ::= BEGIN\n"
        "enterprises OBJECT IDENTIFIER ::= { iso 3 6 1 4 1 }\nEND\n"
    )
    rows = point_list(site)
    done = subprocess.run(
        [find_program("snmptranslate"), "-M", tmp_path, "-m", "JARWATCH-MIB", "-Os", "-Pw"]
        + [f".{row['snmp_oid']}" for row in rows.values()],
        env={"SNMPCONFPATH": tmp_path, "SNMP_PERSISTENT_DIR": tmp_path},
        capture_output=True,
        text=True,
        check=True,
    )
    assert [line for line in done.stderr.splitlines() if "Created directory" not in line] == []
    names = dict(zip((point for _, point in rows), done.stdout.split(), strict=True))
    assert names["b.jar3.voltage_v"] == "jwJarVoltageV.2.3"
    for point, name in names.items():
        assert name.split(".")[0].lower().endswith(point.split(".")[-1].replace("_", ""))
