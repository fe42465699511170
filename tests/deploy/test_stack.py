"""compose.yaml and the systemd units, as far as they go with no Docker and no systemd."""

import json
import os
import re
import shutil
import subprocess
import sys
from base64 import b64encode
from pathlib import Path

import pytest
import yaml
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from deploy.prepare import USERS, prepare
from jarwatch.errors import BadInputError
from jarwatch_controller.history.influx import connect
from jarwatch_schemas.site.loader import load_site
from tests.support.data import ROOT
from tests.support.deploy import mosquitto_on
from tests.support.gateway import Mbpoll, free_udp_port
from tests.support.influx import influxd
from tests.support.servers import find_program, free_port, jarwatch
from tests.support.waiting import wait_until

BIN = Path(sys.executable).parent
EXAMPLE = (ROOT / "deploy" / "site.toml").read_text()


@pytest.fixture(scope="module")
def services():
    command = [BIN / "docker-compose", "--env-file", os.devnull, "--profile", "*", "config"]
    done = subprocess.run(
        [*command, "--format", "json"], cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["services"]


@pytest.fixture
def handover(tmp_path):
    prepare(tmp_path / "site", tmp_path / "handover")
    return tmp_path / "handover"


def test_services_are_pinned_watched_and_on_loopback(services):
    for name, service in services.items():
        assert "build" in service or re.search(r":\d+\.\d+", service["image"]), name
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", [])), name
        assert name == "setup" or service["restart"] == "unless-stopped"
        assert name in ("setup", "gateway", "simulator") or service["healthcheck"]["test"]
    assert {name for name in services if "profiles" in services[name]} == {"gateway", "simulator"}
    assert "user" not in services["controller"]
    assert f"\nUSER {USERS['controller']}:" in (ROOT / "Dockerfile").read_text()
    assert services["mosquitto"]["user"].startswith(f"{USERS['mosquitto']}:")


@pytest.mark.failure(58)
@pytest.mark.parametrize("flags", ["", "DEMO=1", "GATEWAY=1", "DEMO=1 GATEWAY=1"])
def test_make_up_removes_the_simulator_and_the_gateway_unless_they_are_asked_for(tmp_path, flags):
    """Compose's `up` leaves the container of a disabled profile running."""
    shutil.copy(ROOT / "Makefile", tmp_path)
    (script := tmp_path / "deploy" / "influxdb-init.sh").parent.mkdir()
    script.touch()
    command = [find_program("make"), "-s", "up", "COMPOSE=echo compose", *flags.split()]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    calls = [line.split()[1:] for line in output.splitlines() if line.startswith("compose ")]
    setup, *removal, up = calls
    assert setup[-1] == "setup", "a bad site file must stop nothing"
    assert "up" in up
    for profile, service in (("demo", "simulator"), ("gateway", "gateway")):
        asked = profile.upper() in flags
        removed = ["--profile", profile, "rm", "--stop", "--force", service] in removal
        assert (profile in up, removed) == (asked, not asked)
    assert os.access(script, os.X_OK), "InfluxDB skips it in silence, as after a ZIP download"


def test_every_file_that_a_service_names_is_on_its_own_volume(services, handover):
    for name in USERS:
        mounts = services[name]["volumes"]
        text = json.dumps({**services[name], "volumes": None})
        for source in (Path(mount["source"]) for mount in mounts if mount["type"] == "bind"):
            assert source.exists()
            text += "".join(f.read_text() for f in (source, *source.glob("*")) if f.is_file())
        named = re.findall(r"/run/jarwatch/([\w/.-]+)", text)
        assert named
        assert all(path.startswith(name) and (handover / path).is_file() for path in named)
        own = {"source": f"{name}-files", "target": f"/run/jarwatch/{name}"}
        for holder in (mounts, services["setup"]["volumes"]):
            assert any(own.items() <= mount.items() for mount in holder)
    assert os.access(ROOT / "deploy" / "influxdb-init.sh", os.X_OK)


def test_each_service_gets_only_its_own_secrets(handover, tmp_path):
    secrets = {p.name: p.read_text().strip() for p in (tmp_path / "site" / "secrets").iterdir()}
    secrets["influxdb-token"] = secrets["influxdb-token"].removeprefix("controller:")
    secrets["ca.key"] = (tmp_path / "site" / "tls" / "ca.key").read_text()
    held = {}
    for service, uid in USERS.items():
        paths = list((handover / service).rglob("*"))
        text = "".join(path.read_text() for path in paths if path.is_file())
        held[service] = {name for name, secret in secrets.items() if secret in text}
        assert {path.stat().st_uid for path in paths} == {os.geteuid() or uid}
    assert held == {
        "mosquitto": set(),
        "influxdb": {"influxdb-admin", "influxdb-operator", "influxdb-token", "influxdb-grafana"},
        "grafana": {"grafana-admin", "influxdb-grafana"},
        "controller": {"mqtt-controller", "influxdb-token", "console-token"},
        "gateway": {"mqtt-gateway", "snmp-community"},
        "simulator": {"mqtt-ups1", "mqtt-ups2", "mqtt-ups3"},
    }


async def test_the_controllers_login_writes_to_influxdb_2_without_the_operators_token(handover):
    """As that server is routed: a 1.x login counts at /write, /query and /ping, and no further."""
    password, written = (handover / "influxdb" / "controller-password").read_text(), []
    login = "Basic " + b64encode(f"controller:{password}".encode()).decode()

    async def handle(request):
        if request.headers["Authorization"] != login or request.path.startswith("/api/v2"):
            written.append("refused")
            return web.json_response({"message": "unauthorized access"}, status=401)
        if request.path == "/write":
            written.append(dict(request.query))
        return web.Response(status=204, headers={"X-Influxdb-Version": "v2.9.0"})

    settings = load_site(handover / "controller" / "site.toml").influxdb
    async with (
        RawTestServer(handle, host="127.0.0.1") as mock_server,
        connect(settings.model_copy(update={"url": str(mock_server.make_url(""))})) as server,
    ):
        await server.prepare()
        await server.write(b"m v=1\n")
        await server.write(b"m v=1\n", lifetime=True)
    assert written == [{"db": "jarwatch"}, {"db": "jarwatch", "rp": "lifetime"}]
    assert password not in (handover / "influxdb" / "token").read_text()


def test_a_plain_token_of_the_users_own_stays_the_operators(handover, tmp_path):
    (tmp_path / "site" / "secrets" / "influxdb-token").write_text("my-own-token\n")
    prepare(tmp_path / "site", handover)
    assert (handover / "influxdb" / "token").read_text() == "my-own-token"


@pytest.mark.parametrize("service", ["controller", "gateway", "simulator"])
def test_a_batterys_discharge_table_goes_with_the_site_file(handover, tmp_path, service):
    (tmp_path / "site" / "jar.csv").write_text("Current (A),30 min,1 h\n1.80,24,14\n")
    with_table = EXAMPLE.replace("capacity_ah = 24", 'capacity_ah = 24\ntable_file = "jar.csv"')
    (tmp_path / "site" / "site.toml").write_text(with_table)
    prepare(tmp_path / "site", handover)
    [row] = load_site(handover / service / "site.toml").batteries["vrla24"].table
    assert row.loads == (24, 14)


def test_a_removed_cabinets_password_is_withdrawn(handover, tmp_path):
    (tmp_path / "site" / "site.toml").write_text(EXAMPLE.partition("[cabinets.ups3]")[0])
    prepare(tmp_path / "site", handover)
    assert not list(handover.rglob("mqtt-ups3"))
    assert "ups3" not in (handover / "mosquitto" / "passwords").read_text()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("port = 8883", "port = 1883", "needs mqtt.port to be 8883"),
        ("port = 1161", "port = 161", r"port 1161 in \[gateway.snmp\]"),
        ('data_dir = "/var/lib/jarwatch"', "", "needs data_dir"),
        ('file = "secrets/console-token"', 'env = "TOKEN"', "in place of TOKEN"),
        ("secrets/console-token", "../token", "keep it beside site.toml"),
    ],
)
def test_a_site_file_that_the_stack_cannot_run_is_refused(handover, tmp_path, old, new, complaint):
    (tmp_path / "site" / "site.toml").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(BadInputError, match=complaint):
        prepare(tmp_path / "site", handover)
    assert (handover / "controller" / "site.toml").read_text() == EXAMPLE


