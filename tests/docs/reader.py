"""Follow a page as a reader would, but in a temporary folder and on the test's own ports."""

import io
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from unittest.mock import patch

import tomlkit

from jarwatch.loopback import free_port
from jarwatch.main import main
from tests.docs.commands import is_run
from tests.docs.pages import blocks_of, commands_in
from tests.support.data import ROOT
from tests.support.dummy_ups import dummy_ups
from tests.support.observer import Observer
from tests.support.servers import find_program, jarwatch, listening, mosquitto
from tests.support.waiting import wait_until

_SERVICES = ("controller", "edge", "simulate", "demo")
_SYSTEM_FOLDERS = re.compile(r"/(etc|var/lib|var/backups)/(?=jarwatch|mosquitto)")


class Reader(ExitStack):
    """Owns a broker, a current folder, and the services that the commands have started."""

    def __init__(self, home):
        super().__init__()
        self.home = self.folder = home
        self.broker = self.enter_context(mosquitto(home))
        self.ports = {"mqtt": self.broker.port, "http": free_port(), "nut": free_port()}
        self._services = []
        self._ups = None
        shutil.copytree(ROOT / "examples", home / "examples")
        for folder in ("etc", "var/lib"):
            (home / folder).mkdir(parents=True)

    def follow(self, page):
        for block in blocks_of(page):
            if block.file_name:
                (self.folder / block.file_name).write_text(block.text)
            elif block.language in ("sh", "console"):
                for command in filter(is_run, commands_in(block)):
                    status, output = self._run(command)
                    context = f"{command.where}: {command.text}\n{output}"
                    assert status == command.exit_status, context
                    assert _missing(command.output, output) == [], context

    def start(self, *arguments, shows=()):
        """Start a service, wait until it works, and return its output."""
        log = self.home / f"service-{len(self._services)}.log"
        site = self.localise(arguments[1]) if arguments[0] != "demo" else None
        with Observer(self.broker.port, site["site"] if site else "demo") as observer:
            with chdir(self.folder):
                service = self.enter_context(jarwatch(*arguments, log=log))
            self._services.append(service)

            def works():
                assert service.running, service.output()
                if site is None:
                    return not _missing(["Console", *shows], service.output())
                if arguments[0] != "controller":
                    return any(leaf == "telemetry" for _, leaf, _ in observer.heard)
                ports = [self.ports[name] for name in ("http", "nut") if name in site]
                return observer.controllers() and all(map(listening, ports))

            wait_until(works, f"jarwatch {arguments[0]}")
        return service.output()

    def stop_services(self):
        while self._services:
            service = self._services.pop()
            assert service.stop() == 0, service.output()

    def localise(self, name):
        """Move a site file's ports to the test's own, and return its content."""
        path = self.folder / name
        site = tomlkit.parse(path.read_text("utf-8"))
        site.setdefault("mqtt", {})
        for table in self.ports.keys() & site.keys():
            site[table]["host"], site[table]["port"] = "127.0.0.1", self.ports[table]
        assert "influxdb" not in site, "the test has no InfluxDB of its own"
        path.write_text(tomlkit.dumps(site), "utf-8")
        return site

    def _inside(self, text):
        return _SYSTEM_FOLDERS.sub(lambda found: f"{self.home}{found[0]}", text)

    def _run(self, command):
        words = [self._inside(word) for word in command.words]
        outside = [w for w in words if w.startswith("/") and not w.startswith(str(self.home))]
        assert not outside, f"{command.where}: {outside} is outside the test's folder"
        match words:
            case ["jarwatch", name, *_] if name in _SERVICES:
                return 0, self.start(*words[1:], shows=command.output)
            case ["jarwatch", *arguments]:
                return self._jarwatch(arguments)
            case ["systemctl", "enable", "--now", *units]:
                return 0, "".join(map(self._start_unit, units))
            case ["kill", *jobs]:
                assert len(jobs) == len(self._services)
                self.stop_services()
            case ["cd", folder]:
                self.folder /= folder
                assert self.folder.is_dir()
            case _:
                return self._bash(command)
        return 0, ""

    def _jarwatch(self, arguments):
        """In this process, because starting Python takes longer than most commands."""
        if arguments[0] != "init":
            for name in (word for word in arguments if word.endswith(".toml")):
                self.localise(name)
        if "--upsd" in arguments:
            self._ups = self.enter_context(dummy_ups())
            arguments[arguments.index("--upsd") + 1] = f"127.0.0.1:{self._ups.port}"
        live = "--live" in arguments and self._ups is None
        needs_chips = arguments[0] in ("scan", "calibrate") or live
        argv = ["jarwatch", *arguments, *["--emulate"] * needs_chips]
        output = io.StringIO()
        with (
            chdir(self.folder),
            patch.object(sys, "argv", argv),
            redirect_stdout(output),
            redirect_stderr(output),
        ):
            try:
                main()
            except SystemExit as ended:
                return ended.code or 0, output.getvalue()
        return 0, output.getvalue()

    def _start_unit(self, unit):
        """Run the `ExecStart` of the unit's file, with emulated chips for an edge."""
        name, at, cabinet = unit.partition("@")
        [path] = ROOT.glob(f"*/{name}{at}.service")
        line = re.search(r"^ExecStart=\S+ (.*)", path.read_text("utf-8"), re.MULTILINE)[1]
        return self.start(
            *self._inside(line.replace("%i", cabinet)).split(), *["--emulate"] * bool(at)
        )

    def _bash(self, command):
        find_program(command.words[0])
        text = self._inside(command.text).replace("sudo ", "")
        broker = f"-h 127.0.0.1 -p {self.ports['mqtt']}"
        text = re.sub(r"^mosquitto_.ub", rf"\g<0> {broker}", text)
        text = re.sub(r"^curl", "curl --noproxy '*'", text)
        text = text.replace("127.0.0.1:8080", f"127.0.0.1:{self.ports['http']}")
        text = text.replace("localhost", f"127.0.0.1:{self.ports['nut']}")
        if command.words[0] in ("curl", "upsc"):
            own = [f"127.0.0.1:{port}" for port in self.ports.values()]
            assert any(each in text for each in own), f"{command.where}: not the test's server"
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", text],
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )
        return done.returncode, done.stdout + done.stderr


def _missing(shown, output):
    """The lines that the manual shows and the output lacks. `…` matches any text."""
    said = " ".join(output.split())
    return [
        line
        for line in shown
        if not re.search(".*".join(map(re.escape, " ".join(line.split()).split("…"))), said)
    ]
