"""The gateway's site files and messages, and other makers' clients for it. All on loopback."""

import csv
import io
import json
import os
import queue
import re
import socket
import subprocess
import threading
from getpass import getuser

import tomlkit

from jarwatch_controller.gateway.feed import Feed
from jarwatch_controller.gateway.point_list import write_point_list
from jarwatch_controller.gateway.points import points_of
from jarwatch_schemas.alarms import ALARMS
from jarwatch_schemas.messages import Alarm, State
from jarwatch_schemas.site.loader import parse_site
from tests.support.data import ROOT
from tests.support.servers import Process, find_program
from tests.support.waiting import LIMIT_S, wait_until

UPS = "1.3.6.1.2.1.33.1"
ENTERPRISE = 32473
"""Reserved for examples."""
UNKNOWN = -32768
PASSWORD = "a-long-password"


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def site_table(cabinets=None, **tables):
    """By default, `ups1` has number 7 and two strings of four jars."""
    cabinets = cabinets or {"ups1": {"number": 7, "strings": {"a": 4, "b": 4}}}
    return {
        "site": "hq",
        "batteries": {"jar": {"cells": 6, "capacity_ah": 24}},
        "cabinets": {n: {"battery": "jar", "strings": {"a": 4}} | c for n, c in cabinets.items()},
    } | tables


def make_site(cabinets=None, **tables):
    return parse_site(tomlkit.dumps(site_table(cabinets, **tables)))


def point_list(site):
    """The rows of `--points`, by cabinet and point."""
    write_point_list(site, text := io.StringIO())
    rows = csv.DictReader(io.StringIO(text.getvalue()))
    return {(row["cabinet"], row["point"]): row for row in rows}


def alarm(code, string=None, jar=None, **fields):
    known = {"severity": ALARMS[code].severity} if code in ALARMS else {}
    return Alarm(code=code, message=code, advice="", string=string, jar=jar, **known | fields)


def state(*alarms, **fields):
    return State(**{"status": "online", "power": "mains", "alarms": alarms} | fields)


class Fed:
    """A feed whose messages and time the test gives."""

    def __init__(self, site=None):
        self.feed, self.now_s = Feed(site or make_site()), 0.0

    def send(self, leaf, message, cabinet="ups1", retained=False):
        payload = message if isinstance(message, bytes) else message.encode()
        self.feed.hear(f"jarwatch/v1/hq/{cabinet}/{leaf}", payload, retained, self.now_s)
        self.wait(0)

    def wait(self, seconds, connected=True):
        self.now_s += seconds
        self.feed.tick(self.now_s, connected=connected)

    def values(self, cabinet="ups1"):
        snapshot, placed = self.feed.snapshots[cabinet], points_of(self.feed.specs[cabinet])
        return {each.name: each.point.value(snapshot, each.place) for each in placed}


