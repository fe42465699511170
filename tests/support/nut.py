"""Debian's NUT programs, unprivileged and on private ports, and a bare client."""

import asyncio
import os
import shutil
import tempfile
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from tests.support.servers import Process, find_program, free_port
from tests.support.waiting import until

# The programs in /usr/sbin are wrappers that obey the machine's own nut.conf.
_PROGRAMS = Path("/lib/nut")


@contextmanager
def sandbox(files):
    """A folder with NUT's configuration, and a maker of processes that run in it without root."""
    with tempfile.TemporaryDirectory(prefix="nut") as name:
        folder = Path(name)
        for file, text in files.items():
            (folder / file).write_text(text.replace("$FOLDER", name))
        unprivileged = []
        if os.geteuid() == 0:
            shutil.chown(folder, "nobody")
            unprivileged = [find_program("setpriv"), "--reuid=nobody", "--regid=nogroup"]
            unprivileged.append("--clear-groups")
        # With nothing on its PATH, upsmon cannot `wall` the terminals of this machine.
        env = dict.fromkeys(("NUT_CONFPATH", "NUT_STATEPATH", "NUT_ALTPIDPATH", "PATH"), name)

        def program(program, *arguments, port=None):
            command = [*unprivileged, _PROGRAMS / program, *arguments]
            return Process(command, folder / f"{Path(program).name}.log", port, env)

        yield folder, program


class Host:
    def __init__(self, folder, process):
        self._flag = folder / "halted"
        self.log = process.output

    @property
    def halted(self):
        return self._flag.exists()

    @property
    def polls(self):
        return self.log().count("parse_status: [")


@contextmanager
def upsmon(port, user, password, role="secondary"):
    """A host that polls every second. All that its shutdown does is touch a file."""
    events = "ONLINE ONBATT LOWBATT FSD COMMOK COMMBAD SHUTDOWN REPLBATT NOCOMM NOPARENT CAL"
    config = [
        f"MONITOR ups1@127.0.0.1:{port} 1 {user} {password} {role}",
        f'SHUTDOWNCMD "{find_program("touch")} $FOLDER/halted"',
        "POLLFREQ 1\nPOLLFREQALERT 1\nFINALDELAY 0",
        *(f"NOTIFYFLAG {event} SYSLOG" for event in events.split()),
    ]
    with (
        sandbox({"upsmon.conf": "\n".join(config) + "\n"}) as (folder, program),
        program("upsmon", "-p", "-DD") as process,
    ):
        yield Host(folder, process)


async def polled(site, host, times=2):
    """Two polls more: the host has seen the present status, and has had its chance to act."""
    enough = host.polls + times
    await site.meanwhile(until(lambda: host.polls >= enough or host.halted, "upsmon's polls", 20))


async def halts(site, *servers):
    await site.meanwhile(
        until(lambda: all(server.halted for server in servers), "the shutdown", 20)
    )


@contextmanager
def upsd(password):
    """A upsd, not yet started, with the dummy UPS `rack` and the primary user `jarwatch`."""
    port = free_port()
    files = {
        "ups.conf": "[rack]\ndriver = dummy-ups\nport = rack.dev\n",
        "rack.dev": "ups.status: OB\n",
        "upsd.conf": f"LISTEN 127.0.0.1 {port}\nMAXCONN 64\n",
        "upsd.users": f'[jarwatch]\npassword = "{password}"\nupsmon primary\n',
    }
    with sandbox(files) as (_, program), program("dummy-ups", "-a", "rack", "-D"):
        server = program("upsd", "-D", port=port)
        try:
            yield server
        finally:
            server.kill()


async def upsc(*arguments):
    child = await asyncio.create_subprocess_exec(
        find_program("upsc"),
        *arguments,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    lines = (await child.communicate())[0].decode().splitlines()
    return [line for line in lines if not line.startswith("Init SSL")]


class Client:
    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer

    async def ask(self, *lines):
        """The answer to the last line; empty once the server has hung up."""
        for line in lines:
            self.writer.write(f"{line}\n".encode())
            try:
                answer = (await self.reader.readline()).decode().strip()
            except ConnectionError:
                return ""
        return answer


@asynccontextmanager
async def nut_client(port, address="127.0.0.1"):
    reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(address, 0))
    try:
        yield Client(reader, writer)
    finally:
        writer.close()


async def ups_status(port, ups="ups1"):
    async with nut_client(port) as client:
        answer = await client.ask(f"GET VAR {ups} ups.status")
    return answer.removeprefix(f"VAR {ups} ups.status ").strip('"')


@contextmanager
def upslog(variables, form):
    """Debian's upslog, which logs a dummy UPS with these variables each second to its output."""
    port = free_port()
    files = {
        "ups.conf": "[rack]\ndriver = dummy-ups\nport = rack.dev\n",
        "rack.dev": "".join(f"{name}: {value}\n" for name, value in variables.items()),
        "upsd.conf": f"LISTEN 127.0.0.1 {port}\nMAXCONN 64\n",
        "upsd.users": "",
    }
    arguments = ["-s", f"rack@127.0.0.1:{port}", "-l", "-", "-i", "1"]
    with (
        sandbox(files) as (_, program),
        program("dummy-ups", "-a", "rack", "-D"),
        program("upsd", "-D", port=port),
        program(find_program("upslog"), *arguments, *(["-f", form] if form else [])) as process,
    ):
        yield process
