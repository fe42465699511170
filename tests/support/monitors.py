"""Bought monitors on loopback: a real pymodbus server, Debian's snmpd and a pseudo-terminal.

Each shows a simulated battery's terminals as its maker's documents say. None uses a map.
"""

import asyncio
import os
import sys
import threading
import tty
from contextlib import AsyncExitStack, ExitStack, contextmanager
from pathlib import Path

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from jarwatch_edge.sources.merge import Contribution, merge
from jarwatch_simulator.chargers.modbus import null_modem
from tests.support.servers import Process, find_program, free_port
from tests.support.waiting import wait_until

COMMUNITY, AUTH_PASSWORD, PRIVACY_PASSWORD = "battery-room", "only-a-test", "only-a-test-too"


def resistance_mohm(jar):
    return 5 + jar / 4


def scan_once(source, spec):
    """What a frame would hold after one read."""
    return merge(spec.settings.strings, [Contribution(source, source.read())])


def robotina_registers(terminals, first_string=1):
    """By unit and address."""

    def long(address, value):
        return dict(zip((address, address + 1), divmod(round(value) % 2**32, 2**16), strict=True))

    registers = {}
    for unit, string in enumerate(terminals.strings.values(), 100 + first_string):
        words = {1: 1, 10: len(string.jar_v), 11: round(10 * terminals.ambient_c) % 2**16}
        words |= long(2, 100 * sum(string.jar_v)) | long(4, 100 * string.current_a)
        for jar, (jar_v, jar_c) in enumerate(zip(string.jar_v, string.jar_c, strict=True), 1):
            at = 100 * jar
            words |= {at: 1, at + 1: round(1000 * jar_v), at + 4: round(10 * jar_c) % 2**16}
            words |= long(at + 2, 1000 * resistance_mohm(jar))
        registers |= {(unit, address): word for address, word in words.items()}
    return registers


def bacs_objects(terminals, first_row=1):
    base, objects, row = "1.3.6.1.2.1.33.5.2", {}, first_row
    for number, string in enumerate(terminals.strings.values(), first_row):
        objects[f"{base}.7.1.2.{number}"] = round(100 * string.current_a)
        objects[f"{base}.7.1.3.{number}"] = round(100 * sum(string.jar_v))
        for jar, (jar_v, jar_c) in enumerate(zip(string.jar_v, string.jar_c, strict=True), 1):
            columns = {1: row, 2: 100 * jar_v, 3: 10 * jar_c, 5: 100 * resistance_mohm(jar)}
            objects |= {f"{base}.5.1.{n}.{row}": round(value) for n, value in columns.items()}
            row += 1
    return objects


def powershield_objects(terminals):
    base, objects, row = "1.3.6.1.4.1.35154.1001", {}, 1
    for number, string in enumerate(terminals.strings.values(), 1):
        objects[f"{base}.3.1.1.5.{number}"] = round(10 * sum(string.jar_v))
        objects[f"{base}.3.1.1.6.{number}"] = round(10 * terminals.ambient_c)
        for jar, (jar_v, jar_c) in enumerate(zip(string.jar_v, string.jar_c, strict=True), 1):
            columns = {2: number, 3: 1000 * jar_v, 4: 10 * jar_c, 5: 1000 * resistance_mohm(jar)}
            objects |= {f"{base}.4.1.1.{n}.{row}": round(value) for n, value in columns.items()}
            row += 1
    return objects


class ModbusMonitor:
    """A pymodbus server on a thread. It refuses an address that is not in `registers`."""

    def __init__(self, registers, transport="tcp"):
        self.registers = registers
        self.requests = []
        """Each one's function, unit, address and count."""
        self.hangs = False
        self.unreachable_units = set()
        self.settings = {"host": "127.0.0.1", "port": free_port()}
        self._transport = transport
        self._units = {unit for unit, _ in registers}

    def __enter__(self):
        started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve(started)))
        self._stopped = False
        self._thread.start()
        wait_until(started.is_set, "the Modbus server")
        return self

    def __exit__(self, *_):
        self._stopped = True
        self._thread.join()

    async def _serve(self, started):
        block = SimData(0, count=13_000, datatype=DataType.REGISTERS)
        devices = [SimDevice(unit, [block], action=self._access(unit)) for unit in self._units]
        async with AsyncExitStack() as stack:
            if self._transport == "rtu":
                near, far = stack.enter_context(null_modem())
                self.settings = {"device": far, "baud": 115_200}
                server = ModbusSerialServer(devices, port=near, baudrate=115_200)
            else:
                framer = FramerType.SOCKET if self._transport == "tcp" else FramerType.RTU
                address = "127.0.0.1", self.settings["port"]
                server = ModbusTcpServer(devices, address=address, framer=framer)
            await server.serve_forever(background=True)
            stack.push_async_callback(server.shutdown)
            started.set()
            await self._while(lambda: True)

    async def _while(self, condition):
        while condition() and not self._stopped:  # noqa: ASYNC110, other threads set both
            await asyncio.sleep(0.02)

    def _access(self, unit):
        async def access(function, start, address, count, registers, values):
            self.requests.append((function, unit, address, count))
            await self._while(lambda: self.hangs)
            if unit in self.unreachable_units:
                return ExcCodes.GATEWAY_NO_RESPONSE
            words = [self.registers.get((unit, address + n)) for n in range(count)]
            if None in words:
                return ExcCodes.ILLEGAL_ADDRESS
            registers[address - start : address - start + count] = words
            return None

        return access


