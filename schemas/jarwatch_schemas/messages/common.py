"""The base of every message, and the types that the edge and the controller both send."""

from enum import StrEnum
from functools import partial
from operator import eq
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
)

MAX_STRINGS = 16
MAX_JARS = 300

Id = Annotated[str, Field(min_length=1, max_length=64, coerce_numbers_to_str=True)]
Seq = Annotated[int, Field(ge=0, lt=2**63)]
Text = Annotated[str, Field(max_length=500)]
Level = Annotated[float, Field(ge=0, le=1e5, allow_inf_nan=False)]


def sent_unless(default: Any) -> Any:
    """A field that is left out of the JSON while it has its default, to keep frames small."""
    is_default = partial(eq, default)
    if isinstance(default, list | dict):
        # Without a factory, Pydantic makes a deep copy for each message, which is slow.
        shown: dict[str, JsonValue] = {"default": default}
        return Field(default_factory=default.copy, exclude_if=is_default, json_schema_extra=shown)
    return Field(default, exclude_if=is_default)


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self)


class Stage(StrEnum):
    TRICKLE = "trickle"
    BULK = "bulk"
    OVERCHARGE = "overcharge"
    FLOAT = "float"
    EQUALIZE = "equalize"
    OFF = "off"


class Supply(StrEnum):
    """Whether the load has power, its servers are shutting down, or it is disconnected."""

    ON = "on"
    SHUTTING_DOWN = "shutting_down"
    DISCONNECTED = "disconnected"


class Cause(Message):
    """Why the servers were signalled to shut down, or the load was disconnected."""

    by: Literal["controller", "edge", "command"]
    reason: Text
    string: Id | None = None
    jar: int | None = None


BankRole = Literal["load", "charging", "spare", "isolated"]
RelayNames = Annotated[list[Id], Field(max_length=128)]
"""A bank's relays, named by battery and contact: `5.load0`, `4.load6`, `1.charge`."""
