"""The base of every table in the site file, and the field types that several tables use."""

import os
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationInfo,
    model_validator,
)

from jarwatch_schemas.site.errors import SiteError

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$"


class Section(BaseModel):
    """A table of the site file. Unknown keys are refused, because they are usually typos."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def beside_site_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(
            "there is no such user for the ~; write the whole path, or begin it with ./"
        ) from None


def _check_host(host: str) -> str:
    """Refuse a name that would make a socket raise `UnicodeError`, which callers do not catch."""
    try:
        host.encode("idna")
    except UnicodeError:
        raise ValueError("is not a host name or address; check its dots") from None
    return host


def _check_ipv4(address: str) -> str:
    try:
        return str(IPv4Address(address))
    except ValueError:
        raise ValueError("write an IPv4 address, such as 192.0.2.10") from None


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


ONE_OR_LIST = BeforeValidator(_as_list)
"""Lets a list of one entry be written without its brackets."""

Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]
"""Safe as a topic level, a NUT device, a file name and a database tag."""

SitePath = Annotated[Path, AfterValidator(beside_site_file)]
"""A path; a relative one starts at the site file's folder."""

Host = Annotated[str, Field(min_length=1), AfterValidator(_check_host)]
Ipv4 = Annotated[str, AfterValidator(_check_ipv4)]
Port = Annotated[int, Field(ge=1, le=65535)]

ModbusTable = Literal["holding", "input"]
Word = Annotated[int, Field(ge=0, le=0xFFFF)]


class Secret(Section):
    """Where a secret is kept. It is read when needed, so a machine needs only its own secrets."""

    env: str | None = None
    file: SitePath | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_inline(cls, value: Any) -> Any:
        if not isinstance(value, dict | Secret):
            raise ValueError(
                'keep secrets out of the site file: write { env = "NAME" } or { file = "path" }'
            )
        return value

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if (self.env is None) == (self.file is None):
            raise ValueError("give exactly one of env and file")
        return self

    def read(self) -> str:
        if self.file is None:
            source, text = f"environment variable {self.env}", os.environ.get(self.env or "", "")
        else:
            source = f"file {self.file}"
            try:
                text = self.file.read_text(encoding="utf-8-sig").strip()
            except (OSError, UnicodeError) as error:
                reason = getattr(error, "strerror", None) or "it is not UTF-8 text"
                raise SiteError(f"cannot read the secret in {source}: {reason}") from None
        if not text:
            raise SiteError(f"the {source} is empty or not set; it must hold a secret")
        return text
