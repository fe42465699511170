"""The source against a real upsd, and against servers that are not one."""

import socket
import threading
from contextlib import closing, contextmanager, suppress

import pytest

from jarwatch_edge.sources.base import Point, PointKind
from jarwatch_edge.sources.nut.source import NutSource
from jarwatch_runtime.nut import client
from jarwatch_schemas.site.integrations import Upsd
from tests.support.dummy_ups import dummy_ups
from tests.support.frames import make_spec
from tests.support.waiting import wait_until

VOLTAGE = Point(PointKind.VOLTAGE_V, "a")
BEGIN, END = b"BEGIN LIST VAR ups1\n", b"END LIST VAR ups1\n"
GOOD = BEGIN + b'VAR ups1 ups.status "OL"\nVAR ups1 battery.voltage "54.4"\n' + END


def source_on(port, ups="ups1"):
    return closing(NutSource(make_spec(), Upsd(ups=ups, port=port, read=True)))


def fails_with(source, text):
    readout = source.read()
    return text in (readout.fault or "") and not readout.samples


def test_it_recovers_by_itself_from_a_lost_driver_and_a_lost_server():
    with dummy_ups() as ups, source_on(ups.port) as source:
        assert source.read().samples[VOLTAGE].value == 54.4
        ups.driver.kill()
        wait_until(lambda: fails_with(source, "its driver is not running"))
        ups.upsd.kill()
        assert fails_with(source, f"The UPS ups1@127.0.0.1:{ups.port} cannot be read: it does not")
        assert VOLTAGE in source.points
        ups.driver.start()
        ups.upsd.start()
        wait_until(lambda: source.read().fault is None)
        with source_on(ups.port, "other") as unknown:
            assert fails_with(unknown, "the server has no UPS of that name")


@contextmanager
def server_that_answers(*answers):
    """Each connection gets the next answer, and is then left open."""

    def serve():
        for answer in answers:
            with suppress(OSError), listener.accept()[0] as peer:
                peer.recv(1024)
                peer.sendall(answer)
                peer.recv(1024)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        pytest.param(b"", "it does not answer", id="silence"),
        pytest.param(GOOD[:-10], "it does not answer", id="half a list"),
        pytest.param(b"ERR DATA-STALE\n", "its driver hangs", id="stale"),
        pytest.param(b"HTTP/1.1 400 Bad Request\r\n", "not in NUT's protocol", id="another server"),
        pytest.param(BEGIN + b"\xff\x00\n", "not in NUT's protocol", id="noise"),
        pytest.param(GOOD.replace(b"ups1", b"ups2"), "not in NUT's protocol", id="another UPS"),
        pytest.param(BEGIN + GOOD, "not in NUT's protocol", id="a list within a list"),
        pytest.param(b"x" * 5000, "not in NUT's protocol", id="an endless line"),
        pytest.param(BEGIN + b'VAR ups1 a "b"\n' * 6000, "not in NUT's", id="an endless list"),
    ],
)
def test_a_bad_answer_gives_no_samples_and_the_next_read_starts_afresh(answer, reason, monkeypatch):
    with server_that_answers(answer, GOOD) as port, source_on(port) as source:
        with monkeypatch.context() as patch:
            if reason == "it does not answer":
                patch.setattr(client, "TIMEOUT_S", 0.3)
            assert fails_with(source, reason)
        assert source.read().samples[VOLTAGE].value == 54.4


def test_an_answer_that_came_twice_is_not_taken_for_the_next_one():
    outage = GOOD.replace(b'"OL"', b'"OB"')
    with server_that_answers(GOOD * 2, outage) as port, source_on(port) as source:
        assert [source.read().samples[Point(PointKind.MAINS)].value for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("value", [b'"54.4', b'"54".4"', b"54 .4"])
def test_a_value_with_broken_quotes_is_not_read_in_part(value):
    with server_that_answers(GOOD.replace(b'"54.4"', value)) as port, source_on(port) as source:
        assert VOLTAGE not in source.read().samples


@pytest.mark.parametrize(
    ("rows", "line_bytes", "is_read"),
    [(5000, 20, True), (5001, 20, False), (3, 1024, True), (3, 1025, False)],
)
def test_a_list_has_a_largest_size(rows, line_bytes, is_read):
    more = (b'VAR ups1 a "'.ljust(line_bytes - 1, b"x") + b'"\n') * (rows - 2)
    with server_that_answers(GOOD.replace(END, more + END)) as port, source_on(port) as source:
        assert (VOLTAGE in source.read().samples) == is_read