def test_grafana_is_pointed_at_the_sites_database(services):
    provisioned = ROOT / "grafana" / "provisioning"
    (source,) = yaml.safe_load((provisioned / "datasources/jarwatch.yaml").read_text())[
        "datasources"
    ]
    influx = load_site(ROOT / "deploy" / "site.toml").influxdb
    assert (source["url"], source["jsonData"]["dbName"]) == (influx.url, influx.bucket)
    (provider,) = yaml.safe_load((provisioned / "dashboards/jarwatch.yaml").read_text())[
        "providers"
    ]
    assert provider["options"]["path"] in [m["target"] for m in services["grafana"]["volumes"]]
    schema = json.loads((ROOT / "package.json").read_text())["devDependencies"]["@grafana/schema"]
    assert services["grafana"]["image"].endswith(f":{schema}")


def test_the_containers_commands_run_on_what_they_are_handed(services, handover, tmp_path):
    """Only addresses change: every one moves to a free port on loopback."""
    mqtt, http, nut, influx = free_port(), free_port(), free_port(), influxd(tmp_path)
    moves = {
        "http://influxdb:8086": influx.url,
        'host = "mosquitto"': 'host = "127.0.0.1"',
        "0.0.0.0": "127.0.0.1",
        "/var/lib/jarwatch": str(tmp_path / "data"),
        "/run/jarwatch": str(handover),
    }
    ports = {"8883": mqtt, "8080": http, "3493": nut, "5020": free_port()}
    ports |= {"1161": free_udp_port(), "47808": free_udp_port()}

    def moved(text):
        text = re.sub(rf"(?<= )({'|'.join(ports)})\b", lambda port: str(ports[port[0]]), text)
        for old, new in moves.items():
            text = text.replace(old, new)
        return text

    def start(name):
        return jarwatch(*map(moved, services[name]["command"]), log=tmp_path / f"{name}.log")

    def healthy():
        arguments = map(moved, services["controller"]["healthcheck"]["test"][2:])
        return subprocess.run([sys.executable, *arguments], check=False).returncode == 0

    config = Path(moved(services["mosquitto"]["command"][-1]))
    for path in (config, *handover.glob("*/site.toml")):
        path.write_text(moved(path.read_text()))
    with (
        influx,
        mosquitto_on(config, mqtt) as broker,
        start("controller"),
        start("simulator"),
        start("gateway"),
    ):
        wait_until(healthy, "the controller's health check")
        for source in ("jar", "ripple"):
            each = f"SELECT * FROM {source} GROUP BY cabinet LIMIT 1"
            wait_until(lambda each=each: len(influx.points(each)) == 3, source)
        # The services start in no order, so the cabinets may be silent at first.
        raised = "kind = 'alarm_raised' AND code !~ /stale|offline/"
        assert influx.points(f"SELECT * FROM event WHERE {raised}") == []
        mbpoll = Mbpoll(ports["5020"])
        wait_until(lambda: "[1001]: \t1" in mbpoll.run(3, "-r", 1001, "-t", 3), "a jar on Modbus")
        broker.kill()
        wait_until(lambda: not healthy(), "the health check to notice")


@pytest.mark.parametrize("name", ["controller", "gateway"])
def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path, name):
    unit = tmp_path / f"jarwatch-{name}.service"
    text = (ROOT / "controller" / unit.name).read_text()
    unit.write_text(text.replace("/opt/jarwatch/bin", str(BIN)))
    command = [find_program("systemd-analyze"), "verify", "--recursive-errors=no", unit]
    verified = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (verified.returncode, unit.name in verified.stderr) == (0, False), verified.stderr
