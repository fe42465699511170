"""Apply a map to one cabinet: which values to fetch, and the register or OID of each."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

from jarwatch_edge.sources.monitor.map import OF_A_JAR, OF_THE_MONITOR, Map, Reading
from jarwatch_schemas.site.errors import FieldError
from jarwatch_schemas.site.field_types import ModbusTable
from jarwatch_schemas.site.monitor import Monitor


class Place(NamedTuple):
    """One of a map's values, for one of the cabinet's strings or jars."""

    name: str
    string: str
    jar: int | None = None

    def __str__(self) -> str:
        jar = f" of jar {self.jar}" if self.jar else ""
        string = "" if self.name in OF_THE_MONITOR else f" of string {self.string}"
        return f"{self.name}{jar}{string}"


class RegisterAddress(NamedTuple):
    unit: int
    table: ModbusTable
    address: int


class Fetched(NamedTuple):
    raw: Mapping[Place, float]
    """Finite numbers, before their scale. One that could not be fetched is left out."""
    problem: str | None = None
    """Why the first of those is left out."""


class Reader(Protocol):
    """Fetches the values of a layout over one protocol. It never writes to the monitor."""

    place: str
    """The monitor's address, for messages."""

    def fetch(self) -> Fetched:
        """Blocks. A monitor that fails gives a problem, never an exception."""

    def close(self) -> None: ...


class Layout:
    """Turns the cabinet's strings and jars into the monitor's own numbers. Raises `FieldError`."""

    def __init__(self, map_: Map, settings: Monitor, strings: Mapping[str, int]) -> None:
        settings.check_protocol(map_.protocol)
        self.map = map_
        self.settings = settings
        self.strings = strings
        self.renewal_s = settings.renewal_s or map_.renewal_s
        is_sum = map_.voltage_v is not None and not map_.voltage_v.measured
        unused = {*settings.not_fitted, *(["voltage_v"] if is_sum else [])}
        self.values = {name: value for name, value in map_.values.items() if name not in unused}
        self.places = [place for name in self.values for place in self._places(name)]
        self._check_places()

    def string_number(self, string: str) -> int:
        return self.settings.first_string + list(self.strings).index(string)

    def register(self, place: Place) -> RegisterAddress:
        """The first Modbus register of a value."""
        value, map_ = self.values[place.name], self.map
        strings, jars = self.string_number(place.string) - 1, self._jar_number(place) - 1
        first_unit = map_.unit if self.settings.unit is None else self.settings.unit
        return RegisterAddress(
            unit=first_unit + strings * map_.unit_per_string,
            table=value.table or map_.table,
            address=(value.address or 0) + strings * value.per_string + jars * value.per_jar,
        )

    def oid(self, place: Place, first_row: int = 1) -> str:
        """A value's *row* is its jar's number, or for a string's own values the string's."""
        row = self._jar_number(place) if place.jar else self.string_number(place.string)
        return self._oid(place, row - 1 + first_row)

    def oid_of_row_0(self, place: Place) -> str | None:
        """None for a value that is in no table."""
        return oid if (oid := self._oid(place, 0)) != self.oid(place) else None

    def _oid(self, place: Place, row: int) -> str:
        oids, string = self.values[place.name].oid, self.string_number(place.string)
        template = oids[string - 1] if len(oids) > 1 else oids[0]
        text = template.format(string=string if place.jar else row, jar=row)
        return ".".join(str(int(part)) for part in text.removeprefix(".").split("."))

    def _places(self, name: str) -> Iterator[Place]:
        for string, jars in self.strings.items():
            if name in OF_A_JAR:
                # The last jar has no link to a next one.
                last = jars - 1 if name == "link_mohm" else jars
                yield from (Place(name, string, jar) for jar in range(1, last + 1))
            else:
                yield Place(name, string)
            if name in OF_THE_MONITOR:
                return

    def _jar_number(self, place: Place) -> int:
        if place.jar is None:
            return 1
        jars, first_string = self.strings[place.string], self.settings.first_string
        if self.map.jar_numbers == "per_string":
            return (self.settings.first_jar or 1) + place.jar - 1
        first = self.settings.first_jar or 1 + (first_string - 1) * jars
        return first + (self.string_number(place.string) - first_string) * jars + place.jar - 1

    def _check_places(self) -> None:
        """Two readings from one register would hide a weak jar behind its neighbour's voltage."""
        readings: dict[str, Place] = {}
        for place in self.places:
            for where in self._locations(place):
                is_reading = isinstance(self.values[place.name], Reading)
                if is_reading and (first := readings.setdefault(where, place)) != place:
                    fix = f"{first} and {place} are both at {where}; check the map against the "
                    raise FieldError("map", None, f"{fix}cabinet's strings and jars")

    def _locations(self, place: Place) -> list[str]:
        value = self.values[place.name]
        if self.map.protocol == "snmp":
            if 1 < len(value.oid) < (number := self.string_number(place.string)):
                raise FieldError("map", None, f"{place.name} lists no oid for string {number}")
            return [f"OID {self.oid(place)}"]
        unit, table, address = self.register(place)
        if unit > 255 or address + value.words > 0x10000:
            where = f"unit {unit}" if unit > 255 else f"register {address}"
            raise FieldError("map", None, f"{place} would be at {where}, which Modbus lacks")
        return [f"{table} register {address + n} of unit {unit}" for n in range(value.words)]
