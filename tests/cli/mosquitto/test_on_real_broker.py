"""What `jarwatch broker` writes, on the real Mosquitto."""

import json
import socket
import ssl
from contextlib import contextmanager

import pytest
import trustme

from jarwatch.mosquitto.config import BrokerOptions, configure
from jarwatch_schemas.backfill import MAX_BACKFILL_BYTES
from jarwatch_schemas.commands import COMMANDS
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.topics import Leaf
from tests.support.deploy import client_of, mosquitto_on, secured_site
from tests.support.servers import free_port, jarwatch, run_jarwatch
from tests.support.waiting import wait_until

LEAVES = [*Leaf, *(f"command/{name}" for name in COMMANDS)]
DISCOVERY, BIRTH = "homeassistant/device/any/config", "homeassistant/status"
PRESENCE = "jarwatch/v1/hq/_controller/presence"


def under(site, cabinets, leaves=LEAVES):
    return {f"jarwatch/v1/{site}/{cabinet}/{leaf}" for cabinet in cabinets for leaf in leaves}


HQ, ANNEX = (under(site, ["ups1", "ups2", "_controller"]) for site in ("hq", "annex"))
TOPICS = {*HQ, *ANNEX, DISCOVERY, BIRTH, "elsewhere"}
GRANTED = ["command/status", "command/acknowledge"]
WRITES = {
    "hq": {*HQ, DISCOVERY},
    "annex": {*ANNEX, DISCOVERY},
    "hq-ups1": under("hq", ["ups1"], ["telemetry", "availability", "backfill"]),
    "bms": under("hq", ["ups1"], GRANTED) | under("annex", ["ups1"], GRANTED),
    "hq-home": {BIRTH},
}
READS = {
    "hq-ups1": under(
        "hq", ["ups1"], ["setpoint", "shutdown", "switch", "state", "stored", "availability"]
    ),
    "bms": under("hq", ["ups1"])
    | under("annex", ["ups1"])
    | {PRESENCE, PRESENCE.replace("hq", "annex")},
    "hq-home": {*HQ, DISCOVERY},
}


class Broker:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.sites = [secured_site(folder, self.port, site) for site in ("hq", "annex")]
        self.server = lambda: mosquitto_on(folder / "broker" / "mosquitto.conf", self.port)

    def password(self, username):
        return (self.folder / "secrets" / username).read_text().strip()

    def client(self, username=None, password=None):
        return client_of(self.port, self.folder / "tls" / "ca.crt", username, password)

    @contextmanager
    def login(self, username):
        with self.client(username, self.password(username)) as client:
            assert client.accepted()
            yield client

    def shake_hands(self, context, name="127.0.0.1"):
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # The default from Python 3.13.
        with socket.create_connection(("127.0.0.1", self.port)) as plain:
            context.wrap_socket(plain, server_hostname=name).close()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    broker = Broker(tmp_path_factory.mktemp("broker"))
    out = broker.folder / "broker"
    made = run_jarwatch("broker", *broker.sites, "--out", out, "--name", "broker.test")
    assert made.returncode == 0, made.stderr
    assert broker.password("hq") not in made.stdout + made.stderr
    with broker.server():
        yield broker


@pytest.mark.parametrize(("username", "password"), [(None, None), ("hq", None), ("hq", "wrong")])
def test_a_client_without_the_right_password_is_refused(shared, username, password):
    with shared.client(username, password) as client:
        assert not client.accepted()


@pytest.mark.parametrize("username", WRITES)
def test_each_account_writes_its_own_topics_and_no_other(shared, username):
    with shared.login(username) as client:
        assert set(filter(client.may_publish, TOPICS)) == WRITES[username]


@pytest.mark.parametrize("username", READS)
def test_each_account_hears_its_own_topics_and_no_other(shared, username):
    last = "jarwatch/v1/hq/ups1/state"
    with shared.login(username) as listener:
        listener.listen()
        for site in ("annex", "hq"):
            with shared.login(site) as controller:
                assert all(map(controller.may_publish, sorted(WRITES[site], key=last.__eq__)))
        wait_until(lambda: last in listener.heard, "the last message")
    assert set(listener.heard) == READS[username]


