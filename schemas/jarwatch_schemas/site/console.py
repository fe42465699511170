"""The table `[http]`: the server for the console, `/healthz` and `/metrics`."""

from enum import StrEnum
from ipaddress import ip_address
from typing import Self

from pydantic import Field, model_validator

from jarwatch_schemas.site.errors import FieldError
from jarwatch_schemas.site.field_types import Host, Name, Port, Secret, Section, SitePath


def is_loopback(host: str) -> bool:
    """Judged without DNS, because a name's owner can change what it resolves to."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Role(StrEnum):
    """Each role may do all that the one before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMINISTRATOR = "administrator"

    def includes(self, other: "Role") -> bool:
        return list(Role).index(self) >= list(Role).index(other)


class ConsoleUser(Section):
    """A person who signs in to the console. The table's name is the user name."""

    role: Role
    """A viewer reads. An operator also acknowledges, commands and edits the register. Only an
    administrator may drop a load."""
    password_hash: Secret
    """The line that `jarwatch password` makes."""


class Http(Section):
    host: Host = "127.0.0.1"
    """The address to listen on."""
    port: Port = 8080
    """The TCP port to listen on."""
    token: Secret | None = None
    """Gives an administrator's rights with no name. If left out, one is created and kept in
    `data_dir`."""
    users: dict[Name, ConsoleUser] = {}
    """The people who may sign in, by user name."""
    private: bool = False
    """Require a sign-in for reading on loopback too. Set this behind a reverse proxy."""
    cert_file: SitePath | None = None
    """Serve HTTPS with this certificate chain."""
    key_file: SitePath | None = None
    """The private key of `cert_file`."""
    max_connections: int = Field(128, ge=8, le=4096)
    """Beyond this, each new connection closes the oldest."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise FieldError("key_file", str(self.key_file), "give cert_file as well")
        return self
