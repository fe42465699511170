"""The table `[cabinets.<name>.hardware]`, with the checks on its I²C bus and digital pins.

`wiring` defines its settings, `chips` lists the supported chips, and `channels` works out what
each analogue input measures.
"""

import re
from collections.abc import Mapping
from itertools import combinations
from typing import Self

from pydantic import model_validator

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.hardware.channels import Channel, lay_out
from jarwatch_schemas.site.hardware.chips import ChipRole
from jarwatch_schemas.site.hardware.wiring import GPIO, NO_PROBE, Chip, Wiring

_CHIP_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,30}")
_I2C_LINES = {0: ("0", "1"), 1: ("2", "3")}


class Hardware(Wiring):
    """How a cabinet's chips, sensors and relays are wired."""

    def channels(self, strings: Mapping[str, int], profile: Profile) -> list[Channel]:
        """Everything that is measured. Raises `FieldError` as `check_fits` does."""
        return lay_out(self, strings, profile)

    def check_fits(self, strings: Mapping[str, int], profile: Profile) -> None:
        """Raise `FieldError` unless this wiring measures these strings."""
        self.channels(strings, profile)

    def check_address_free(self, bus: int, address: int, taken_by: str) -> None:
        """Raise `FieldError` if a chip clashes with something else on the main bus."""
        for name, chip in self.chips.items():
            if (self.bus, chip.address) == (bus, address):
                fix = f"{taken_by} has this address too; change one of the addresses"
                raise FieldError(f"chips.{name}.address", f"{address:#04x}", fix)

    @model_validator(mode="after")
    def _check_bus(self) -> Self:
        for name, chip in self.chips.items():
            if not _CHIP_NAME.fullmatch(name) or name in (GPIO, NO_PROBE):
                fix = "name a chip with a letter, then letters, digits, - and _; not gpio or none"
                raise FieldError("chips", name, fix)
            if chip.behind is not None:
                self._check_route(f"chips.{name}.behind", chip, chip.behind)
        for (first, one), (second, other) in combinations(self.chips.items(), 2):
            # A chip on the main bus answers whichever channel of a bus switch is selected.
            apart = one.behind and other.behind and one.behind != other.behind
            if one.address == other.address and not apart:
                fix = (
                    f"{first} has this address too; change an address, or put the two behind "
                    "different channels of a tca9548a"
                )
                raise FieldError(f"chips.{second}.address", f"{other.address:#04x}", fix)
        return self

    def _check_route(self, field: str, chip: Chip, behind: str) -> None:
        if chip.part.role is ChipRole.MUX:
            raise FieldError(field, behind, "a bus switch must be on the main bus")
        self._check_pin(field, behind, ChipRole.MUX)

    @model_validator(mode="after")
    def _check_pins(self) -> Self:
        users: dict[str, str] = {}
        for field, pin in self.pins.items():
            name, _, line = pin.partition(".")
            if name != GPIO:
                self._check_pin(field, pin, ChipRole.EXPANDER)
                if field == "mains.pin" and line in self.chips[name].part.output_only:
                    raise FieldError(field, pin, "is not reliable as an input; use another pin")
            elif not re.fullmatch(r"0|[1-9][0-9]{0,2}", line):
                raise FieldError(field, pin, "write the line's BCM number, as gpio.17")
            elif line in _I2C_LINES.get(self.bus, ()):
                raise FieldError(field, pin, f"carries I²C bus {self.bus}; use another pin")
            if users.setdefault(pin, field) != field:
                raise FieldError(field, pin, f"is already used by {users[pin]}")
        return self

    def _check_pin(self, field: str, pin: str, role: ChipRole) -> None:
        name, _, line = pin.partition(".")
        able = [n for n, chip in self.chips.items() if chip.part.role is role]
        if name not in able:
            known = able + [GPIO] * (role is ChipRole.EXPANDER)
            fix = suggest(name, known) if known else "add one under chips"
            raise FieldError(field, pin, f"{name} is not {role.value}; {fix}")
        if line not in (pins := self.chips[name].part.pins):
            raise FieldError(field, pin, f"write {name}.{pins[0]} to {name}.{pins[-1]}")