def _run(program, *arguments, env=None):
    done = subprocess.run(
        [find_program(program), *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=LIMIT_S,
        check=False,
    )
    return done.stdout + done.stderr


class Mbpoll:
    def __init__(self, port):
        self._port = port

    def run(self, unit, *flags, write=()):
        common = ["-m", "tcp", "-p", self._port, "-a", unit, "-0", "-1", "-o", 10]
        return _run("mbpoll", *common, *flags, "127.0.0.1", *write)

    def read(self, unit, first, count=1, table=3):
        """Signed values by register. mbpoll's table 3 is the input registers."""
        output = self.run(unit, "-r", first, "-c", count, "-t", table)
        found = re.findall(r"^\[(\d+)\]:\s+(\d+)", output, re.MULTILINE)
        assert len(found) == count, output
        return {int(at): (int(value) + 32768) % 65536 - 32768 for at, value in found}


def _net_snmp_env(folder):
    """No file of this machine is read or written."""
    return {"MIBS": "", "SNMPCONFPATH": str(folder), "SNMP_PERSISTENT_DIR": str(folder / "snmp")}


def v2c(community):
    return ["-v2c", "-c", community]


def v3(user, context="", *, level="authPriv", auth="SHA-256", password=PASSWORD):
    keys = ["-a", auth, "-A", password, "-x", "AES", "-X", PASSWORD]
    return ["-v3", "-u", user, "-l", level, "-n", context, *keys]


class NetSnmp:
    def __init__(self, folder, port):
        self._folder, self._agent = folder, f"127.0.0.1:{port}"

    def run(self, program, login, *arguments, wait_s=10, flags=("-Onqet",)):
        flags = [*login, *flags, "-t", wait_s, "-r", 1]
        return _run(program, *flags, self._agent, *arguments, env=_net_snmp_env(self._folder))

    def walk(self, login, root="1.3.6.1", program="snmpwalk"):
        """Values by OID: an integer, or else text."""
        output = self.run(program, login, root)
        found = re.findall(r'^\.([\d.]+) (?!No )"?\.?(.*?)"?$', output, re.MULTILINE)
        return {oid: int(v) if re.fullmatch(r"-?\d+", v) else v for oid, v in found}

    def nut_variables(self, community):
        """What NUT's driver makes of the agent in one poll."""
        options = (f"port={self._agent}", f"community={community}", "snmp_version=v2c")
        folders = dict.fromkeys(("NUT_STATEPATH", "NUT_CONFPATH"), str(self._folder))
        output = _run(
            "snmp-ups",
            *("-s", "test", "-d", 1, "-u", getuser()),
            *(part for option in (*options, "snmp_timeout=10") for part in ("-x", option)),
            env=_net_snmp_env(self._folder) | folders,
        )
        return dict(re.findall(r"^(\w+\.[\w.]+): ?(.*)", output, re.MULTILINE))


class Snmptrapd(Process):
    """It accepts what `config` allows. -X keeps it from looking for this machine's agent."""

    def __init__(self, folder, port, config):
        (path := folder / f"trapd-{port}.conf").write_text(config)
        line = ["-Onqet", "-F", r"TRAP %P|%V|%v\n"]
        command = [find_program("snmptrapd"), "-f", "-X", "-n", "-Lo", "-C", "-c", path, *line]
        address, log = f"udp:127.0.0.1:{port}", path.with_suffix(".log")
        super().__init__([*command, address], log, env=_net_snmp_env(folder))

    def start(self):
        super().start()
        wait_until(lambda: "NET-SNMP version" in self.output() or not self.running, "snmptrapd")
        assert self.running, self.output()
        return self

    def traps(self):
        """For each: how it came, and its values in order, without the uptime."""
        lines = re.findall(r"^TRAP (.*)\n", self.output(), re.MULTILINE)
        parts = (line.split("|") for line in lines)
        return [
            (how, [each.partition(" ")[2].strip('".') for each in values])
            for how, _uptime, *values in parts
        ]

    def alarms(self):
        """Such as `+3` for upsAlarmLowBattery added, or `on battery`."""
        names = {"1": "on battery", "2": "test", "3": "+", "4": "-"}
        found = [(v[0].removeprefix("1.3.6.1.2.1.33.2."), v) for _, v in self.traps()]
        return [
            names[trap] + (values[2].removeprefix(f"{UPS}.6.3.") if trap in "34" else "")
            for trap, values in found
            if trap in names
        ]


class BacnetError(Exception):
    pass


class BacnetClient:
    """npm's @bacnet-js/client, in a child process."""

    PRESENT_VALUE, RELIABILITY, OBJECT_LIST, NAME, UNITS, STATE_TEXT = 85, 103, 76, 77, 117, 110
    _TYPES = {"analog-input": 0, "binary-input": 3, "multi-state-input": 13}

    def __init__(self, gateway_port):
        script = ROOT / "tests/support/bacnet_client.js"
        self._command = [find_program("node"), script, str(free_udp_port()), str(gateway_port)]
        self._answers = queue.Queue()
        self._changes = []

    def __enter__(self):
        pipe = subprocess.PIPE
        self._child = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, text=True)
        self._listener = threading.Thread(target=self._listen)
        self._listener.start()
        return self

    def __exit__(self, *_):
        self._child.kill()
        self._listener.join()
        self._child.communicate()

    def _listen(self):
        for message in map(json.loads, self._child.stdout):
            (self._changes.append if "changed" in message else self._answers.put)(message)

    def ask(self, *request):
        print(json.dumps(request), file=self._child.stdin, flush=True)
        message = self._answers.get(timeout=LIMIT_S)
        if "error" in message:
            raise BacnetError(message["error"])
        return message["answer"]

    def object(self, row):
        """From a row of the point list."""
        return {"type": self._TYPES[row["bacnet_type"]], "instance": int(row["bacnet_instance"])}

    def read(self, row, property_id=PRESENT_VALUE):
        """NaN comes as None."""
        return self.ask("read", self.object(row), property_id)[0]

    def changes(self, row):
        """Each value that was reported, and `fault` for one with the fault flag."""
        own = [each for each in self._changes if each["changed"] == int(row["bacnet_instance"])]
        return ["fault" if each["fault"] else each["value"] for each in own]
