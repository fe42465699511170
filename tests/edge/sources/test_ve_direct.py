"""A Victron shunt on a pseudo-terminal, and the parser alone."""

import sys
from contextlib import ExitStack, closing

import pytest

from jarwatch_edge.sources.ve_direct.protocol import Parser
from jarwatch_edge.sources.ve_direct.source import VeDirectSource
from jarwatch_schemas.site.errors import SiteError
from tests.support.frames import make_frame, make_spec, readings
from tests.support.monitors import HEX_MESSAGE, HISTORY_BLOCK, scan_once, ve_block, ve_direct_cable
from tests.support.waiting import wait_until

FIELDS = {"PID": "0xA389", "V": "25010", "VM": "12400", "I": "-8250", "SOC": "---"}
BLOCK = ve_block(**FIELDS)


def test_a_block_written_out_by_hand_is_parsed():
    assert Parser().feed(b"\r\nV\t12800\r\nChecksum\t<") == [{"V": "12800"}]


@pytest.mark.parametrize("checksum", b":\r\n\t\0")
def test_a_checksum_byte_that_looks_like_something_else_is_a_checksum(checksum):
    fillers = ("~" * n + chr(c) for n in range(60) for c in range(0x3B, 0x7F))
    block = next(b for text in fillers if (b := ve_block(V=1, X=text))[-1] == checksum)
    assert [each["V"] for each in Parser().feed(block + BLOCK)] == ["1", "25010"]


def test_a_hex_message_may_cut_in_anywhere_but_before_the_checksum_byte():
    for at in [*range(len(BLOCK) - 1), len(BLOCK)]:
        assert Parser().feed(BLOCK[:at] + HEX_MESSAGE + BLOCK[at:] + BLOCK) == [FIELDS] * 2


def test_no_block_with_one_wrong_bit_or_one_lost_byte_is_taken():
    for at, byte in enumerate(BLOCK):
        for wrong in [b"", *(bytes([byte ^ 1 << bit]) for bit in range(8))]:
            blocks = Parser().feed(BLOCK[:at] + wrong + BLOCK[at + 1 :] + BLOCK * 2)
            assert blocks in ([FIELDS], [FIELDS] * 2)


def test_a_correct_checksum_does_not_excuse_a_wrong_form():
    twice = b"\r\nV\t1\r\nV\t2\r\nChecksum\t"
    assert Parser().feed(twice + bytes([-sum(twice) % 256]) + ve_block(V="1\x002")) == []


class Shunt:
    """A source on a pseudo-terminal, with a clock that the test moves."""

    def __init__(self, stack, link, jars=2, aux="midpoint"):
        self.spec = make_spec(jars, ve_direct={"a": {"device": str(link), "aux": aux}})
        self.now_s, self._link, self._cable = 0.0, link, stack.enter_context(ExitStack())
        self.source = VeDirectSource(self.spec, "a", lambda: self.now_s)
        stack.enter_context(closing(self.source))
        self.plug()

    def plug(self):
        self._send = self._cable.enter_context(ve_direct_cable(self._link))
        self.read()

    def unplug(self):
        self._cable.close()

    def read(self, data=b"", after_s=1.0):
        """The string's frame and the fault, once these bytes have arrived."""
        if data:
            self._send(data)
            wait_until(lambda: self.source._port.in_waiting == len(data), "the bytes")
        self.now_s += after_s
        scan = scan_once(self.source, self.spec)
        return scan.strings[0], scan.faults.get("source_fault")


@pytest.fixture
def make_shunt(tmp_path):
    with ExitStack() as stack:
        yield lambda **settings: Shunt(stack, tmp_path / "ttyUSB0", **settings)


def test_the_halves_are_two_jars_and_their_sum_is_no_measurement(make_shunt):
    broken = ve_block(V=20_000, VM=9000, I=0).replace(b"9000", b"9001")
    stream = BLOCK[20:] + HEX_MESSAGE + BLOCK + HEX_MESSAGE * 2 + broken + HISTORY_BLOCK
    string, fault = make_shunt().read(stream)
    assert (string.jar_v, string.current_a, fault) == ([12.4, 12.61], -8.25, None)
    assert (string.voltage_v, string.quality.voltage_v.fitted) == (None, False)


