"""The tables `[accounts.<name>]`: the broker accounts of building systems."""

from typing import Self

from pydantic import Field, model_validator

from jarwatch_schemas.commands import COMMANDS
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import Name, Secret, Section


class Account(Section):
    """What one building system may do on the broker. `jarwatch broker` puts it into effect."""

    password: Secret
    """Its password. The table's name is its user name."""
    cabinets: list[Name] | None = Field(None, min_length=1)
    """The cabinets that it may read and command; all if left out."""
    commands: list[str] = []
    """The commands that it may send. Without any, it can only read."""
    home_assistant: bool = False
    """Also let it read Home Assistant's discovery topics, and write Home Assistant's status."""

    @model_validator(mode="after")
    def _commands_exist(self) -> Self:
        for name in self.commands:
            if name not in COMMANDS:
                raise FieldError("commands", name, f"no such command; {suggest(name, COMMANDS)}")
        return self
