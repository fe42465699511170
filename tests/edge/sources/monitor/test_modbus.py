"""Monitors behind a real pymodbus server."""

import socket
import struct
import threading
from contextlib import closing, contextmanager
from random import Random

import pytest

from jarwatch_edge.sources.monitor import open_monitor
from tests.support.frames import make_spec
from tests.support.monitors import ModbusMonitor, resistance_mohm, robotina_registers, scan_once
from tests.support.rigs import assert_true_or_null, distinct_terminals

STRINGS = {"a": 4, "b": 4}
TERMINALS = distinct_terminals(make_spec(strings=STRINGS))


@contextmanager
def reading(server_settings, strings=STRINGS, **settings):
    """Gives a function that reads the monitor once."""
    settings = {"map": "robotina", "timeout_s": 10} | server_settings | settings
    spec = make_spec(strings=strings, monitor=settings)
    with closing(open_monitor(spec)) as source:
        yield lambda: scan_once(source, spec)


@pytest.fixture
def server():
    with ModbusMonitor(robotina_registers(TERMINALS)) as server:
        yield server


@pytest.mark.parametrize("transport", ["tcp", "rtu", "rtu_over_tcp"])
def test_every_reading_of_a_robotina_reaches_its_place_in_the_frame(transport):
    with (
        ModbusMonitor(robotina_registers(TERMINALS), transport) as server,
        reading(server.settings, rtu_over_tcp=transport == "rtu_over_tcp") as read,
    ):
        scan = read()
    assert (assert_true_or_null(scan, TERMINALS), scan.faults) == (0, {})
    assert scan.strings[1].jar_mohm == [resistance_mohm(jar) for jar in (1, 2, 3, 4)]
    assert scan.strings[1].quality.jar_v.step == 0.001
    assert {function for function, *_ in server.requests} == {3}
    assert len(server.requests) == 2 * (2 + 4), "one request for each run of registers"


def test_a_cabinet_can_be_any_of_the_monitors_strings(server):
    with reading(server.settings, {"only": 4}, first_string=2) as read:
        assert read().strings[0].current_a == TERMINALS.strings["b"].current_a


def test_the_wrong_word_order_is_named_and_can_be_set(server):
    for unit in (101, 102):
        for at in (2, 4, 102, 202, 302, 402):
            words = server.registers
            words[unit, at], words[unit, at + 1] = words[unit, at + 1], words[unit, at]
    with reading(server.settings) as read:
        scan = read()
    string = scan.strings[0]
    assert "check word_order" in scan.faults["source_fault"]
    assert (string.voltage_v, string.current_a, string.jar_mohm) == (None, None, [None] * 4)
    assert None not in string.jar_v
    with reading(server.settings, word_order="low_first") as read:
        assert assert_true_or_null(read(), TERMINALS) == 0


def test_a_refused_register_costs_only_its_own_request(server):
    del server.registers[102, 301]
    with reading(server.settings) as read:
        scan = read()
    assert "unit 102 refuses holding registers 300 to 304" in scan.faults["source_fault"]
    assert assert_true_or_null(scan, TERMINALS) == 2
    assert scan.strings[1].jar_v[2] is None


def test_a_unit_that_its_gateway_cannot_reach_leaves_the_other_string(server):
    server.unreachable_units = {101}
    with reading(server.settings) as read:
        scan = read()
    assert "unit 101 does not answer its gateway" in scan.faults["source_fault"]
    assert (scan.strings[0].jar_v, None in scan.strings[1].jar_v) == ([None] * 4, False)
    assert [unit for _, unit, *_ in server.requests].count(101) == 1


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["tcp", "rtu"])
def test_a_hung_monitor_gives_nulls_and_its_late_answers_go_to_no_other_jar(transport):
    with (
        ModbusMonitor(robotina_registers(TERMINALS), transport) as server,
        reading(server.settings, timeout_s=0.5) as read,
    ):
        server.hangs = True
        scan = read()
        assert "no valid answer" in scan.faults["source_fault"]
        assert [string.jar_v for string in scan.strings] == [[None] * 4] * 2
        server.hangs = False
        missing = [assert_true_or_null(read(), TERMINALS) for _ in range(5)]
        assert 0 in missing


def test_a_monitor_that_vanishes_is_found_again():
    server = ModbusMonitor(robotina_registers(TERMINALS))
    with reading(server.settings) as read:
        for _ in range(2):
            with server:
                assert not read().faults
            scan = read()
            assert scan.faults["source_fault"].startswith("The monitor at 127.0.0.1:")
            assert scan.strings[0].jar_v == [None] * 4


def test_an_unplugged_serial_adapter_is_a_fault():
    with ModbusMonitor(robotina_registers(TERMINALS), "rtu") as server:
        spec = make_spec(strings=STRINGS, monitor={"map": "robotina", **server.settings})
        source = open_monitor(spec)
        source.read()
    assert [source.read().samples for _ in range(2)] == [{}, {}]
    assert source.read().fault.endswith("cannot connect")


def test_a_users_map_with_floats_offsets_links_and_input_registers(tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        'protocol = "modbus"\nunit = 7\ntable = "input"\nmax_registers = 5\nmax_gap = 2\n'
        'jar_v = { address = 0, per_jar = 2, type = "float32", scale = 1, step = 0.01 }\n'
        "jar_c = { address = 8, per_jar = 1, scale = 0.5, offset = -39 }\n"
        'link_mohm = { address = 20, per_jar = 1, scale = 0.001, table = "holding" }\n'
    )
    floats = struct.unpack(">6H", struct.pack(">3f", 13.5, float("nan"), 13.62))
    words = dict(enumerate([*floats, 0, 0, 128, 78, 70])) | {20: 150, 21: 0}
    with (
        ModbusMonitor({(7, address): word for address, word in words.items()}) as server,
        reading(server.settings, {"a": 3}, map=str(path)) as read,
    ):
        scan = read()
    [string] = scan.strings
    assert (string.jar_v, string.jar_c) == ([13.5, None, 13.62], [25, 0, -4])
    assert string.link_mohm == [0.15, None, None]
    assert scan.faults["source_fault"].endswith("it gives no jar_v of jar 2 of string a")
    assert server.requests == [(3, 7, 20, 2), (4, 7, 0, 4), (4, 7, 4, 5), (4, 7, 9, 2)]


def test_no_malformed_reply_gives_a_reading_or_an_exception():
    random = Random(1)

    def answer_badly(listener):
        for _ in range(200):
            with listener.accept()[0] as connection:
                request = connection.recv(12)
                function = random.choice([3, 3, 3, 0x83, random.randrange(256)])
                body = bytes([101, function]) + random.randbytes(random.randrange(9))
                connection.sendall(request[:4] + len(body).to_bytes(2) + body)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=answer_badly, args=[listener], daemon=True)
        thread.start()
        place = {"host": "127.0.0.1", "port": listener.getsockname()[1]}
        with reading(place, {"a": 4}, timeout_s=1) as read:
            while thread.is_alive():
                scan = read()
                assert scan.faults and scan.strings[0].jar_v == [None] * 4
