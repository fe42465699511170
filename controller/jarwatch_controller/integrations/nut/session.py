"""One client's requests and their answers (RFC 9271, section 4)."""

import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import NamedTuple, Protocol

from jarwatch_controller.clock import now
from jarwatch_controller.integrations.nut.device import NutDevice
from jarwatch_controller.integrations.nut.logins import Logins
from jarwatch_controller.integrations.nut.variables import VERSION, Variable, variables
from jarwatch_runtime.nut.quoting import NutError, quote, split
from jarwatch_runtime.rate_limit import QuietLog
from jarwatch_schemas.commands import Reply
from jarwatch_schemas.site.integrations import NutUser

log = logging.getLogger(__name__)

PROTOCOL_VERSION = "1.3"

_INSTANT_COMMANDS = {
    "test.battery.start": ("battery_test", "Start a battery test"),
    "test.battery.stop": ("abort_test", "Stop the battery test"),
}
_REQUESTS = "HELP VER PROTVER GET LIST SET INSTCMD LOGIN LOGOUT USERNAME PASSWORD STARTTLS"
_KNOWN = frozenset({*_REQUESTS.split(), "NETVER", "PRIMARY", "MASTER", "FSD", "ATTACH", "DETACH"})
_MALFORMED = ("UNKNOWN-COMMAND", "INVALID-ARGUMENT")


class Commander(Protocol):
    def __call__(
        self, cabinet: str, name: str, payload: bytes, *, source: str, user: str
    ) -> Awaitable[Reply]: ...


class AddressAlias(NamedTuple):
    """A UPS name that means this device to the clients in one network."""

    name: str
    network: IPv4Network | IPv6Network
    device: NutDevice


@dataclass(slots=True)
class ServerState:
    """What all sessions share."""

    devices: Mapping[str, NutDevice]
    """By UPS name, aliases included."""
    logins: Logins
    command: Commander
    clock: Callable[[], float] = time.monotonic
    by_address: Sequence[AddressAlias] = ()
    """The widest networks first. A later one overrides an earlier one."""
    quiet: QuietLog = field(default_factory=lambda: QuietLog(log))

    def devices_for(self, address: str) -> Mapping[str, NutDevice]:
        own = {a.name: a.device for a in self.by_address if ip_address(address) in a.network}
        return {**self.devices, **own} if own else self.devices

    def refuse(self, address: str, why: str) -> None:
        """The line itself is never logged: it may hold a password."""
        self.quiet.warn("NUT: refused a line from %s: %s", address, why)