def test_without_a_midpoint_it_measures_the_string_and_the_last_jars_temperature(make_shunt):
    string, fault = make_shunt(jars=4, aux="temperature").read(ve_block(V=54_400, I=20, T=-3))
    assert (string.voltage_v, string.jar_c, fault) == (54.4, [None, None, None, -3], None)
    assert not string.quality.jar_v.fitted


def test_on_one_jar_it_measures_that_jar(make_shunt):
    assert make_shunt(jars=1, aux=None).read(ve_block(V=13_600, I=0))[0].jar_v == [13.6]


@pytest.mark.parametrize(
    ("midpoint", "problem"),
    [("---", "gives no midpoint"), (12, "check that wire"), (25_000, "check that wire")],
)
def test_a_failed_midpoint_leaves_the_string_voltage(make_shunt, midpoint, problem):
    shunt = make_shunt()
    string, fault = shunt.read(ve_block(**FIELDS | {"VM": midpoint}))
    assert (string.jar_v, string.voltage_v) == ([None, None], 25.01)
    assert problem in fault
    repaired = shunt.read(BLOCK)[0]
    assert repaired.jar_v == [12.4, 12.61]
    frames = [make_frame(n, strings=[each]) for n, each in enumerate([string, repaired])]
    assert [reading.faults for reading in readings(shunt.spec, frames)] == [[], []]


@pytest.mark.parametrize(
    ("fields", "problem"),
    [({"CS": 3}, "not set up as"), ({"MON": -1}, "not set up as"), ({"I": "1e3"}, "no current")],
)
def test_a_block_that_is_not_a_batterys_gives_nothing(make_shunt, fields, problem):
    string, fault = make_shunt().read(ve_block(**FIELDS | fields))
    assert (string.jar_v, string.voltage_v, string.current_a) == ([None, None], None, None)
    assert problem in fault


def test_an_impossible_current_is_null_and_leaves_the_voltages(make_shunt):
    string, fault = make_shunt().read(ve_block(**FIELDS | {"I": -999_999_999}))
    assert (string.jar_v, string.current_a) == ([12.4, 12.61], None)
    assert fault.endswith("gives -1e+06 for current_a of string a, which is impossible")


@pytest.mark.parametrize(
    ("data", "problem"), [(b"", "sends no readings"), (BLOCK[:-1] + b"?", "only damaged blocks")]
)
def test_a_reading_ages_then_ends_and_returns_with_the_next_block(make_shunt, data, problem):
    shunt = make_shunt()
    shunt.read(BLOCK)
    string, fault = shunt.read(data, after_s=6)
    assert (string.jar_v, string.quality.jar_v.age_s, fault) == ([12.4, 12.61], 6, None)
    string, fault = shunt.read(data, after_s=0.1)
    assert string.jar_v == [None, None]
    assert problem in fault
    assert shunt.read(BLOCK)[1] is None


def test_an_unplugged_cable_is_a_fault_until_it_is_back(make_shunt):
    shunt = make_shunt()
    shunt.read(BLOCK)
    shunt.unplug()
    assert "it was unplugged" in shunt.read()[1]
    string, fault = shunt.read()
    assert (string.jar_v, fault.endswith("there is no such device")) == ([None, None], True)
    shunt.plug()
    assert shunt.read(BLOCK)[0].jar_v == [12.4, 12.61]


def test_a_second_reader_cannot_take_bytes_from_the_first(make_shunt):
    shunt = make_shunt()
    assert "another program holds" in VeDirectSource(shunt.spec, "a").read().fault


def test_without_pyserial_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "serial", None)
    with pytest.raises(SiteError, match="serial extra"):
        VeDirectSource(make_spec(ve_direct={"a": {"device": "x"}}), "a")
