"""The HTTP server: console, health and metrics."""

from ipaddress import ip_address
from typing import Self

from pydantic import Field, model_validator

from jarwatch_schemas.site.errors import FieldError
from jarwatch_schemas.site.field_types import Host, Port, Secret, Section, SitePath


def is_loopback(host: str) -> bool:
    """By the name alone: what a name resolves to is for whoever owns it to say."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Http(Section):
    host: Host = "127.0.0.1"
    """The address to listen on."""
    port: Port = 8080
    """The TCP port to listen on."""
    token: Secret | None = None
    """Commands need it. If left out, one is made and kept in `data_dir`."""
    private: bool = False
    """Reading needs the token on loopback too, as it must behind a reverse proxy."""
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
