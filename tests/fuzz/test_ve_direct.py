"""Whatever a shunt's cable carries, frames stay sane and the readings return."""

from io import BytesIO
from types import SimpleNamespace

from hypothesis import event, given
from hypothesis import strategies as st

from jarwatch_edge.sources.ve_direct.protocol import Parser
from jarwatch_edge.sources.ve_direct.source import VeDirectSource
from tests.fuzz.cases import cases, check_scan, damaged, odd_numbers
from tests.support.frames import make_spec
from tests.support.monitors import HEX_MESSAGE, HISTORY_BLOCK, scan_once, ve_block

FIELDS = {"PID": "0xA389", "V": "25010", "VM": "12400", "I": "-8250", "T": "21", "MON": "0"}
BLOCK = ve_block(**FIELDS)
WORDS = [b":", b"\r\n", b"\r\nChecksum\t", b"\r\nV\t", b"9", HEX_MESSAGE]

streams = damaged(st.just(BLOCK + HEX_MESSAGE + HISTORY_BLOCK + BLOCK), WORDS)
odd_blocks = st.dictionaries(st.sampled_from([*FIELDS, "CS"]), odd_numbers, max_size=3).map(
    lambda changes: ve_block(**FIELDS | changes)
)
"""Their checksum is correct, as that of one damaged block in 256 is."""


@cases(150)
@given(streams, st.integers(1, 200))
def test_the_second_whole_block_is_read_however_the_bytes_arrive(noise, size):
    stream, parser, blocks = noise + BLOCK + ve_block(V=7), Parser(), []
    for at in range(0, len(stream), size):
        blocks += parser.feed(stream[at : at + size])
        assert len(parser._pending) <= 2048
    assert blocks[-1] == {"V": "7"}
    assert blocks == Parser().feed(stream)


@cases(200)
@given(st.sampled_from([None, "midpoint", "temperature"]), streams | odd_blocks)
def test_a_reading_is_sane_or_has_a_fault_and_good_blocks_end_the_fault(aux, data):
    spec = make_spec(2, ve_direct={"a": {"device": "shunt", "aux": aux}})

    def last_scan(*arrivals):
        """Seven seconds pass before each arrival, so no earlier block is still valid."""
        port = SimpleNamespace(open=lambda: None, now_s=0.0)
        source = VeDirectSource(spec, "a", lambda: port.now_s)
        source._port = port
        for each in (b"", *arrivals):
            port.read, port.now_s = BytesIO(each).read, port.now_s + 7
            scan = scan_once(source, spec)
        return scan

    scan = last_scan(BLOCK, data)
    check_scan(scan, jars=2)
    [string], fault = scan.strings, scan.faults.get("source_fault")
    event("fault" if fault else "no fault")
    voltages = string.jar_v if aux == "midpoint" else [string.voltage_v]
    needed = [string.current_a, *voltages, *string.jar_c[1:] * (aux == "temperature")]
    assert (None in needed) == (fault is not None)
    assert last_scan(BLOCK, data, BLOCK * 2) == last_scan(BLOCK)
