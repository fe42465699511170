"""Monitors behind Debian's snmpd, and behind an agent that answers badly."""

import signal
import socketserver
import sys
import threading
from contextlib import closing, contextmanager
from random import Random

import pytest
from pyasn1.codec.ber import decoder, encoder
from pysnmp.proto.api import v2c

from jarwatch_edge.sources.monitor import open_monitor
from jarwatch_schemas.site.errors import SiteError
from tests.support.frames import make_spec
from tests.support.monitors import (
    AUTH_PASSWORD,
    PRIVACY_PASSWORD,
    Snmpd,
    bacs_objects,
    powershield_objects,
    resistance_mohm,
    scan_once,
)
from tests.support.rigs import assert_true_or_null, distinct_terminals
from tests.support.waiting import wait_until

STRINGS = {"a": 4, "b": 4}
TERMINALS = distinct_terminals(make_spec(strings=STRINGS))
PROTOCOLS = {"md5": "des", "sha": "aes256", "sha224": "aes192", "sha384": "aes", "sha512": "aes256"}


def _user(auth, privacy):
    auth_name, privacy_name = (
        name[:3].upper() + (f"-{name[3:]}" if name[3:] else "") for name in (auth, privacy)
    )
    create = f"createUser {auth} {auth_name} {AUTH_PASSWORD} {privacy_name} {PRIVACY_PASSWORD}"
    return f"{create}\nrouser {auth} priv"


@contextmanager
def reading(login, strings=STRINGS, **settings):
    """Gives a function that reads the monitor once."""
    spec = make_spec(strings=strings, monitor={"map": "bacs", "timeout_s": 10} | login | settings)
    with closing(open_monitor(spec)) as source:
        yield lambda: scan_once(source, spec)


@pytest.fixture(scope="module")
def shared_agent(tmp_path_factory):
    users = "\n".join(_user(*pair) for pair in PROTOCOLS.items())
    with Snmpd(tmp_path_factory.mktemp("snmpd"), config=users) as agent:
        yield agent


@pytest.fixture
def agent(shared_agent):
    shared_agent.show(bacs_objects(TERMINALS) | powershield_objects(TERMINALS))
    return shared_agent


@pytest.mark.parametrize("first_row", [0, 1])
def test_a_bacs_is_read_wherever_its_rows_start_and_its_sum_is_no_measurement(agent, first_row):
    agent.show(bacs_objects(TERMINALS, first_row))
    with reading(agent.v2c) as read:
        scan = read()
    assert (assert_true_or_null(scan, TERMINALS), scan.faults) == (3, {})
    for string in scan.strings:
        assert (string.voltage_v, string.quality.voltage_v.fitted) == (None, False)
        assert string.jar_mohm == [resistance_mohm(jar) for jar in (1, 2, 3, 4)]


def test_a_powershield_is_read_with_v3_and_gives_no_current(agent):
    with reading(agent.v3, map="powershield") as read:
        scan = read()
    assert (assert_true_or_null(scan, TERMINALS), scan.faults) == (4, {})
    assert not scan.strings[0].quality.current_a.fitted


@pytest.mark.parametrize(("auth", "privacy"), PROTOCOLS.items())
def test_every_protocol_of_v3_works_with_net_snmp(agent, auth, privacy):
    with reading(agent.v3, username=auth, auth_protocol=auth, privacy_protocol=privacy) as read:
        assert read().faults == {}


def test_jars_of_another_string_are_refused(agent):
    with reading(agent.v2c, {"a": 4}, map="powershield", first_jar=3) as read:
        scan = read()
    assert "jar 3 of string a is in its string 2" in scan.faults["source_fault"]
    assert scan.strings[0].jar_v == [None] * 4


@pytest.mark.parametrize(
    ("value", "problem"), [(None, "does not exist"), ("13.5", 'give it type = "text"')]
)
def test_an_oid_without_a_number_is_named_and_moves_no_other_jar(agent, value, problem):
    agent.show(bacs_objects(TERMINALS) | {"1.3.6.1.2.1.33.5.2.5.1.2.6": value})
    with reading(agent.v2c) as read:
        scan = read()
    assert "33.5.2.5.1.2.6 (jar_v of jar 2 of string b)" in scan.faults["source_fault"]
    assert problem in scan.faults["source_fault"]
    assert assert_true_or_null(scan, TERMINALS) == 4


def test_a_users_map_with_numbers_in_text_and_a_table_for_each_string(agent, tmp_path):
    base = "1.3.6.1.4.1.32473"
    (path := tmp_path / "mine.toml").write_text(
        f'protocol = "snmp"\n[jar_v]\noid = [".{base}.2.{{jar}}", ".{base}.4.{{jar}}"]\n'
        'type = "text"\nscale = 1\nstep = 0.01\n'
    )
    texts = {"2.1": "13.51", "2.2": " 13.52 V", "4.1": "13,53", "4.2": 13}
    agent.show({f"{base}.{end}": text for end, text in texts.items()})
    with reading(agent.v2c, {"a": 2, "b": 2}, map=str(path)) as read:
        assert [string.jar_v for string in read().strings] == [[13.51, 13.52], [None, 13]]


