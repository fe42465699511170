"""The points as BACnet input objects.

An object of bacpypes3 takes milliseconds to build, and a large site has tens of thousands of
points. So each is built when a client first reads it, and gets its value at each read.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from bacpypes3.basetypes import BinaryPV, StatusFlags
from bacpypes3.local.analog import AnalogInputObject
from bacpypes3.local.binary import BinaryInputObject
from bacpypes3.local.multistate import MultiStateInputObject
from bacpypes3.primitivedata import ObjectIdentifier, ObjectType, Real, Unsigned

from jarwatch_controller.gateway.bacnet.identifiers import OBJECT_TYPES, instance_of, is_served
from jarwatch_controller.gateway.feed import Feed
from jarwatch_controller.gateway.points import Analog, MultiState, Placed, by_number, points_of
from jarwatch_schemas.site.gateway import BacnetSettings

_UNITS = {
    "": "no-units",
    "V": "volts",
    "A": "amperes",
    "W": "watts",
    "°C": "degrees-celsius",
    "%": "percent",
    "s": "seconds",
    "min": "minutes",
    "mΩ": "milliohms",
}
_TYPES = {kind: ObjectType(name) for kind, name in OBJECT_TYPES.items()}
_OBJECTS_KEPT = 4096
_LARGEST_REAL = 3e38


class Input(NamedTuple):
    cabinet: str
    placed: Placed
    instance: int

    @property
    def identifier(self) -> ObjectIdentifier:
        return ObjectIdentifier((_TYPES[type(self.placed.point.kind)], self.instance))

    @property
    def name(self) -> str:
        """No cabinet's name has a slash, so no two objects share a name."""
        return f"{self.cabinet}/{self.placed.name}"

    def present_value(self, value: float | None) -> Any:
        """Unknown is NaN, inactive, or a last state of its own. The fault flag is set too."""
        match self.placed.point.kind:
            case Analog():
                is_real = value is not None and abs(value) < _LARGEST_REAL
                return Real(value if is_real else math.nan)
            case MultiState(states):
                return Unsigned(value or len(states) + 1)
        return BinaryPV("active" if value else "inactive")


def status_flags(value: float | None) -> StatusFlags:
    """In alarm, fault, overridden, out of service."""
    return StatusFlags([0, int(value is None), 0, 0])


class Inputs:
    """Owns every input of the device."""

    def __init__(self, feed: Feed, settings: BacnetSettings) -> None:
        self._feed = feed
        self._inputs = {
            instance_of(number, placed): Input(spec.name, placed, instance_of(number, placed))
            for number, spec in sorted(by_number(feed.specs.values()).items())
            for placed in points_of(spec)
            if is_served(placed, settings)
        }
        self._built = lru_cache(_OBJECTS_KEPT)(lambda instance: _build(self._inputs[instance]))

    def __iter__(self) -> Iterator[Input]:
        return iter(self._inputs.values())

    def find(self, identifier: ObjectIdentifier) -> Input | None:
        found = self._inputs.get(identifier[1])
        return found if found and _TYPES[type(found.placed.point.kind)] == identifier[0] else None

    def named(self, name: str) -> Input | None:
        cabinet = name.partition("/")[0]
        return next((each for each in self if each.cabinet == cabinet and each.name == name), None)

    def value(self, source: Input) -> float | None:
        return source.placed.point.value(self._feed.snapshots[source.cabinet], source.placed.place)

    def object_of(self, source: Input) -> Any:
        built, value = self._built(source.instance), self.value(source)
        built.presentValue = source.present_value(value)
        if value is not None:
            built.reliability = "no-fault-detected"
        elif self._feed.snapshots[source.cabinet].is_live:
            built.reliability = "unreliable-other"
        else:
            built.reliability = "communication-failure"
        return built


def _build(source: Input) -> Any:
    point = source.placed.point
    common = {
        "objectIdentifier": source.identifier,
        "objectName": source.name,
        "description": point.description,
        "presentValue": source.present_value(None),
        "eventState": "normal",
        "outOfService": False,
    }
    match point.kind:
        case Analog(unit, _, increment):
            return AnalogInputObject(**common, units=_UNITS[unit], covIncrement=increment)
        case MultiState(states):
            texts = [*map(str, states), "unknown"]
            return MultiStateInputObject(**common, numberOfStates=len(texts), stateText=texts)
    return BinaryInputObject(**common, polarity="normal", inactiveText="no", activeText="yes")
