"""The format of a map: where one kind of monitor keeps each value, and how to convert it."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jarwatch_schemas.site.errors import FieldError, SiteError, suggest, within
from jarwatch_schemas.site.field_types import ONE_OR_LIST, ModbusTable, Section, Word
from jarwatch_schemas.site.loader import check_settings, parse_toml, read_site_text
from jarwatch_schemas.site.monitor import WordOrder, is_map_file

OF_A_JAR = ("jar_v", "jar_c", "jar_mohm", "link_mohm", "jar_status", "jar_string")
"""The values that a monitor has for each jar."""
OF_THE_MONITOR = ("ambient_c", "heartbeat")

_MOST_KB, _MOST_LINE_CHARS = 32, 1000
"""The TOML parser's memory grows with the square of a key's length."""
_SHIPPED = Path(__file__).with_name("maps")
_OID = re.compile(r"\.?(0\.[0-9]|1\.[0-9]|2\.[0-9]{1,3})(\.([0-9]{1,9}|\{jar\}|\{string\})){1,100}")
_ONLY_FOR = {
    "modbus": ("unit", "unit_per_string", "table", "word_order", "max_registers", "max_gap"),
    "snmp": ("max_oids", "rows_may_start_at_0"),
}
_VALUE_ONLY_FOR = {"modbus": ("address", "per_jar", "per_string", "table"), "snmp": ("oid",)}


class Value(Section):
    """Where a number is. docs/topics/monitor-maps.md explains every setting."""

    address: Word | None = None
    per_jar: Word = 0
    per_string: Word = 0
    table: ModbusTable | None = None
    oid: Annotated[tuple[str, ...], ONE_OR_LIST] = ()
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "text"] | None = None
    missing: Annotated[tuple[float, ...], ONE_OR_LIST] = ()

    @property
    def words(self) -> int:
        """How many Modbus registers it takes."""
        return 2 if self.type in ("uint32", "int32", "float32") else 1


class Reading(Value):
    """A measurement: the raw number × `scale` + `offset`."""

    scale: float = Field(ge=-1e6, le=1e6)
    offset: float = Field(0.0, ge=-1e6, le=1e6)
    step: float | None = Field(None, gt=0, le=1000)

    @property
    def resolution(self) -> float:
        return self.step or min(abs(self.scale), 1000.0)

    @model_validator(mode="after")
    def _check_resolution(self) -> Self:
        if abs(self.scale) < 1e-9:
            raise FieldError("scale", self.scale, "must not be 0; write the value of one count")
        if self.type in ("float32", "text") and self.step is None:
            fix = f"is required with {self.type}; write the smallest change that the monitor shows"
            raise FieldError("step", None, fix)
        return self


class StringVoltage(Reading):
    measured: bool
    """False if the monitor only adds up its jars. It has no default, because a sum that passed for
    a measurement would show a jar whose module has failed as a dead jar."""


class Status(Value):
    """Says whether the readings of a jar or a string are valid."""

    good: Annotated[tuple[int, ...], ONE_OR_LIST, Field(min_length=1)]
    mask: int = Field(0xFFFF_FFFF, ge=1, le=0xFFFF_FFFF)

    def is_good(self, raw: float) -> bool:
        return int(raw) & self.mask in [good & 0xFFFF_FFFF for good in self.good]


class Map(Section):
    protocol: Literal["modbus", "snmp"]
    description: str = Field("", max_length=200)
    tested: bool = False
    renewal_s: float = Field(10.0, ge=0.1, le=600)
    jar_numbers: Literal["per_string", "continuous"] = "per_string"

    unit: int = Field(1, ge=0, le=255)
    unit_per_string: int = Field(0, ge=0, le=255)
    table: ModbusTable = "holding"
    word_order: WordOrder = "high_first"
    max_registers: int = Field(100, ge=2, le=125)
    max_gap: int = Field(0, ge=0, le=123)

    max_oids: int = Field(20, ge=1, le=100)
    rows_may_start_at_0: bool = False

    jar_v: Reading
    jar_c: Reading | None = None
    jar_mohm: Reading | None = None
    link_mohm: Reading | None = None
    jar_status: Status | None = None
    jar_string: Value | None = None
    voltage_v: StringVoltage | None = None
    current_a: Reading | None = None
    string_status: Status | None = None
    jar_count: Value | None = None
    ambient_c: Reading | None = None
    heartbeat: Value | None = None

    @property
    def values(self) -> dict[str, Value]:
        """Those that the map has, by name."""
        return {name: value for name, value in self if isinstance(value, Value)}

    @model_validator(mode="after")
    def _check_protocol(self) -> Self:
        other = "snmp" if self.protocol == "modbus" else "modbus"
        _refuse(self, _ONLY_FOR[other], self.protocol)
        for name, value in self.values.items():
            with within(name):
                _refuse(value, _VALUE_ONLY_FOR[other], self.protocol)
                if self.protocol == "modbus":
                    _check_register(value, of_a_jar=name in OF_A_JAR)
                else:
                    _check_oids(value, of_a_jar=name in OF_A_JAR)
        return self


def _refuse(table: Section, names: tuple[str, ...], protocol: str) -> None:
    for name in names:
        if name in table.model_fields_set:
            raise FieldError(name, None, f"is not used with {protocol}; remove it")


def _check_register(value: Value, *, of_a_jar: bool) -> None:
    if value.address is None:
        raise FieldError("address", None, "is required; add the register's address, counted from 0")
    if value.type == "text":
        raise FieldError("type", "text", "is only for SNMP; use an integer type or float32")
    if of_a_jar and value.per_jar < value.words:
        fix = f"must be at least {value.words}: the distance from one jar's register to the next"
        raise FieldError("per_jar", value.per_jar, fix)
    if value.per_jar and not of_a_jar:
        raise FieldError("per_jar", value.per_jar, "this value does not belong to a jar; remove it")


def _check_oids(value: Value, *, of_a_jar: bool) -> None:
    if not value.oid:
        raise FieldError("oid", None, "is required; add it")
    if value.type not in (None, "text"):
        raise FieldError("type", value.type, 'SNMP sends the type; remove it, or write "text"')
    for oid in value.oid:
        if not _OID.fullmatch(oid):
            raise FieldError("oid", oid, 'write numbers and dots, such as "1.3.6.1.4.1.9.2.{jar}"')
        if of_a_jar and "{jar}" not in oid:
            raise FieldError("oid", oid, "write {jar} where the jar's number goes")
        if "{jar}" in oid and not of_a_jar:
            raise FieldError("oid", oid, "this value does not belong to a jar; remove {jar}")


def shipped_maps() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_map(name: str) -> Map:
    """A shipped map by its name, or a file by its path. Raises `SiteError`."""
    if is_map_file(name):
        return parse_map(read_site_text(Path(name), "map"), name)
    if name not in (shipped := shipped_maps()):
        hint = suggest(name, shipped)
        raise SiteError(f'no map "{name}" is shipped; {hint} (or name a file that ends in .toml)')
    return load_map(str(_SHIPPED / f"{name}.toml"))


def _check_size(text: str, source: str) -> None:
    if len(text) > _MOST_KB * 1024:
        raise SiteError(f"{source} is larger than {_MOST_KB} kB; is it a map?")
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _MOST_LINE_CHARS:
            fix = "write a long list on several lines"
            raise SiteError(
                f"{source}, line {number}: it has over {_MOST_LINE_CHARS} characters; {fix}"
            )


def parse_map(text: str, source: str = "the map") -> Map:
    _check_size(text, source)
    return check_settings(Map, parse_toml(text, source), source)
