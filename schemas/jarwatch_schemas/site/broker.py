"""The table `[mqtt]`: how to reach the MQTT broker."""

from typing import Self

from pydantic import Field, model_validator

from jarwatch_schemas.site.errors import FieldError
from jarwatch_schemas.site.field_types import Host, Port, Secret, Section, SitePath


class Tls(Section):
    ca_file: SitePath | None = None
    """The authority that signed the broker's certificate; the system's store if left out."""
    cert_file: SitePath | None = None
    """A client certificate, for a broker that asks for one."""
    key_file: SitePath | None = None
    """The private key of `cert_file`."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise FieldError("key_file", str(self.key_file), "give cert_file as well")
        return self


class Login(Section):
    username: str | None = None
    """The account on the broker."""
    password: Secret | None = None
    """That account's password."""

    @model_validator(mode="after")
    def _password_has_user(self) -> Self:
        if self.password and not self.username:
            raise FieldError("username", None, "a password needs a username")
        return self


class Mqtt(Login):
    host: Host = "127.0.0.1"
    """The broker's address."""
    port: Port = 1883
    """The broker's TCP port."""
    tls: Tls | None = None
    keepalive_s: int = Field(10, ge=2, le=600)
    """MQTT's keep-alive. The broker sends a will after one and a half times this."""
    timeout_s: float = Field(5.0, gt=0, le=60)
    """How long the broker may take to answer before the connection is given up and retried."""
