"""The tables under `[gateway]`: the building protocols that `jarwatch gateway` serves."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from jarwatch_schemas.site.broker import Login
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import Host, Ipv4, Name, Port, Secret, Section

MAX_NUMBER = 247
"""The highest Modbus unit."""
_MAX_SNMP_NAME = 32


class ModbusSettings(Section):
    """A Modbus TCP server, on which each cabinet's `number` is a unit."""

    host: Host = "127.0.0.1"
    """The address to listen on. The protocol has no login and no encryption."""
    port: Port = 502
    """The TCP port to listen on."""
    max_clients: int = Field(256, ge=1, le=10_000)
    """Connections at once. Beyond this, a new one closes the one that was idle longest."""
    idle_s: float = Field(300.0, gt=0)
    """A connection that is silent for this long is closed."""
    requests_per_s: float = Field(2000.0, ge=1)
    """For each client address. A faster client is slowed down."""


class SnmpUser(Section):
    """An SNMPv3 user. Its messages are always authenticated, and encrypted with AES-128."""

    auth_password: Secret
    """At least 8 characters."""
    privacy_password: Secret
    """At least 8 characters."""
    auth: Literal["sha256", "sha512", "sha1"] = "sha256"
    """The authentication protocol."""
    cabinets: list[Name] | None = None
    """The cabinets that it may read; all if left out. Write `[]` for a user of traps alone."""


class TrapReceiver(Section):
    """One destination for traps. Give `community` for SNMPv2c, or `user` for SNMPv3."""

    host: Ipv4
    """The receiver's IPv4 address."""
    port: Port = 162
    """The receiver's UDP port."""
    community: Secret | None = None
    """The community that the receiver expects. It gives no right to read."""
    user: Name | None = None
    """One of `gateway.snmp.users`."""
    inform: bool = False
    """Send informs, which are repeated until the receiver confirms them."""

    @model_validator(mode="after")
    def _one_version(self) -> Self:
        if (self.community is None) == (self.user is None):
            raise ValueError("give exactly one of community and user")
        return self


class SnmpSettings(Section):
    """An SNMP agent, on which each cabinet is a UPS of RFC 1628."""

    host: Ipv4 = "127.0.0.1"
    """The IPv4 address to listen on."""
    port: Port = 161
    """The UDP port to listen on."""
    community: Secret | None = None
    """Allows SNMPv1 and v2c, which are not encrypted. `COMMUNITY@ups1` selects a cabinet."""
    users: dict[Name, SnmpUser] = {}
    """SNMPv3 users by name. The context selects a cabinet."""
    traps: list[TrapReceiver] = Field([], max_length=8)
    enterprise: int | None = Field(None, ge=1, lt=2**31)
    """Your organisation's private enterprise number. With it, every point is served."""
    subtree: int = Field(1, ge=1, lt=2**31)
    """The branch of that enterprise that jarwatch may use."""
    requests_per_s: float = Field(200.0, ge=1)
    """For each client address. Further requests are dropped."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (self.community or self.users or self.traps):
            raise FieldError("community", None, "nobody could read; give a community or a user")
        if long := next((name for name in self.users if len(name) > _MAX_SNMP_NAME), None):
            raise FieldError("users", long, f"SNMP allows {_MAX_SNMP_NAME} characters at most")
        for index, receiver in enumerate(self.traps):
            if receiver.user and receiver.user not in self.users:
                fix = f"no such user; {suggest(receiver.user, self.users)}"
                raise FieldError(f"traps[{index}].user", receiver.user, fix)
        return self


class BacnetSettings(Section):
    """One BACnet/IP device, with a range of objects for each cabinet's `number`."""

    host: Ipv4 = "127.0.0.1"
    """The IPv4 address to listen on. Only `0.0.0.0` also hears a broadcast Who-Is."""
    port: Port = 47808
    """The UDP port to listen on. The protocol has no login and no encryption."""
    device_instance: int = Field(1628, ge=0, le=4_194_302)
    """The device's number. No other device in the building may have it."""
    vendor_id: int = Field(999, ge=0, le=65_535)
    """jarwatch has none from ASHRAE. The default is the one of the bacpypes3 library."""
    jars: bool = False
    """Also serve the points of each jar."""
    max_subscriptions: int = Field(5000, ge=0, le=100_000)
    """Change-of-value subscriptions at once."""
    requests_per_s: float = Field(200.0, ge=1)
    """For each client address. Further requests are dropped."""


class GatewaySettings(Section):
    """`jarwatch gateway` serves each protocol that has a table here. All are read-only."""

    mqtt: Login | None = None
    """The gateway's own broker account, which can only read."""
    modbus: ModbusSettings | None = None
    snmp: SnmpSettings | None = None
    bacnet: BacnetSettings | None = None

    def cabinets_named(self) -> Iterator[tuple[str, str]]:
        """Each setting that names a cabinet, with that name, for the site to check."""
        for username, user in self.snmp.users.items() if self.snmp else ():
            for name in user.cabinets or ():
                yield f"gateway.snmp.users.{username}.cabinets", name
