"""However the demo ends, or fails to begin, it says why and leaves nothing running."""

import os
import signal
import socket

import psutil
import pytest
from typer.testing import CliRunner

from jarwatch.demo.app import SCENARIOS
from jarwatch.errors import BadInputError
from jarwatch.subcommands.demo import app
from tests.support.demo import Demo
from tests.support.servers import free_port, listening, run_jarwatch
from tests.support.waiting import wait_until


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_process_behind(tmp_path, ending):
    with Demo(tmp_path, "--cabinets", 1) as demo:
        demo.wait_for("Every battery is on float")
        children = psutil.Process(demo.child.pid).children(recursive=True)
        assert children, "the broker is a child process"
        # A terminal sends Ctrl-C to the children as well.
        for child in children if ending is signal.SIGINT else ():
            os.kill(child.pid, ending)
        demo.child.send_signal(ending)
        status = demo.child.wait(30)
    wait_until(lambda: all(map(is_gone, children)), "the broker to end")
    # A process shows as a zombie a moment before its last thread lets go of its sockets.
    wait_until(lambda: not listening(demo.mqtt_port), "its port to close")
    assert "Traceback" not in demo.output()
    if ending is not signal.SIGKILL:
        assert status == 0
        assert list(demo.temporary.iterdir()) == []


def test_it_takes_the_ports_that_it_is_given_and_ends_after_its_duration(tmp_path):
    mqtt_port, http_port = free_port(), free_port()
    ports = ("--mqtt-port", mqtt_port, "--http-port", http_port)
    with Demo(tmp_path, "--cabinets", 1, "--duration", 0.5, *ports) as demo:
        assert demo.child.wait(60) == 0
    assert (demo.mqtt_port, demo.url) == (mqtt_port, f"http://127.0.0.1:{http_port}/")


@pytest.mark.slow
def test_an_address_is_printed_only_when_its_port_listens(monkeypatch):
    ports = free_port(), free_port()
    open_when_printed = []
    monkeypatch.setattr(
        "jarwatch.demo.app.print_addresses",
        lambda addresses: open_when_printed.extend(map(listening, ports)),
    )
    arguments = "--cabinets 1 --duration 0.1 --mqtt-port {} --http-port {}".format(*ports)
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert open_when_printed == [True, True]


@pytest.mark.parametrize("option", ["--mqtt-port", "--http-port"])
def test_a_port_in_use_is_named_with_its_option(option):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        ran = run_jarwatch("demo", option, port)
    assert (ran.returncode, ran.stdout) == (1, "")
    assert f"port {port}: address already in use; choose another {option}" in ran.stderr


@pytest.mark.parametrize(
    "arguments",
    ["--speed 0", "--speed nan", "--duration -1", "--cabinets 0", "--http-port 70000"],
)
def test_an_invalid_number_is_bad_usage(arguments):
    assert CliRunner().invoke(app, arguments).exit_code == 2


def test_scenarios_are_listed_and_a_misspelt_one_is_corrected():
    listed = CliRunner().invoke(app, "--scenario list").output
    assert [line.split()[0] for line in listed.splitlines()] == list(SCENARIOS)
    with pytest.raises(BadInputError, match="did you mean loose-lead"):
        CliRunner().invoke(app, "--scenario loose_led", catch_exceptions=False)
