"""The tables under `[cabinets.<name>.hardware]`, as a technician writes them.

An input or a pin is written `chip.pin`, with the name that the file gives the chip and the name
that is printed on its board: `taps.A0`, `meter.shunt`, `relays.B1`, `gpio.17`.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import ONE_OR_LIST, Section
from jarwatch_schemas.site.hardware.chips import PARTS, Part

GPIO = "gpio"
"""Written in place of a chip's name, for a pin on the Pi's own header."""
NO_PROBE = "none"
ONE_WIRE = "1-wire"


Inputs = Annotated[list[str], ONE_OR_LIST]
"""A converter's name alone means all of its inputs, in order."""
Kohm = Annotated[float, Field(gt=0, le=100_000)]


class Chip(Section):
    type: str
    """The part, such as `ads1115`."""
    address: int
    """Its 7-bit I²C address, such as `0x48`."""
    behind: str | None = None
    """The bus switch and channel that it is connected to, as `mux.3`."""
    isolated: bool = False
    """Both its data lines and its supply are isolated, so its ground can follow the battery."""
    supply_v: float = Field(3.3, ge=2.0, le=5.5)
    """Its supply, which no input may exceed."""

    @property
    def part(self) -> Part:
        return PARTS[self.type]

    @property
    def route(self) -> tuple[str, int] | None:
        """The bus switch and its channel."""
        if self.behind is None:
            return None
        mux, _, channel = self.behind.partition(".")
        return mux, int(channel)

    @field_validator("type")
    @classmethod
    def _check_type(cls, name: str) -> str:
        if name.lower() not in PARTS:
            raise ValueError(f"no driver for this chip; {suggest(name, PARTS)}")
        return name.lower()

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        addresses = self.part.addresses
        if self.address not in addresses:
            fix = f"{self.type} answers at {addresses[0]:#04x} to {addresses[-1]:#04x}"
            raise FieldError("address", f"{self.address:#04x}", f"{fix}; write it with its 0x")
        return self


class TapGroup(Section):
    """Neighbouring jars measured against one ground: the negative post of the first of them."""

    first_jar: int = Field(1, ge=1)
    """The number of the group's lowest jar."""
    inputs: Inputs = Field(min_length=1)
    """One for each jar's positive post, going up the string."""
    top_kohm: Annotated[list[Kohm], ONE_OR_LIST]
    """From each post to its input; a single value applies to all."""
    bottom_kohm: Kohm
    """From each input to the group's ground."""


class StringVoltage(Section):
    input: str
    """The input that measures the whole string."""
    top_kohm: Kohm | None = None
    """From the string's positive end to the input, where there is a divider."""
    bottom_kohm: Kohm | None = None
    """From the input to ground."""

    @model_validator(mode="after")
    def _check_divider(self) -> Self:
        if (self.top_kohm is None) != (self.bottom_kohm is None):
            missing = "top_kohm" if self.top_kohm is None else "bottom_kohm"
            raise FieldError(missing, None, "a divider needs both top_kohm and bottom_kohm")
        return self


class Current(Section):
    """A shunt or a Hall sensor."""

    input: str
    """The input that the sensor is wired to."""
    max_a: float = Field(gt=0)
    """The highest current that must be measured, in either direction."""
    shunt_mohm: float | None = Field(None, gt=0, le=10_000)
    """The shunt's resistance."""
    side: Literal["low", "high"] = "low"
    """Whether the shunt is in the negative (low) or the positive (high) cable."""
    hall_mv_per_a: float | None = Field(None, gt=0)
    """The Hall sensor's gain, measured at the input."""
    zero_v: float = Field(0.0, ge=0)
    """The Hall sensor's voltage at the input when no current flows."""
    reversed: bool = False
    """Set this if the voltage at the input falls while the battery charges."""

    @model_validator(mode="after")
    def _one_sensor(self) -> Self:
        if (self.shunt_mohm is None) == (self.hall_mv_per_a is None):
            raise ValueError("give exactly one of shunt_mohm and hall_mv_per_a")
        if self.shunt_mohm and self.zero_v:
            raise FieldError("zero_v", self.zero_v, "is for a Hall sensor; remove it")
        return self


class RippleVoltage(Section):
    input: str
    """The AC-coupled input."""
    mv_per_v: float = Field(gt=0)
    """The coupling's gain: millivolts at the input for a volt of ripple on the string."""


