"""A UPS behind Debian's real upsd and dummy-ups, whose variables a test can change."""

import os
import selectors
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress
from itertools import count

from tests.support.nut import sandbox
from tests.support.servers import free_port
from tests.support.waiting import wait_until

PASSWORD = "s3cret"
ON_FLOAT = {
    "ups.status": "OL",
    "ups.mfr": "Example",
    "ups.model": "Rack 1500",
    "ups.load": "40",
    "ups.realpower.nominal": "900",
    "battery.charge": "100",
    "battery.voltage": "54.4",
    "battery.voltage.nominal": "048",
    "battery.current": "0.00",
    "battery.runtime": "65535",
    "battery.packs": "24",
}
_USERS = f"""\
[jarwatch]
password = {PASSWORD}
upsmon primary
instcmds = all
[server]
password = {PASSWORD}
upsmon secondary
"""


class DummyUps:
    """The UPS `ups1`. `driver` and `upsd` can be killed and started again."""

    def __init__(self, folder, variables):
        self.port = free_port()
        self.driver = self.upsd = None
        self.commands = []
        """The instant commands that reached the driver."""
        self._file = folder / "ups1.dev"
        self._variables = {}
        self._versions = count(1)
        self.set(variables)

    def set(self, variables):
        """dummy-ups reads its file again when the file's time, in whole seconds, has changed."""
        self._variables |= variables
        new = self._file.with_suffix(".new")
        new.write_text("".join(f"{name}: {value}\n" for name, value in self._variables.items()))
        os.utime(new, (version := next(self._versions), version))
        new.replace(self._file)

    def status(self):
        with socket.create_connection(("127.0.0.1", self.port)) as upsd:
            upsd.sendall(b"GET VAR ups1 ups.status\n")
            return upsd.recv(1024).decode()


@contextmanager
def dummy_ups(variables=ON_FLOAT, commands=()):
    """dummy-ups offers only `load.off`. A relay on its socket tells upsd of further `commands`."""
    with sandbox({"upsd.users": _USERS}) as (folder, program), ExitStack() as stack:
        ups = DummyUps(folder, variables)
        (folder / "upsd.conf").write_text(f"LISTEN 127.0.0.1 {ups.port}\nMAXCONN 64\n")
        driven = "behind" if commands else "ups1"
        (folder / "ups.conf").write_text(
            f"pollinterval = 1\n[{driven}]\ndriver = dummy-ups\nport = ups1.dev\n"
            + "[ups1]\ndriver = relay\nport = none\n" * bool(commands)
        )
        ups.driver = stack.enter_context(program("dummy-ups", "-a", driven, "-D"))
        wait_until((folder / f"dummy-ups-{driven}").exists, "the driver")
        if commands:
            stack.enter_context(_relay(folder, commands, ups.commands))
        ups.upsd = stack.enter_context(program("upsd", "-D", port=ups.port))
        wait_until(lambda: variables["ups.status"] in ups.status(), "the UPS's status")
        yield ups


@contextmanager
def _relay(folder, offered, received):
    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as upsd, socket.socket(socket.AF_UNIX) as driver:
                    driver.connect(str(folder / "dummy-ups-behind"))
                    upsd.sendall("".join(f"ADDCMD {name}\n" for name in offered).encode())
                    with suppress(ConnectionError):
                        _pass_on(upsd, driver, received)

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(folder / "relay-ups1"))
        (folder / "relay-ups1").chmod(0o777)
        listener.listen()
        threading.Thread(target=serve, daemon=True).start()
        yield
        listener.shutdown(socket.SHUT_RDWR)


def _pass_on(upsd, driver, received):
    with selectors.DefaultSelector() as selector:
        selector.register(upsd, selectors.EVENT_READ, driver)
        selector.register(driver, selectors.EVENT_READ, upsd)
        while True:
            for key, _ in selector.select():
                if not (data := key.fileobj.recv(4096)):
                    return
                key.data.sendall(data)
                lines = data.decode().splitlines()
                received += [line.split()[1] for line in lines if line.startswith("INSTCMD ")]
