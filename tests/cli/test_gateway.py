"""`jarwatch gateway`: what it prints, what it refuses, and its account on the broker."""

import csv
import subprocess
import sys

import pytest
import tomlkit

from jarwatch_controller.gateway import app
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.topics import Leaf
from tests.support.deploy import client_of, mosquitto_on, secured_site
from tests.support.gateway import ENTERPRISE, make_site, site_table
from tests.support.servers import free_port, run_jarwatch, skip_if_quick
from tests.support.waiting import wait_until

COMMUNITY = {"community": {"env": "JARWATCH_TEST_UNSET"}}
USER = {"auth_password": {"env": "A"}, "privacy_password": {"env": "B"}}


def write(folder, cabinets=None, **tables):
    (path := folder / "site.toml").write_text(tomlkit.dumps(site_table(cabinets, **tables)))
    return path


def test_the_point_list_and_the_mib_need_no_secret_and_no_broker(tmp_path):
    path = write(tmp_path, gateway={"snmp": COMMUNITY | {"enterprise": ENTERPRISE}})
    rows = csv.DictReader(run_jarwatch("gateway", path, "--points").stdout.splitlines())
    [row] = (row for row in rows if row["point"] == "a.jar3.voltage_v")
    assert (row["cabinet"], row["modbus_register"], row["scale"]) == ("ups1", "1003", "0.001")
    assert f"::= {{ enterprises {ENTERPRISE} 1 }}" in run_jarwatch("gateway", path, "--mib").stdout
    refused = run_jarwatch("gateway", write(tmp_path), "--mib")
    assert (refused.returncode, "set enterprise in [gateway.snmp]" in refused.stderr) == (2, True)


@pytest.mark.parametrize(
    ("gateway", "message"),
    [
        ({}, "nothing to serve"),
        ({"modbus": {}}, r"add number = 1 to \[cabinets.ups1\]"),
        ({"snmp": COMMUNITY}, r"snmp extra, .* pip install 'pysnmp"),
    ],
)
async def test_a_gateway_that_cannot_serve_says_why(gateway, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "pysnmp", None)
    with pytest.raises(SiteError, match=message):
        await app.run_gateway(make_site({"ups1": {}}, gateway=gateway))


@pytest.mark.parametrize(
    ("snmp", "message"),
    [
        ({}, "give a community or a user"),
        (COMMUNITY | {"host": "localhost"}, "write an IPv4 address"),
        ({"traps": [{"host": "127.0.0.1"}]}, "exactly one of community and user"),
        ({"traps": [{"host": "127.0.0.1", "user": "nms"}]}, "no such user"),
        ({"users": {"nms": USER | {"cabinets": ["ups2"]}}}, "no such cabinet"),
        ({"users": {"n" * 33: USER}}, "32 characters at most"),
    ],
)
def test_a_bad_snmp_table_is_refused(snmp, message):
    with pytest.raises(SiteError, match=message):
        make_site(gateway={"snmp": snmp})


def test_a_number_is_unique_and_does_not_change_the_fingerprint():
    with pytest.raises(SiteError, match=r"cabinets\.ups2\.number.*ups1 has this number too"):
        make_site({"ups1": {"number": 3}, "ups2": {"number": 3}})
    sites = make_site({"ups1": {"number": 3}}), make_site({"ups1": {}})
    assert len({site.cabinet("ups1").fingerprint() for site in sites}) == 1


def test_every_protocol_listens_on_loopback_by_default():
    gateway = make_site(gateway={"modbus": {}, "snmp": COMMUNITY, "bacnet": {}}).gateway
    assert {gateway.modbus.host, gateway.snmp.host, gateway.bacnet.host} == {"127.0.0.1"}


def test_nothing_but_a_running_protocol_imports_its_library():
    skip_if_quick()
    program = """
import sys
import jarwatch.main, jarwatch_controller.app
jarwatch.main.build_app()
assert "jarwatch_controller.gateway" not in sys.modules
import jarwatch_controller.gateway.app, jarwatch_controller.gateway.point_list
import jarwatch_controller.gateway.snmp.mib_file
assert not {"pysnmp", "bacpypes3", "pymodbus"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_broker_gives_the_gateway_an_account_that_can_only_read(tmp_path):
    path = secured_site(tmp_path, port := free_port())
    path.write_text(path.read_text() + "\n[gateway.modbus]\n")
    assert run_jarwatch("broker", path, "--out", tmp_path / "broker").returncode == 0
    site = load_site(path)
    leaves = [*Leaf, "command/shutdown"]
    topics = [
        f"jarwatch/v1/hq/{name}/{leaf}" for name in ("_controller", "ups1") for leaf in leaves
    ]

    def client(login):
        return client_of(port, site.mqtt.tls.ca_file, login.username, login.password.read())

    with (
        mosquitto_on(tmp_path / "broker" / "mosquitto.conf", port),
        client(site.gateway.mqtt) as gateway,
        client(site.mqtt) as controller,
    ):
        assert gateway.accepted() and controller.accepted()
        assert list(filter(gateway.may_publish, topics)) == []
        gateway.listen()
        last = "jarwatch/v1/hq/ups2/state"
        assert all(map(controller.may_publish, [*topics, last]))
        wait_until(lambda: last in gateway.heard, "the last message")
    assert {topic.split("/", 4)[4] for topic in gateway.heard} == {
        "presence",
        "state",
        "telemetry",
    }
