"""The table `[cabinets.<name>.bank]`: batteries that relays put on the load or on a charger."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from jarwatch_schemas.messages import MAX_STRINGS
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import Section
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.hardware.channels import Kind


class BankBattery(Section):
    battery: str | None = None
    """Its profile, where that is not the cabinet's."""
    rails_v: list[Annotated[int, Field(ge=0)]] = Field([0], min_length=1)
    """The rails that a relay can put its negative on: 0 is the load's negative."""


class BankSettings(Section):
    load_v: int = Field(ge=2, le=48)
    """The load's rated voltage, which decides how many batteries go in series."""
    batteries: dict[Annotated[int, Field(ge=1, le=99)], BankBattery] = Field(
        min_length=2, max_length=MAX_STRINGS
    )
    """By the number on each battery's label."""
    working_rate_c: float = Field(0.25, gt=0, le=3)
    """The highest discharge rate wanted of one battery. It decides how many go in parallel."""
    min_legs: int = Field(2, ge=1)
    """The fewest parallel legs (batteries in series) on the load, so that one can fail."""
    swap_margin_pct: float = Field(15.0, ge=2, le=50)
    """How much more charge a spare needs than a battery on the load, to take its place."""
    reserve_pct: float = Field(25.0, ge=0, le=60)
    """With less charge than this, a battery carries the load only if no other can."""
    recharge_below_pct: float = Field(90.0, ge=50, le=98)
    """A battery with less charge than this is put on the charger."""
    dwell_s: float = Field(60.0, ge=0)
    """The shortest time between two changes of the load's batteries, unless one is urgent."""
    rest_s: float = Field(1800.0, ge=60)
    """The rest after a discharge before voltage shows the charge; 4 times this after a charge."""
    hot_c: float = Field(45.0, ge=30, le=60)
    """A battery at this temperature is isolated."""
    window_v: float = Field(2.0, ge=1, le=4)
    """A battery further than this from its rated voltage, off the charger, is isolated."""
    rejoin_s: float = Field(60.0, ge=0)
    """How long an isolated battery must be well within its limits to be used again."""


def check_wiring(hardware: Hardware, profile: Profile, relays: Mapping[str, list[str]]) -> None:
    """Raise `FieldError` unless each battery has these `relays` and sensors of its own."""
    for name, switch in hardware.outputs.items():
        raise FieldError(name, switch.pin, "a switched bank does not drive this; remove it")
    if hardware.relays_active is None:
        raise FieldError("relays_active", None, 'is required: "high" or "low" closes a relay')
    for number, needed in relays.items():
        field, wired = f"strings.{number}", hardware.strings[number]
        if wired.current is None:
            raise FieldError(f"{field}.current", None, "is required, to measure the demand")
        for relay in wired.relays.keys() - needed:
            fix = f"is not among this battery's rails_v; {suggest(relay, needed)}"
            raise FieldError(f"{field}.relays", relay, fix)
        for relay in needed - wired.relays.keys():
            raise FieldError(f"{field}.relays.{relay}", None, "is required; give its pin")
    _check_isolation(hardware, profile, list(relays))


def _check_isolation(hardware: Hardware, profile: Profile, numbers: list[str]) -> None:
    """A battery's negative moves between rails, so a shared ground would be a short circuit."""
    owners: dict[str, str | None] = {}
    for channel in hardware.channels(dict.fromkeys(numbers, 1), profile):
        current = hardware.strings[channel.string].current if channel.string else None
        on_shunt = channel.kind is Kind.CURRENT and current and current.shunt_mohm
        if not (channel.kind in (Kind.TAP, Kind.VOLTAGE) or on_shunt):
            continue
        field = f"chips.{channel.chip}"
        if not hardware.chips[channel.chip].isolated:
            fix = f"must be true: battery {channel.string} does not stay at the Pi's ground"
            raise FieldError(f"{field}.isolated", False, fix)
        if (owner := owners.setdefault(channel.chip, channel.string)) != channel.string:
            fix = f"would join batteries {owner} and {channel.string}; give each a chip of its own"
            raise FieldError(field, None, fix)