_PASS_PERSIST = """\
import ast, sys
while line := sys.stdin.readline().strip():
    if line == "PING":
        print("PONG", flush=True)
        continue
    oid = sys.stdin.readline().strip()
    with open(sys.argv[1]) as file:
        value = ast.literal_eval(file.read()).get(oid[1:]) if line == "get" else None
    kind = "string" if isinstance(value, str) else "integer"
    print("NONE" if value is None else f"{oid}\\n{kind}\\n{value}", flush=True)
"""


class Snmpd(Process):
    """Debian's agent. It gets the monitors' objects from a script, which reads them from a file."""

    def __init__(self, folder, objects=None, config=""):
        folder, self.udp_port = Path(folder), free_port()
        self._objects = folder / "objects"
        self.show(objects or {})
        (script := folder / "objects.py").write_text(_PASS_PERSIST)
        source = f"{sys.executable} -IS {script} {self._objects}"
        (folder / "agent.conf").write_text(
            f"rocommunity {COMMUNITY} 127.0.0.1\n"
            f"createUser jarwatch SHA-256 {AUTH_PASSWORD} AES {PRIVACY_PASSWORD}\n"
            "rouser jarwatch priv\n"
            f"pass_persist .1.3.6.1.2.1.33 {source}\n"
            f"pass_persist .1.3.6.1.4.1 {source}\n{config}\n"
        )
        secrets = {"community": COMMUNITY, "auth": AUTH_PASSWORD, "privacy": PRIVACY_PASSWORD}
        for name, text in secrets.items():
            (folder / name).write_text(text)
        place = {"host": "127.0.0.1", "port": self.udp_port}
        self.v2c = place | {"community": {"file": str(folder / "community")}}
        self.v3 = place | {
            "username": "jarwatch",
            "auth_password": {"file": str(folder / "auth")},
            "privacy_password": {"file": str(folder / "privacy")},
        }
        # Only these modules, so that it opens no other port and reads nothing of this machine.
        modules = "pass_persist,vacm_conf,usmConf,snmpEngine"
        command = [find_program("snmpd"), "-f", "-Lo", "-C", "-c", folder / "agent.conf"]
        command += ["-I", modules, f"udp:127.0.0.1:{self.udp_port}"]
        env = {"MIBS": "", "SNMP_PERSISTENT_DIR": str(folder / "snmpd")}
        super().__init__(command, folder / "snmpd.log", env=env)

    def start(self):
        self.log.write_text("")
        super().start()
        wait_until(lambda: "NET-SNMP version" in self.output() or not self.running, "snmpd")
        assert self.running, self.output()
        return self

    def show(self, objects):
        (new := self._objects.with_suffix(".new")).write_text(repr(objects))
        new.replace(self._objects)


def ve_block(**fields):
    """A block of VE.Direct's text protocol."""
    text = "".join(f"\r\n{label}\t{value}" for label, value in fields.items()) + "\r\nChecksum\t"
    return text.encode() + bytes([-sum(text.encode()) % 256])


def shunt_block(string, **fields):
    """What a SmartShunt on two jars sends, with its auxiliary input at the midpoint."""
    readings = {"V": sum(string.jar_v), "VM": string.jar_v[0], "I": string.current_a}
    millis = {label: round(1000 * value) for label, value in readings.items()}
    return ve_block(**{"PID": "0xA389", **millis, "SOC": "---", "MON": 0, **fields})


HEX_MESSAGE = b":A8DED00A4052D\n"
HISTORY_BLOCK = ve_block(H1=-51234, H2=-210, H7=21080, H8=28950)


@contextmanager
def ve_direct_cable(link):
    """A pseudo-terminal under the name `link`. Gives a function that sends bytes into it."""
    with ExitStack() as stack:
        near, far = os.openpty()
        stack.callback(os.close, near)
        stack.callback(os.close, far)
        tty.setraw(far)
        link.symlink_to(os.ttyname(far))
        stack.callback(link.unlink)
        yield lambda data: os.write(near, data)