class RippleCurrent(Section):
    input: str
    """The AC-coupled input."""
    mv_per_a: float = Field(gt=0)
    """The coupling's gain: millivolts at the input for an ampere of ripple."""


class StringWiring(Section):
    taps: Annotated[list[TapGroup], ONE_OR_LIST] = Field(min_length=1)
    voltage: StringVoltage | None = None
    current: Current | None = None
    probes: Inputs = []
    """One for each jar: a thermistor's input, a TMP117's name, a DS18B20's serial, or `none`."""
    ripple_voltage: RippleVoltage | None = None
    ripple_current: RippleCurrent | None = None
    relays: dict[str, str] = {}
    """In a switched bank, the pins of this battery's relays: `load0`, `load6`, `charge`."""


class Ntc(Section):
    """Every thermistor goes from its input to ground, and a fixed resistor up to the supply."""

    supply: str
    """The input that measures that supply."""
    r25_kohm: Kohm = 10.0
    """A thermistor's resistance at 25 °C."""
    beta_k: float = Field(3950.0, ge=2000, le=6000)
    """A thermistor's B value."""
    fixed_kohm: Kohm = 10.0
    """The fixed resistor."""

    @model_validator(mode="after")
    def _check_resistors(self) -> Self:
        if not 0.2 <= self.fixed_kohm / self.r25_kohm <= 5:
            fix = f"must be within a factor of 5 of r25_kohm, which is {self.r25_kohm:g}"
            raise FieldError("fixed_kohm", self.fixed_kohm, fix)
        return self


class Switch(Section):
    pin: str
    """As `relays.A0` or `gpio.17`."""
    active: Literal["high", "low"]
    """The level that energises the relay, or that means mains is present. It has no default,
    because a wrong guess would drop the load."""


class Calibration(Section):
    """A channel reports its reading × `gain` + `offset`, in its own unit."""

    gain: float = Field(1.0, ge=0.9, le=1.1)
    """What the reading is multiplied by."""
    offset: float = 0.0
    """What is then added."""


class Wiring(Section):
    bus: int = Field(1, ge=0)
    """The number of `/dev/i2c-<bus>`."""
    gpio_chip: str = "/dev/gpiochip0"
    """The device behind the `gpio` pins. If it is left out, a Pi's header is looked for first."""
    chips: dict[str, Chip] = {}
    strings: dict[str, StringWiring] = {}
    ntc: Ntc | None = None
    ambient: str | None = None
    """A probe, written as in `probes`."""
    mains: Switch | None = None
    """The input that says whether there is mains. Its pin is pulled up."""
    shutdown: Switch | None = None
    """The relay that signals servers to shut down, written as `mains` is."""
    disconnect: Switch | None = None
    """The relay that opens the load's contactor, written as `mains` is."""
    test_load: Switch | None = None
    """The relay that switches the test load on, written as `mains` is."""
    relays_active: Literal["high", "low"] | None = None
    """The level that closes a switched bank's relays."""
    heartbeat: str | None = None
    """A pin that changes level after every scan, for an external fail-safe relay."""
    ripple_every_s: float = Field(30.0, ge=1, le=3600)
    """The time between two measurements of ripple."""
    calibration: dict[str, Calibration] = {}
    """By channel, as `jarwatch check` lists them."""

    @property
    def outputs(self) -> dict[str, Switch]:
        """The relays that are fitted."""
        every = {
            "shutdown": self.shutdown,
            "disconnect": self.disconnect,
            "test_load": self.test_load,
        }
        return {name: switch for name, switch in every.items() if switch}

    @property
    def bank_relays(self) -> dict[str, str]:
        """The pins of a switched bank's relays, by names such as `4.load6`."""
        relays = ((name, *item) for name, s in self.strings.items() for item in s.relays.items())
        return {f"{battery}.{contact}": pin for battery, contact, pin in relays}

    @property
    def pins(self) -> dict[str, str]:
        """Every digital pin in use, by the setting that names it."""
        switches = {**self.outputs, "mains": self.mains}
        pins = {f"{name}.pin": switch.pin for name, switch in switches.items() if switch}
        pins |= {f"strings.{n.replace('.', '.relays.')}": p for n, p in self.bank_relays.items()}
        return pins | ({"heartbeat": self.heartbeat} if self.heartbeat else {})
