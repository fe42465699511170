"""The tables of the integrations: NUT, notifications and Home Assistant."""

import re
from collections.abc import Iterator, Mapping, Sequence
from ipaddress import ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from jarwatch_schemas.messages import Severity
from jarwatch_schemas.site.accounts import Account
from jarwatch_schemas.site.errors import FieldError
from jarwatch_schemas.site.field_types import Host, Ipv4, Name, Port, Secret, Section

NUT_PORT = 3493
PREFIX_PATTERN = r"^[A-Za-z0-9_.-]+(/[A-Za-z0-9_.-]+)*$"


def _check_mac(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", text, re.IGNORECASE):
        raise ValueError("is not a MAC address; write it like 52:54:00:12:34:56")
    return text


def _check_networks(cabinets: dict[str, str]) -> dict[str, str]:
    for text, cabinet in cabinets.items():
        try:
            ip_network(text)
        except ValueError:
            fix = 'is not an address or a network; write "192.168.1.20" or "192.168.1.0/24"'
            raise FieldError(text, cabinet, fix) from None
    return cabinets


class NutUser(Section):
    """A login for upsmon. Reading variables needs no login.

    With a `shutdown_` setting or `wake`, its servers are a shutdown stage. They are signalled at
    the first limit that an outage reaches, and with the whole cabinet at the latest.
    """

    password: Secret
    """Printable ASCII. upsmon cannot send spaces or double quotes."""
    role: Literal["secondary", "primary"] = "secondary"
    """A primary may also force a shutdown, which power-cycles the whole cabinet."""
    cabinets: list[Name] | None = Field(None, min_length=1)
    """The cabinets that it may log in to; all if left out."""
    shutdown_after_s: float | None = Field(None, ge=0, le=7 * 86_400)
    """Signal its servers when an outage has lasted this long."""
    shutdown_at_pct: float | None = Field(None, gt=0, le=100)
    """Signal its servers when, in an outage, the charge is down to this."""
    shutdown_lead_s: float | None = Field(None, gt=0, le=7 * 86_400)
    """Signal its servers when, in an outage, the runtime is down to this."""
    wake: list[Annotated[str, AfterValidator(_check_mac)]] = Field([], max_length=200)
    """The MAC addresses of its servers, to start them again with Wake-on-LAN."""
    wake_at_pct: float = Field(80.0, ge=0, le=100)
    """The charge that the battery must have again before they are woken."""
    wake_address: Ipv4 = "255.255.255.255"
    """Where Wake-on-LAN packets go: the broadcast address of the servers' network."""
    wake_port: Port = 9
    """The UDP port of those packets."""

    @property
    def is_stage(self) -> bool:
        limits = self.shutdown_after_s, self.shutdown_at_pct, self.shutdown_lead_s
        return bool(self.wake) or any(limit is not None for limit in limits)

    def may_use(self, cabinet: str) -> bool:
        return self.cabinets is None or cabinet in self.cabinets


class Nut(Section):
    """A NUT server on which each cabinet is a UPS of that name."""

    host: Host = "127.0.0.1"
    """The address to listen on. The protocol is not encrypted."""
    port: Port = NUT_PORT
    """The TCP port to listen on."""
    users: dict[Name, NutUser] = {}
    """Logins by user name."""
    aliases: dict[Name, Name] = {}
    """Extra UPS names, each with its cabinet, for a NAS that can only use a fixed name."""
    aliases_by_address: dict[Name, Annotated[dict[str, Name], AfterValidator(_check_networks)]] = {}
    """The same where the cabinet depends on the client, as `{ ups = { "10.0.0.5" = "ups1" } }`."""
    max_clients: int = Field(500, ge=1, le=20_000)
    """Connections at once. Keep it well under the process's limit of open files."""
    idle_s: float = Field(120.0, gt=0)
    """A connection that is silent for this long is closed."""

    def stages_of(self, cabinet: str) -> dict[str, NutUser]:
        return {name: u for name, u in self.users.items() if u.is_stage and u.may_use(cabinet)}

    def check_wakes(self, cabinets: Sequence[str]) -> None:
        """One cabinet's recovery must not wake servers whose own cabinet is still on battery."""
        for name, user in self.users.items():
            if user.wake and len(user.cabinets or cabinets) > 1:
                fix = f'wake needs the one cabinet that feeds these servers, as ["{cabinets[0]}"]'
                raise FieldError(f"nut.users.{name}.cabinets", user.cabinets, fix)


class Upsd(Section):
    """The UPS itself, on an existing NUT server. Without a login it is only read."""

    ups: Name
    """The UPS's name on that server."""
    host: Host = "127.0.0.1"
    """The server's address."""
    port: Port = NUT_PORT
    """The server's TCP port."""
    read: bool = False
    """The edge takes mains, load and battery readings from it."""
    rated_w: float | None = Field(None, gt=0, le=1e7)
    """The output at 100% load, in watts and not VA. If left out, what the UPS reports."""
    ignore: list[
        Literal["battery.voltage", "battery.temperature", "ups.load", "ups.realpower"]
    ] = []
    """The variables that this UPS gets wrong."""
    username: Name | None = None
    """A user in its upsd.users, with whose rights the controller acts on the UPS."""
    password: Secret | None = None
    """That user's password."""
    force_shutdown: bool = True
    """With a login, pass the shutdown signal on to the servers that follow this upsd."""
    battery_test: bool = False
    """Let the `battery_test` command start the UPS's own test. A test schedule does so too."""
    cycle_output: bool = False
    """Once servers have stopped, have the UPS switch them off, and on again when it has mains."""

    @property
    def address(self) -> str:
        """As NUT's own programs write it."""
        return f"{self.ups}@{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    @model_validator(mode="after")
    def _has_a_use(self) -> Self:
        if (self.username is None) != (self.password is None):
            missing = "username" if self.password else "password"
            raise FieldError(missing, None, "is required: a login has a username and a password")
        for setting in ("battery_test", "cycle_output"):
            if getattr(self, setting) and not self.username:
                raise FieldError(setting, True, "needs a login: add username and password")
        if not (self.read or self.username):
            raise FieldError("read", False, "nothing uses this UPS; set it to true, or add a login")
        return self


class Notify(Section):
    """One destination for notifications."""

    url: Secret
    """An Apprise URL. It holds the service's credentials, so it is a secret."""
    severity: Severity = Severity.WARNING
    """The lowest severity that is sent."""
    cabinets: list[Name] | None = Field(None, min_length=1)
    """The cabinets to send notifications about; all if left out."""
    gather_s: float = Field(3.0, ge=0, le=600)
    """How long a notification waits, so that others can be sent in the same message."""
    interval_s: float = Field(300.0, ge=1)
    """After five messages in quick succession, the time between further ones."""


class HomeAssistant(Section):
    """Home Assistant's MQTT discovery."""

    prefix: str = Field("homeassistant", pattern=PREFIX_PATTERN)
    """Home Assistant's discovery prefix."""


def cabinets_named(
    nut: Nut | None, notify: Sequence[Notify], accounts: Mapping[str, Account]
) -> Iterator[tuple[str, str]]:
    """Each setting that names a cabinet, with that name, for the site to check."""
    if nut:
        yield from ((f"nut.aliases.{alias}", name) for alias, name in nut.aliases.items())
        for alias, cabinets in nut.aliases_by_address.items():
            yield from ((f"nut.aliases_by_address.{alias}", name) for name in cabinets.values())
        for username, user in nut.users.items():
            yield from ((f"nut.users.{username}.cabinets", name) for name in user.cabinets or ())
    for index, destination in enumerate(notify):
        yield from ((f"notify[{index}].cabinets", name) for name in destination.cabinets or ())
    for username, account in accounts.items():
        yield from ((f"accounts.{username}.cabinets", name) for name in account.cabinets or ())
