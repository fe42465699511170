"""The table `[cabinets.<name>.charger]`: the charger unit that receives the setpoints."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import Host, ModbusTable, Port, Section, Word


class Register(Section):
    """One 16-bit Modbus register that holds a quantity."""

    address: Word
    """As sent in the Modbus request, counted from 0."""
    scale: float = Field(gt=0)
    """Volts or amperes for each count."""
    table: ModbusTable = "holding"
    """The Modbus table that it is in."""
    signed: bool = False
    """Whether it holds two's complement."""


class Bits(Section):
    """A pattern in a holding register."""

    address: Word
    """As sent in the Modbus request, counted from 0."""
    mask: int = Field(0xFFFF, ge=1, le=0xFFFF)
    """The bits that matter."""
    value: Word
    """What those bits hold."""

    @model_validator(mode="after")
    def _within_mask(self) -> Self:
        if self.value & ~self.mask:
            raise FieldError("value", self.value, f"has bits outside the mask {self.mask:#06x}")
        return self


class RegisterMap(Section):
    set_voltage: tuple[Register, ...] = Field(min_length=1, max_length=4)
    """All get the same voltage. Where one may not exceed another, list the greater first."""
    set_current: Register
    voltage: Register
    """What the unit measures, as is `current`."""
    current: Register
    current_is: Literal["battery", "output"] = "output"
    """Whether the current that is set and measured is the battery's alone, or the load's too."""
    keep: tuple[Bits, ...] = ()
    """Settings that remote control needs; they are written again if they differ."""
    output_on: Bits | None = None
    mains_failed: Bits | None = None
    faults: dict[str, Bits] = {}
    """Faults to report, each with the pattern that signals it."""
    warnings: dict[str, Bits] = {}
    """The same for problems of the charge alone. They do not keep the output from being on."""

    @model_validator(mode="before")
    @classmethod
    def _accept_single_register(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and isinstance(fields.get("set_voltage"), dict):
            return {**fields, "set_voltage": [fields["set_voltage"]]}
        return fields

    @model_validator(mode="after")
    def _check_writable(self) -> Self:
        written = [("set_voltage", register) for register in self.set_voltage]
        written.append(("set_current", self.set_current))
        taken = {self.output_on.address} if self.output_on else set()
        for name, register in written:
            if register.table != "holding":
                raise FieldError(f"{name}.table", "input", "only a holding register can be set")
            if register.address in taken:
                fix = "is already used for another setting; check the unit's register list"
                raise FieldError(f"{name}.address", register.address, fix)
            taken.add(register.address)
        return self


class Rating(NamedTuple):
    """What a unit can be set to."""

    min_voltage_v: float
    max_voltage_v: float
    min_current_a: float
    max_current_a: float


def _mean_well(nominal_v: int, rated_a: float) -> Rating:
    return Rating(0.75 * nominal_v, 1.25 * nominal_v, rated_a / 5, rated_a)


MODBUS_MODELS = {
    f"DRS-{watts}-{volts}": _mean_well(volts, 10 * watts // volts / 10)
    for watts, voltages in ((240, (12, 24, 36, 48)), (480, (24, 36, 48)))
    for volts in voltages
}
PMBUS_MODELS = {
    f"{series}-1600-{volts}": _mean_well(volts, rated_a)
    for series in ("RPB", "RCB")
    for volts, rated_a in ((12, 100.0), (24, 55.0), (48, 27.5))
} | {f"{series}-3200-48": _mean_well(48, 55.0) for series in ("DBU", "DBR")}

_MODBUS = {"unit", "model", "registers", "gap_s"}
_PROTOCOL_FIELDS = {
    "modbus_tcp": {"host", "port", "timeout_s", *_MODBUS},
    "modbus_rtu": {"device", "baud", "parity", "stop_bits", "timeout_s", *_MODBUS},
    "scpi": {"host", "port", "timeout_s"},
    "pmbus": {"bus", "address", "model", "gap_s"},
}
_REQUIRED_FIELD = {"modbus_tcp": "host", "modbus_rtu": "device", "scpi": "host", "pmbus": "model"}


class Charger(Section):
    protocol: Literal["modbus_tcp", "modbus_rtu", "scpi", "pmbus"]
    """How the edge talks to the unit."""
    model: str | None = None
    """A Mean Well model, whose limits and registers jarwatch knows."""
    registers: RegisterMap | None = None

    host: Host | None = None
    """The unit's address, for Modbus TCP and SCPI."""
    port: Port | None = None
    """502 for Modbus and 5025 for SCPI, if left out."""
    device: str | None = Field(None, min_length=1)
    """The serial port."""
    baud: int = Field(115_200, ge=300)
    """The serial port's speed."""
    parity: Literal["N", "E", "O"] = "N"
    """The serial port's parity."""
    stop_bits: Literal[1, 2] = 1
    """The serial port's stop bits."""
    unit: int | None = Field(None, ge=1, le=255)
    """The Modbus address; 0x83 for a DRS and otherwise 1, if left out."""
    bus: int = Field(1, ge=0)
    """The number of the I²C bus."""
    address: int = Field(0x47, ge=0x40, le=0x47)
    """The PMBus address."""
    timeout_s: float = Field(1.0, gt=0, le=5)
    """How long the unit may take to answer."""
    gap_s: float = Field(0.05, ge=0, le=0.5)
    """The pause that the unit needs between two requests."""

    feeds_load: bool = True
    """Whether the same output also carries the load, so that it must never be switched off."""
    load_a: float | None = Field(None, ge=0)
    """The load's highest current. It is added to a current limit that includes the load."""
    switch_on: bool = True
    """Whether to switch on an output that is found off, as many are after a power cut."""

    min_voltage_v: float | None = Field(None, ge=0)
    """The lowest voltage that the unit can be set to."""
    max_voltage_v: float | None = Field(None, gt=0)
    """The highest voltage that the unit can be set to."""
    min_current_a: float | None = Field(None, ge=0)
    """The lowest current limit that the unit can be set to."""
    max_current_a: float | None = Field(None, gt=0)
    """The highest current limit that the unit can be set to."""
    tolerance_pct: float = Field(1.5, gt=0, le=10)
    """How far the unit's own voltage reading may be from its setting."""

    deadband_mv_per_cell: float = Field(4.0, ge=0, le=20)
    """The unit may stay this far under the setpoint before it is written to again."""
    min_interval_s: float = Field(1800.0, ge=0)
    """After ten writes in quick succession, the time between writes that raise a setting."""

    @property
    def rating(self) -> Rating:
        """The model's limits, where the site file gives no others."""
        known = self._models.get(self.model or "", Rating(0.0, 0.0, 0.0, 0.0))
        given = {name: getattr(self, name) for name in Rating._fields}
        return known._replace(**{name: limit for name, limit in given.items() if limit is not None})

    @property
    def limit_covers_load(self) -> bool:
        """Whether too low a current limit would leave the load on the battery."""
        if self.registers:
            return self.feeds_load and self.registers.current_is == "output"
        return self.feeds_load and self.model not in MODBUS_MODELS

    @property
    def _models(self) -> dict[str, Rating]:
        return PMBUS_MODELS if self.protocol == "pmbus" else MODBUS_MODELS

    @model_validator(mode="after")
    def _check_protocol_fields(self) -> Self:
        unused = set[str]().union(*_PROTOCOL_FIELDS.values()) - _PROTOCOL_FIELDS[self.protocol]
        for name in sorted(unused):
            if (value := getattr(self, name)) != Charger.model_fields[name].default:
                raise FieldError(name, value, f"is not used with {self.protocol}; remove it")
        if getattr(self, needed := _REQUIRED_FIELD[self.protocol]) is None:
            raise FieldError("protocol", self.protocol, f"needs {needed}; add it")
        if self.model is not None and self.model not in self._models:
            fix = f"is not a known model for {self.protocol}; {suggest(self.model, self._models)}"
            raise FieldError("model", self.model, fix)
        if self.protocol.startswith("modbus") and not (self.model or self.registers):
            raise FieldError("protocol", self.protocol, "needs a model or a registers table")
        return self

    @model_validator(mode="after")
    def _check_rating(self) -> Self:
        rating = self.rating
        for quantity in ("voltage_v", "current_a"):
            low, high = getattr(rating, f"min_{quantity}"), getattr(rating, f"max_{quantity}")
            if not high:
                fix = f"needs max_{quantity}; take it from the unit's rating plate"
                raise FieldError("protocol", self.protocol, fix)
            if low > high:
                raise FieldError(f"min_{quantity}", low, f"must not exceed the maximum, {high:g}")
        if self.limit_covers_load and self.load_a is None:
            raise FieldError(
                "feeds_load",
                True,
                "this unit's current limit covers the load too: give load_a, the most that the "
                "load draws, or set feeds_load = false",
            )
        if self.limit_covers_load and (self.load_a or 0) >= rating.max_current_a:
            fix = f"leaves none of the unit's {rating.max_current_a:g} A for the battery"
            raise FieldError("load_a", self.load_a, fix)
        if self.registers:
            self._check_scales(self.registers)
        return self

    def _check_scales(self, registers: RegisterMap) -> None:
        limits = [
            ("set_voltage", each, self.rating.max_voltage_v) for each in registers.set_voltage
        ]
        limits.append(("set_current", registers.set_current, self.rating.max_current_a))
        for name, register, limit in limits:
            if limit / register.scale > (0x7FFF if register.signed else 0xFFFF):
                fix = f"is too fine for 16 bits to reach {limit:g}; check the scale"
                raise FieldError(f"registers.{name}.scale", register.scale, fix)

    def check_fits(self, jars: int, profile: Profile, *, pulsed: bool) -> None:
        """Refuse a unit that cannot reach the float voltage, or whose memory pulses would wear."""
        float_v = jars * profile.cells * profile.float_v_per_cell
        low_v, high_v, _, _ = self.rating
        if not low_v <= float_v <= high_v:
            field = (
                "model" if self.model else "max_voltage_v" if float_v > high_v else "min_voltage_v"
            )
            fix = f"the unit gives {low_v:g} to {high_v:g} V, but float is {float_v:.1f} V"
            raise FieldError(field, getattr(self, field), fix)
        if pulsed and self.min_interval_s:
            raise FieldError(
                "min_interval_s",
                self.min_interval_s,
                "pulses need 0, which suits only a unit that does not store its settings",
            )