class Session:
    """Owns one connection's login, and answers its requests."""

    def __init__(self, server: ServerState, address: str) -> None:
        self.address = address
        self.user: NutUser | None = None
        """Set once a password has been accepted."""
        self.ended = False
        self._shared = server
        self._credentials: dict[str, str] = {}
        self._checked = False
        self._attached: NutDevice | None = None
        self._read_fsd = set[NutDevice]()
        """The devices on which this client has read FSD."""

    @property
    def _username(self) -> str:
        return self._credentials.get("USERNAME", "")

    async def answer(self, line: str) -> list[str]:
        if not (words := split(line)):
            return []
        try:
            answer = await self._serve(words[0].upper(), words[1:])
        except NutError as error:
            if str(error) in _MALFORMED:
                self._shared.refuse(self.address, str(error))
            return [f"ERR {error}"]
        return [answer] if isinstance(answer, str) else answer

    def close(self) -> None:
        self.ended = True
        if self._attached:
            self._attached.servers.leave(self, now().wall)

    async def _serve(self, request: str, arguments: list[str]) -> str | list[str]:
        if request in ("GET", "LIST") and self._shared.logins.is_stage(self._username):
            await self._check_password()  # Some clients send a password, but never LOGIN.
        match request, arguments:
            case "GET", [subject, *rest]:
                return f"{subject.upper()} {self._get(subject.upper(), rest)}"
            case "LIST", [subject, *rest]:
                rows = [f"{subject.upper()} {row}" for row in self._list(subject.upper(), rest)]
                query = " ".join([subject.upper(), *rest])
                return [f"BEGIN LIST {query}", *rows, f"END LIST {query}"]
            case "USERNAME" | "PASSWORD", [value]:
                if request in self._credentials:
                    raise NutError(f"ALREADY-SET-{request}")
                self._credentials[request] = value
                return "OK"
            case "LOGIN" | "ATTACH", [ups]:
                if self._attached:
                    raise NutError("ALREADY-LOGGED-IN")
                self._attached = await self._granted(ups)
                self._attached.servers.log_in(self, self._username, self.address, now().wall)
                return "OK"
            case "PRIMARY" | "MASTER", [ups]:
                await self._granted(ups, primary=True)
                return f"OK {request}-GRANTED"
            case "FSD", [ups]:
                await self._force_shutdown(await self._granted(ups, primary=True))
                return "OK FSD-SET"
            case "INSTCMD", [ups, name]:
                await self._instant_command(await self._granted(ups, primary=True), name.lower())
                return "OK"
            case "SET", [_, ups, name, _]:
                self._variable(ups, name)
                raise NutError("READONLY")
            case "LOGOUT" | "DETACH", []:
                self.close()
                return "OK Goodbye"
            case "STARTTLS", []:
                raise NutError("FEATURE-NOT-CONFIGURED")
            case "PROTVER" | "NETVER", []:
                return PROTOCOL_VERSION
            case "VER", []:
                return f"Network UPS Tools protocol {PROTOCOL_VERSION} - jarwatch {VERSION}"
            case "HELP", []:
                return f"Commands: {_REQUESTS}"
        raise NutError("INVALID-ARGUMENT" if request in _KNOWN else "UNKNOWN-COMMAND")

    def _get(self, subject: str, arguments: list[str]) -> str:
        match subject, arguments:
            case "VAR", [ups, name]:
                value = quote(self._variable(ups, name).text)
                if name.lower() == "ups.status":
                    self._note_status(ups, value)
            case "TYPE", [ups, name]:
                value = self._variable(ups, name).type
            case "DESC", [ups, name]:
                value = quote(self._variable(ups, name).description)
            case "CMDDESC", [ups, name]:
                self._device(ups)
                value = quote(_instant(name.lower())[1])
            case "UPSDESC", [ups]:
                value = self._device(ups).description
            case "NUMLOGINS" | "NUMATTACH", [ups]:
                value = str(len(self._logged_in(ups)))
            case _:
                raise NutError("INVALID-ARGUMENT")
        return " ".join([*arguments, value])

    def _list(self, subject: str, arguments: list[str]) -> Iterable[str]:
        match subject, arguments:
            case "UPS", []:
                devices = self._shared.devices_for(self.address)
                return (f"{ups} {device.description}" for ups, device in devices.items())
            case "VAR", [ups]:
                known = self._variables(ups)
                self._note_status(ups, known["ups.status"].text)
                return (f"{ups} {name} {quote(v.text)}" for name, v in known.items())
            case "CMD", [ups]:
                offered = _INSTANT_COMMANDS if self._device(ups).spec.drives_charger else ()
                return (f"{ups} {name}" for name in offered)
            case "CLIENT", [ups]:
                return (f"{ups} {address}" for address in self._logged_in(ups))
            case "RW", [ups]:
                self._device(ups)
                return ()
            case "ENUM" | "RANGE", [ups, name]:
                self._variable(ups, name)
                return ()
        raise NutError("INVALID-ARGUMENT")

    def _device(self, ups: str) -> NutDevice:
        devices = self._shared.devices_for(self.address)
        alike = (device for name, device in devices.items() if name.lower() == ups.lower())
        if device := devices.get(ups) or next(alike, None):
            return device
        raise NutError("UNKNOWN-UPS")

    def _variables(self, ups: str) -> dict[str, Variable]:
        device, now_s = self._device(ups), self._shared.clock()
        if device.state is None or device.is_stale(now_s):
            raise NutError("DATA-STALE")
        stop = device.servers_must_stop(now_s) or self._stage_must_stop(device, now_s)
        return variables(device.spec, device.state, stop=stop)

    def _stage_must_stop(self, device: NutDevice, now_s: float) -> bool:
        return self.user is not None and device.stage_must_stop(self._username, now_s)

    def _note_status(self, ups: str, status: str) -> None:
        device, fsd = self._device(ups), "FSD" in status
        device.servers.note_status(self, now().wall, fsd=fsd)
        if fsd:
            self._read_fsd.add(device)

    def _variable(self, ups: str, name: str) -> Variable:
        if variable := self._variables(ups).get(name.lower()):
            return variable
        raise NutError("VAR-NOT-SUPPORTED")

    def _logged_in(self, ups: str) -> list[str]:
        """A primary upsmon waits until the others have logged out."""
        return [server.address for server in self._device(ups).servers.logged_in.values()]

    async def _check_password(self) -> None:
        if not self._checked and (password := self._credentials.get("PASSWORD")) is not None:
            self._checked = True
            self.user = await self._shared.logins.check(self._username, password, self.address)

    async def _granted(self, ups: str, *, primary: bool = False) -> NutDevice:
        for part in ("USERNAME", "PASSWORD"):
            if part not in self._credentials:
                raise NutError(f"{part}-REQUIRED")
        device = self._device(ups)
        await self._check_password()
        user = self.user
        if not (user and user.may_use(device.spec.name)) or (primary and user.role != "primary"):
            raise NutError("ACCESS-DENIED")
        return device

    async def _force_shutdown(self, device: NutDevice) -> None:
        """A primary sends this just before it halts, and expects the power to be cycled.

        Only setting the flag would leave the servers off. So FSD becomes a `shutdown` command that
        power-cycles the load. If that command is refused, the secondaries keep running.

        A primary also sends it in answer to its own stage. That must not stop the other servers,
        even if mains has returned since it read the signal.
        """
        now_s = self._shared.clock()
        answers_stage = device in self._read_fsd and self._username in device.spec.shutdown_stages
        if answers_stage or self._stage_must_stop(device, now_s) or device.servers_must_stop(now_s):
            return
        if not (await self._command(device, "shutdown", b'{"stay_off": false}')).ok:
            raise NutError("DATA-STALE" if device.is_stale(now_s) else "INSTCMD-FAILED")
        device.force(now_s)

    async def _instant_command(self, device: NutDevice, name: str) -> None:
        if not (await self._command(device, _instant(name)[0], b"")).ok:
            raise NutError("INSTCMD-FAILED")

    def _command(self, device: NutDevice, name: str, payload: bytes) -> Awaitable[Reply]:
        user = self._username
        source = f"NUT user {user} at {self.address}"
        return self._shared.command(device.spec.name, name, payload, source=source, user=user)


def _instant(name: str) -> tuple[str, str]:
    """Our command for one of NUT's, and its description."""
    if name not in _INSTANT_COMMANDS:
        raise NutError("CMD-NOT-SUPPORTED")
    return _INSTANT_COMMANDS[name]
