"""`jarwatch edge --safe-outputs`, which systemd runs after the agent has stopped or crashed."""

import errno

import pytest
from typer.testing import CliRunner

from jarwatch.errors import CommandError
from jarwatch.main import build_app
from jarwatch_edge import app
from jarwatch_edge.board import Board
from jarwatch_edge.ports import Relays
from tests.support.data import ROOT

SITE = ROOT / "examples" / "48v-four-jars.toml"


class FakeRelays:
    def __init__(self):
        self.relays = Relays(shutdown=True, disconnect=True, test_load=True)
        self.broken = self.closed = False

    def held(self):
        return self.relays

    def drive(self, relays):
        if self.broken:
            raise OSError(errno.EIO, "no answer")
        self.relays = relays

    def close(self):
        self.closed = True


@pytest.fixture
def port(monkeypatch):
    port = FakeRelays()
    monkeypatch.setattr(app, "open_devices", lambda spec: app.Devices(Board([], port), None))
    monkeypatch.setattr("jarwatch.service_runner.log_to_stderr", lambda verbose: None)
    return port


def run():
    return CliRunner().invoke(build_app(), ["edge", str(SITE), "--cabinet=ups1", "--safe-outputs"])


def test_only_the_test_load_is_switched_off(port):
    assert run().exit_code == 0
    assert port.relays == Relays(shutdown=True, disconnect=True, test_load=False)
    assert port.closed


def test_a_relay_that_cannot_be_switched_fails_the_command(port):
    port.broken = True
    error = run().exception
    assert isinstance(error, CommandError)
    assert "cannot switch the test load off" in str(error)
    assert port.closed