def test_a_controller_that_stalls_for_seconds_of_a_large_fleet_loses_no_frame(shared):
    frames, telemetry = 3 * 2000, "jarwatch/v1/hq/ups1/telemetry"
    with shared.login("hq") as controller, shared.login("hq-ups1") as edge:
        controller.listen()
        with controller.stalled():
            assert all(edge.may_publish(telemetry, bytes(1200)) for _ in range(frames))
        assert edge.may_publish(telemetry, bytes(MAX_BACKFILL_BYTES))
        wait_until(lambda: len(controller.heard) == frames + 1, "every frame")


def test_the_certificate_holds_only_for_its_authority_and_its_names(shared):
    ours = ssl.create_default_context(cafile=shared.folder / "tls" / "ca.crt")
    for name in ("127.0.0.1", "localhost", "broker.test"):
        shared.shake_hands(ours, name)
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        shared.shake_hands(ours, "other.test")
    theirs = ssl.create_default_context(cadata=trustme.CA().cert_pem.bytes().decode())
    with pytest.raises(ssl.SSLCertVerificationError):
        shared.shake_hands(theirs)


def test_jarwatch_refuses_a_broker_with_the_wrong_certificate(shared):
    trustme.CA().cert_pem.write_to_path(shared.folder / "other.crt")
    misled = shared.folder / "misled.toml"
    misled.write_text(shared.sites[0].read_text().replace("tls/ca.crt", "other.crt"))
    asked = run_jarwatch("status", misled)
    assert asked.returncode == 1
    assert "certificate verify failed" in asked.stderr


def test_send_ends_at_once_when_the_acl_refuses_the_command(shared, monkeypatch):
    arguments = ("ups1", "shutdown", "--username", "bms", "--timeout", "1h")
    monkeypatch.setenv("JARWATCH_PASSWORD", shared.password("bms"))
    sent = run_jarwatch("send", shared.sites[0], *arguments, timeout=60)
    [line] = sent.stderr.splitlines()
    assert sent.returncode == 1
    assert "refused a message on jarwatch/v1/hq/ups1/command/shutdown (Not authorized)" in line


def test_the_users_own_certificate_is_served(tmp_path):
    broker, authority = Broker(tmp_path), trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(cert := tmp_path / "own.crt")
    issued.private_key_pem.write_to_path(key := tmp_path / "own.key")
    options = BrokerOptions(cert_file=cert, key_file=key)
    list(configure([load_site(broker.sites[0])], tmp_path / "broker", options))
    with broker.server():
        broker.shake_hands(ssl.create_default_context(cadata=authority.cert_pem.bytes().decode()))
    assert not (tmp_path / "tls").exists()


def test_the_controller_and_simulated_edges_work_whole_under_it(tmp_path, monkeypatch):
    broker = Broker(tmp_path)
    site = broker.sites[0]
    list(configure([load_site(site)], tmp_path / "broker", BrokerOptions()))
    outages = ("--outage-every", 8, "--outage-for", 6)
    simulator = jarwatch("simulate", site, *outages, log=tmp_path / "simulator.log")
    controller = jarwatch("controller", site, log=tmp_path / "controller.log")
    monkeypatch.setenv("JARWATCH_PASSWORD", broker.password("bms"))

    def heard(*leaves):
        wait_until(lambda: under("hq", ["ups1"], leaves) <= set(home.heard), leaves)

    def send(*arguments):
        return run_jarwatch("send", site, "ups1", *arguments, "--json")

    with broker.server(), broker.login("hq-home") as home, simulator:
        home.listen()
        heard("telemetry")
        with controller:
            # The frames from before the controller started can only come as backfill.
            heard("state", "setpoint", "stored", "backfill")
            assert any(topic.startswith("homeassistant/device/") for topic in home.heard)

            def on_battery():
                reply = json.loads(send("status", "--username", "bms").stdout)
                return reply["state"]["power"] == "battery"

            wait_until(on_battery, "a simulated outage")
            assert json.loads(send("shutdown").stdout)["ok"]
            wait_until(
                lambda: "servers are signalled to shut down" in simulator.output(),
                "the edge to obey",
            )
            assert "ups2" in run_jarwatch("status", site).stdout
            twin = run_jarwatch("simulate", site, "--cabinet", "ups2", timeout=60)
            assert (twin.returncode, "online already" in twin.stderr) == (1, True)
            assert (simulator.stop(), controller.stop()) == (0, 0)
    assert "Traceback" not in controller.output() + simulator.output()
