"""Whatever a NUT server answers, frames stay sane and the readings return."""

import re
import threading
from contextlib import closing, suppress
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest
from hypothesis import event, given
from hypothesis import strategies as st

from jarwatch_edge.sources.nut.source import NutSource
from jarwatch_schemas.site.integrations import Upsd
from tests.fuzz.cases import cases, check_scan, damaged, odd_numbers
from tests.support.dummy_ups import ON_FLOAT
from tests.support.frames import make_spec
from tests.support.monitors import scan_once

END = b"END LIST VAR ups1\n"
VARIABLES = ON_FLOAT | {"battery.temperature": "25", "driver.parameter.pollfreq": "30"}
NUMBERS = (
    *("battery.voltage", "battery.charge", "battery.temperature", "driver.parameter.pollfreq"),
    *("ups.load", "ups.realpower", "ups.realpower.nominal"),
)
STATUS_WORDS = ["OL", "OB", "LB", "RB", "CAL", "OFF", "DISCHRG", "CHRG", "ob", "\0"]
CAUSE = re.compile(
    r"The UPS ups1@\S+ (reports |gives |does not say |cannot be read: "
    r"(it does not answer|its answer is not in|its driver|[A-Z-]+$))"
)


def reply(changes):
    rows = "".join(f'VAR ups1 {name} "{value}"\n' for name, value in (VARIABLES | changes).items())
    return f"BEGIN LIST VAR ups1\n{rows}".encode() + END


WORDS = [b"\nERR DATA-STALE\n", b"ERR ", b"\n" + END, b'VAR ups1 a "b"\n', b'" "', b"9", reply({})]
odd_values = st.builds(
    lambda words, numbers: reply({"ups.status": " ".join(words)} | numbers),
    st.just(["OB"]) | st.lists(st.sampled_from(STATUS_WORDS), max_size=3),
    st.dictionaries(st.sampled_from(NUMBERS), odd_numbers, max_size=4),
)


class Answering(StreamRequestHandler):
    def handle(self):
        """It closes after a list with no end, so that no case has to wait for the timeout."""
        with suppress(OSError):
            for _ in self.rfile:
                self.wfile.write(answer := self.server.answer)
                if b"\n" + END not in answer:
                    return


@pytest.fixture(scope="module")
def server():
    with ThreadingTCPServer(("127.0.0.1", 0), Answering) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


def use(server, answers):
    spec, settings = make_spec(), Upsd(ups="ups1", port=server.server_address[1], read=True)
    with closing(NutSource(spec, settings)) as source:

        def read(answer):
            server.answer = answer
            check_scan(scan := scan_once(source, spec), jars=4)
            return scan

        read(reply({}))
        for answer in answers:
            fault = read(answer).faults.get("source_fault")
            event("fault" if fault else "no fault")
            assert fault is None or (CAUSE.match(fault) and len(fault) < 300)
        first = read(reply({"ups.load": "11"}))
        assert first.faults or (first.mains, first.ups.load_pct) == (True, 11)
        second = read(reply({"ups.load": "12"}))
        assert (second.faults, second.mains, second.ups.load_pct) == ({}, True, 12)
        assert second.strings[0].voltage_v == 54.4


@cases(150)
@given(damaged(st.sampled_from([reply({}), reply({"ups.status": "OB LB"})]), WORDS))
def test_a_damaged_reply(server, answer):
    use(server, [answer])


@cases(100)
@given(st.lists(odd_values, min_size=1, max_size=4))
def test_replies_with_odd_values(server, answers):
    use(server, answers)
