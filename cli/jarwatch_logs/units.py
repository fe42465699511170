"""The quantities in a log, and the ways their units are spelled."""

from enum import StrEnum
from typing import NamedTuple

from jarwatch_logs.options import LogError


class Quantity(StrEnum):
    TIME = "time"
    VOLTAGE = "voltage"
    CURRENT = "current"
    POWER = "power"
    TEMPERATURE = "temperature"
    MAINS = "mains"


class Unit(NamedTuple):
    """A value in this unit, times `scale`, plus `offset`, is in s, V, A, W or °C."""

    symbol: str
    scale: float = 1.0
    offset: float = 0.0


def _spelled(*units: tuple[Unit, str]) -> dict[str, Unit]:
    return {word: unit for unit, words in units for word in words.split()}


UNITS: dict[Quantity, dict[str, Unit]] = {
    Quantity.TIME: _spelled(
        (Unit("s"), "s sec secs second seconds sek sekunden secondes segundos"),
        (Unit("ms", 1e-3), "ms msec millis millisec millisecs millisecond milliseconds"),
        (Unit("us", 1e-6), "us usec micros microseconds"),
        (Unit("ns", 1e-9), "ns nanos nanoseconds"),
        (Unit("min", 60), "m min mins minute minutes minuten minutos"),
        (Unit("h", 3600), "h hr hrs hour hours std stunden heures horas"),
        (Unit("d", 86_400), "d days"),
    ),
    Quantity.VOLTAGE: _spelled(
        (Unit("V"), "v vdc volt volts voltios в"),
        (Unit("mV", 1e-3), "mv millivolt millivolts мв"),
    ),
    Quantity.CURRENT: _spelled(
        (Unit("A"), "a adc amp amps ampere amperes amperios а"),
        (Unit("mA", 1e-3), "ma milliamp milliamps milliampere milliamperes ма"),
        (Unit("uA", 1e-6), "ua microamps"),
        (Unit("kA", 1e3), "ka"),
    ),
    Quantity.POWER: _spelled(
        (Unit("W"), "w watt watts"),
        (Unit("mW", 1e-3), "mw milliwatt milliwatts"),
        (Unit("kW", 1e3), "kw kilowatts"),
    ),
    Quantity.TEMPERATURE: _spelled(
        (Unit("°C"), "c °c degc celsius centigrade"),
        (Unit("°F", 5 / 9, -160 / 9), "f °f degf fahrenheit"),
        (Unit("K", 1.0, -273.15), "k kelvin"),
    ),
    Quantity.MAINS: {},
}


def unit_from_flag(quantity: Quantity, text: str | None) -> Unit | None:
    if text is None:
        return None
    if unit := UNITS[quantity].get(text.lower()):
        return unit
    symbols = ", ".join(dict.fromkeys(unit.symbol for unit in UNITS[quantity].values()))
    raise LogError(f"--{quantity}-unit {text} is no unit of {quantity}; choose from {symbols}")
