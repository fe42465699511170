"""Floods of bad input at every input of a running controller and edge, on a real broker."""

import socket
from contextlib import suppress
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest

from tests.support.bad_input import JUNK
from tests.support.frames import make_frame
from tests.support.live_site import secret, site_file
from tests.support.observer import Observer
from tests.support.servers import free_port, jarwatch, mosquitto
from tests.support.waiting import wait_until

SECRET = "a-secret-that-no-log-may-show"
MOST_LINES = 150
"""Each test sends several times as many messages."""


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """The edge is that of ups1. The other cabinets take frames from the tests."""
    folder = tmp_path_factory.mktemp("site")
    kept = secret(folder, "secret", SECRET)
    http = {"port": free_port(), "token": kept}
    nut = {"port": free_port(), "users": {"host": {"password": kept}}}
    with mosquitto(folder) as broker, Observer(broker.port) as outside:
        names = ("ups1", "ups2", "ups3")
        path = site_file(folder, broker.port, names=names, http=http, nut=nut)
        with (
            jarwatch("controller", path, log=folder / "a.log", port=nut["port"]) as controller,
            jarwatch("edge", path, "--cabinet", "ups1", "--emulate", log=folder / "b.log") as edge,
        ):
            wait_until(lambda: outside.last("setpoint"), "both services")
            yield SimpleNamespace(
                outside=outside, controller=controller, edge=edge, http=http, nut=nut
            )


@pytest.fixture
def site(services):
    """After the test both services still serve, and have logged little and nothing untoward."""
    processes, outside = (services.controller, services.edge), services.outside
    before = [len(process.output()) for process in processes]
    yield services
    frames = len(outside.all("telemetry"))
    outside.publish("command/cancel_shutdown", {"id": f"after-{frames}"})
    wait_until(lambda: reply_to(outside, f"after-{frames}"), "the controller")
    wait_until(lambda: len(outside.all("telemetry")) > frames, "the edge")
    for process, known in zip(processes, before, strict=True):
        lines = process.output()[known:].splitlines()
        assert len(lines) < MOST_LINES
        assert all(line[:4].isdigit() and len(line) < 700 for line in lines), "a forged line"
    assert SECRET not in str([*(process.output() for process in processes), outside.heard])


def reply_to(outside, command_id):
    return next((reply for reply in outside.all("reply") if reply["id"] == command_id), None)


def counted(site, counter):
    connection = HTTPConnection("127.0.0.1", site.http["port"], timeout=60)
    connection.request("GET", "/metrics")
    lines = connection.getresponse().read().decode().splitlines()
    connection.close()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"jarwatch_{counter}"))


def exchange(port, data):
    """The start of the answer; nothing if the server hung up."""
    with socket.create_connection(("127.0.0.1", port), 60) as client, suppress(ConnectionError):
        client.sendall(data)
        return client.recv(12)
    return b""


def test_junk_frames_are_counted_and_a_storm_of_boots_delays_no_trip(site):
    outside = site.outside
    outside.publish("telemetry", make_frame(1, [13.6] * 4), "ups2")
    for payload in JUNK * 5:
        outside.publish("telemetry", payload, "ups2")
        outside.publish("backfill", payload, "ups2")
    for boot in range(300):
        frame = make_frame(9e9, [13.6] * 4, boot_id=str(boot), seq=2**62)
        outside.publish("telemetry", frame, "ups2")
    for second in range(2, 6):
        outside.publish("telemetry", make_frame(second, [11.5] * 3 + [9.9], -48.0), "ups2")
    wait_until(lambda: outside.actions("ups2") == ["shutdown", "disconnect"], "the trip")
    assert counted(site, 'cabinet_refused_frames_total{cabinet="ups2"') == 5 * len(JUNK)


def test_a_chattering_cabinet_fills_the_event_topic_and_not_the_log(site):
    for number in range(1, 601):
        jar_v, current_a, mains = (13.6, 0.0, True) if number // 2 % 2 else (12.3, -20.0, False)
        frame = make_frame(10 * number, [jar_v] * 4, current_a, mains=mains)
        site.outside.publish("telemetry", frame, "ups3")
    wait_until(lambda: len(site.outside.all("event", "ups3")) > 3 * MOST_LINES, "the events")
    assert "ups3: " in site.controller.output()


def test_unknown_cabinets_are_named_once_or_twice(site):
    for number in range(300):
        cabinet = f"ups{number}".ljust(20_000 if number < 3 else 0, "x") + "x"
        site.outside.publish("telemetry", make_frame(1, [13.6] * 4), cabinet)
        site.outside.publish("command/status", b"", cabinet)
    wait_until(lambda: "ignoring frames on" in site.controller.output(), "the warning")
    assert wait_until(lambda: site.outside.last("reply", "ups3x"))["code"] == "unknown_cabinet"


def test_a_flood_of_commands_does_not_keep_a_shutdown_out(site):
    outside = site.outside
    for number in range(300):
        outside.publish(f"command/no{number}", JUNK[number % 3])
        outside.publish("command/acknowledge", {"id": f"endless-{number}"})
    outside.publish("command/shutdown", {"id": "real", "delay_s": 9000})
    assert wait_until(lambda: reply_to(outside, "real"), "the reply")["ok"]
    assert counted(site, "cabinet_refused_commands_total") >= 300


def test_the_edge_refuses_junk_and_says_why(site):
    for leaf in ("setpoint", "shutdown", "switch", "stored"):
        for payload in JUNK * 5:
            site.outside.publish(leaf, payload)
    wait_until(
        lambda: "on setpoint: the payload is not valid JSON" in site.edge.output(), "the cause"
    )
    assert {frame["outputs"]["supply"] for frame in site.outside.all("telemetry")} == {"on"}


def test_bad_nut_lines_are_refused_and_never_quoted(site):
    for _ in range(100):
        assert exchange(site.nut["port"], SECRET.encode() * 100) == b""
        assert exchange(site.nut["port"], f"\xff{SECRET}\n".encode()) == b"ERR UNKNOWN-"
    assert "refused a line from 127.0.0.1: it is longer than 1024" in site.controller.output()


def test_bad_http_requests_are_refused_and_never_quoted(site):
    headers = f"HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {SECRET}".encode()
    requests = [
        (b"GET /api/fleet %b\0\r\n\r\n" % headers, b"400"),
        (b"GET /api/cabinets/ups1/history?span_s=nan %b\r\n\r\n" % headers, b"400"),
        (
            b"POST /api/cabinets/ups1/commands/status %b\r\nContent-Length: 9000\r\n\r\n%b"
            % (headers, b"[" * 9000),
            b"413",
        ),
    ]
    for request, status in requests * 100:
        assert exchange(site.http["port"], request).endswith(status)
    assert counted(site, 'http_refused_requests_total{code="413"') == 100