@contextmanager
def faulty_agent(monkeypatch, spoil):
    """A v2c agent whose every OID holds 1350. `spoil` takes its answer, and returns the packet."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            data, port = self.request
            request, _ = decoder.decode(data, asn1Spec=v2c.Message())
            answer = v2c.apiMessage.get_response(request)
            asked = v2c.apiPDU.get_varbinds(v2c.apiMessage.get_pdu(request))
            values = [(oid, v2c.Integer(1350)) for oid, _ in asked]
            v2c.apiPDU.set_varbinds(v2c.apiMessage.get_pdu(answer), values)
            port.sendto(spoil(answer), self.client_address)

    monkeypatch.setenv("COMMUNITY", "any")
    with socketserver.UDPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        host, port = server.server_address
        yield {"host": host, "port": port, "community": {"env": "COMMUNITY"}}
        server.shutdown()


def test_an_agent_that_finds_a_request_too_big_is_asked_for_less(monkeypatch):
    def at_most_five(answer):
        pdu = v2c.apiMessage.get_pdu(answer)
        if len(v2c.apiPDU.get_varbinds(pdu)) > 5:
            v2c.apiPDU.set_error_status(pdu, 1)
        return encoder.encode(answer)

    with faulty_agent(monkeypatch, at_most_five) as login, reading(login) as read:
        assert [string.jar_v for string in read().strings] == [[13.5] * 4] * 2


@pytest.mark.slow
def test_no_damaged_packet_raises_or_logs_and_the_next_good_one_is_read(monkeypatch, caplog):
    random, damaging = Random(1), True

    def one_byte(answer):
        packet = bytearray(encoder.encode(answer))
        packet[random.randrange(len(packet))] ^= damaging << random.randrange(8)
        return packet

    with (
        faulty_agent(monkeypatch, one_byte) as login,
        reading(login, {"a": 1}, timeout_s=0.1) as read,
    ):
        assert sum(bool(read().faults) for _ in range(10)) > 0
        damaging = False
        wait_until(lambda: read().strings[0].jar_v == [13.5], "a good read")
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("login", "wrong", "hint"),
    [
        ("v2c", "community", "check its address and the community"),
        ("v3", "auth_password", "check the username, the passwords"),
        ("v3", "privacy_password", "privacy settings"),
    ],
)
def test_a_wrong_secret_is_a_fault_that_does_not_show_it(agent, monkeypatch, login, wrong, hint):
    monkeypatch.setenv("WRONG", "not-the-secret")
    timeout_s = 10 if wrong == "auth_password" else 0.2
    with reading(getattr(agent, login), timeout_s=timeout_s, **{wrong: {"env": "WRONG"}}) as read:
        fault = read().faults["source_fault"]
    assert hint in fault
    assert "not-the-secret" not in fault


def test_an_agent_that_hangs_or_restarts_with_a_new_engine_id_is_found_again(tmp_path):
    with (
        Snmpd(tmp_path, bacs_objects(TERMINALS)) as agent,
        reading(agent.v3, timeout_s=0.5) as read,
    ):

        def recovers():
            return any(assert_true_or_null(read(), TERMINALS) == 3 for _ in range(5))

        assert recovers()
        agent.child.send_signal(signal.SIGSTOP)
        scan = read()
        assert "does not answer" in scan.faults["source_fault"]
        assert scan.strings[0].jar_v == [None] * 4
        agent.child.send_signal(signal.SIGCONT)
        assert recovers()
        agent.kill()
        (tmp_path / "snmpd/snmpd.conf").unlink(missing_ok=True)
        agent.start()
        assert recovers()


def test_a_short_password_is_refused_at_the_start(monkeypatch):
    monkeypatch.setenv("SHORT", "1234567")
    login = {"host": "127.0.0.1", "username": "u", "auth_password": {"env": "SHORT"}}
    with pytest.raises(SiteError, match="auth_password: SNMP needs at least 8"):
        open_monitor(make_spec(monitor={"map": "bacs", **login}))


def test_without_pysnmp_the_message_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "jarwatch_edge.sources.monitor.snmp", raising=False)
    for name in ["pysnmp", *(name for name in sys.modules if name.startswith("pysnmp."))]:
        monkeypatch.setitem(sys.modules, name, None)
    settings = {"map": "bacs", "host": "127.0.0.1", "community": {"env": "COMMUNITY"}}
    with pytest.raises(SiteError, match=r"snmp extra, .* pip install 'pysnmp"):
        open_monitor(make_spec(monitor=settings))
