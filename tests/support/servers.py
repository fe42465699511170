"""Real servers on free loopback ports."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from jarwatch.loopback import free_port
from tests.support.waiting import wait_until

QUICK = "JARWATCH_QUICK_TESTS"
"""The environment variable that `pytest --quick` sets."""


def skip_if_quick():
    """Every helper that starts a program calls this, so such a test needs no marker."""
    if os.environ.get(QUICK):
        pytest.skip("it starts a server or another program; make test runs it")


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def find_program(name):
    """A missing server is a failure, never a skip: `make test` installs them all."""
    skip_if_quick()
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin:/lib/nut")
    if path is None:
        pytest.fail(f"{name} is not installed; run make test, which installs it")
    return path


class Process:
    """A child process that can be killed and started again, with its output in a file."""

    def __init__(self, command, log, port=None, env=None):
        self.command = [str(part) for part in command]
        self.log = Path(log)
        self.port = port
        self.env = env
        self.child = None

    def start(self):
        skip_if_quick()
        with self.log.open("ab") as log:
            env = {**os.environ, **(self.env or {})}
            self.child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=env
            )
        if self.port:
            wait_until(lambda: listening(self.port) or not self.running, f"port {self.port}")
            assert self.running, self.output()
        return self

    @property
    def running(self):
        return self.child is not None and self.child.poll() is None

    def output(self):
        return self.log.read_text(errors="replace")

    def stop(self):
        """End it as a supervisor would, and return its exit status."""
        self.child.terminate()
        return self.child.wait(30)

    def kill(self):
        if self.child is not None:
            self.child.kill()
            self.child.wait(30)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


def mosquitto(folder, config="allow_anonymous true"):
    port = free_port()
    path = Path(folder) / f"mosquitto-{port}.conf"
    path.write_text(
        f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {port} 127.0.0.1\n{config}\n"
    )
    return Process([find_program("mosquitto"), "-c", path], path.with_suffix(".log"), port)


def jarwatch(*arguments, log, port=None, env=None):
    """A long-running jarwatch command."""
    return Process([sys.executable, "-m", "jarwatch", *arguments], log, port, env)


def run_jarwatch(*arguments, **options):
    """Run a jarwatch command to its end, as a user would."""
    skip_if_quick()
    command = [sys.executable, "-m", "jarwatch", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)
