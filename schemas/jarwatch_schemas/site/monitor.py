"""The tables `[cabinets.<name>.monitor]` and `[cabinets.<name>.ve_direct]`: bought sensors.

A monitor's map is read only by the edge that uses it, so only that machine needs a map's file.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import Host, Port, Secret, Section, beside_site_file

WordOrder = Literal["high_first", "low_first"]
OptionalReading = Literal["jar_c", "jar_mohm", "link_mohm", "voltage_v", "current_a", "ambient_c"]

_SERIAL = ("baud", "parity", "stop_bits")
_MODBUS = ("device", *_SERIAL, "rtu_over_tcp", "unit", "word_order")
_SNMP_V3 = ("auth_password", "auth_protocol", "privacy_password", "privacy_protocol", "context")
_SNMP = ("community", "username", *_SNMP_V3)


def is_map_file(name: str) -> bool:
    """A shipped map's name has no dot and no slash."""
    return "." in name or "/" in name


class Monitor(Section):
    """A per-jar monitor that the edge reads over Modbus or SNMP."""

    map: str = Field(min_length=1, max_length=4096)
    """Where its values are: a shipped map's name, or the path of a `.toml` file."""
    host: Host | None = None
    """Its address, for Modbus TCP and SNMP."""
    port: Port | None = None
    """502 for Modbus and 161 for SNMP, if left out."""
    timeout_s: float = Field(1.0, gt=0, le=10)
    """How long it may take to answer one request."""
    gap_s: float = Field(0.0, ge=0, le=1)
    """The pause that it needs between two requests."""

    first_string: int = Field(1, ge=1, le=255)
    """Its own number for this cabinet's first string. The other strings follow in order."""
    first_jar: int | None = Field(None, ge=1, le=10_000)
    """Its own number for the first jar. If left out, all of its strings are equally long."""
    not_fitted: tuple[OptionalReading, ...] = ()
    """Readings of the map for which it has no sensor."""
    reverse_current: bool = False
    """Whether it shows a discharge with the opposite sign to what the map expects."""
    renewal_s: float | None = Field(None, ge=0.1, le=600)
    """How long it takes to measure every jar once; the map's value if left out."""

    device: str | None = Field(None, min_length=1)
    """The serial port, for Modbus RTU."""
    baud: int = Field(9600, ge=300, le=4_000_000)
    """The serial port's speed."""
    parity: Literal["N", "E", "O"] = "N"
    """The serial port's parity."""
    stop_bits: Literal[1, 2] = 1
    """The serial port's stop bits."""
    rtu_over_tcp: bool = False
    """Whether `host` is a serial server that passes Modbus RTU on unchanged."""
    unit: int | None = Field(None, ge=0, le=255)
    """The Modbus address; the map's if left out."""
    word_order: WordOrder | None = None
    """Which half of a 32-bit Modbus value comes first; as in the map if left out."""

    community: Secret | None = None
    """The community, for SNMP v2c."""
    username: str | None = Field(None, min_length=1, max_length=32)
    """The user, for SNMP v3."""
    auth_password: Secret | None = None
    """That user's authentication password."""
    auth_protocol: Literal["md5", "sha", "sha224", "sha256", "sha384", "sha512"] = "sha256"
    """How it authenticates."""
    privacy_password: Secret | None = None
    """That user's encryption password."""
    privacy_protocol: Literal["des", "aes", "aes192", "aes256"] = "aes"
    """How it encrypts."""
    context: str | None = Field(None, min_length=1, max_length=32)
    """The SNMP v3 context, if the monitor has more than the default one."""

    @field_validator("map")
    @classmethod
    def _find_file(cls, name: str, info: ValidationInfo) -> str:
        return str(beside_site_file(Path(name), info).absolute()) if is_map_file(name) else name

    @model_validator(mode="after")
    def _check_connection(self) -> Self:
        if self.device:
            self._refuse(("host", "port", "rtu_over_tcp"), "is not used with a device")
        elif self.host:
            self._refuse(_SERIAL, "is used only with a device")
        else:
            raise FieldError("host", None, "is required, or device for a serial port; add one")
        if self.community:
            self._refuse(("username", *_SNMP_V3), "is for SNMP v3, and community is for v2c")
        elif not self.username:
            self._refuse(_SNMP_V3, "is used only with a username")
        if self.privacy_password and not self.auth_password:
            raise FieldError("auth_password", None, "is required by privacy_password; add it")
        return self

    def check_protocol(self, protocol: Literal["modbus", "snmp"]) -> None:
        """Raise `FieldError` unless these settings suit a map of this protocol."""
        if protocol == "modbus":
            self._refuse(_SNMP, "is for SNMP, and the map is for Modbus")
            return
        self._refuse(_MODBUS, "is for Modbus, and the map is for SNMP")
        if not (self.community or self.username):
            fix = 'is required, as { env = "NAME" } or { file = "path" }; or give username, for v3'
            raise FieldError("community", None, fix)

    def _refuse(self, names: tuple[str, ...], reason: str) -> None:
        for name in names:
            if getattr(self, name) != Monitor.model_fields[name].default:
                raise FieldError(name, None, f"{reason}; remove it")


class VeDirect(Section):
    """A Victron SmartShunt or BMV that measures the string of this name."""

    device: str = Field(min_length=1)
    """The serial port of its VE.Direct cable."""
    aux: Literal["midpoint", "temperature"] | None = None
    """What its auxiliary input is set to measure."""


def check_shunts_fit(shunts: Mapping[str, VeDirect], strings: Mapping[str, int]) -> None:
    """Raise `FieldError` unless each shunt measures one of these strings."""
    for name, shunt in shunts.items():
        if name not in strings:
            raise FieldError("ve_direct", name, f"no such string; {suggest(name, strings)}")
        if shunt.aux == "midpoint" and strings[name] != 2:
            raise FieldError(
                f"ve_direct.{name}.aux",
                "midpoint",
                f"a midpoint measures two halves, and the string has {strings[name]} jars; give "
                "the string 2 jars, and the battery the cells of one half (12 for a 48 V string)",
            )
