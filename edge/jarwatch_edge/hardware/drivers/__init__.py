"""A module for each chip. Drivers turn registers into volts and levels, and decide nothing."""

from importlib import import_module
from typing import Any

from jarwatch_edge.hardware.bus import Bus
from jarwatch_schemas.site.hardware.wiring import Chip


def open_driver(chip: Chip, bus: Bus) -> Any:
    """The driver of `chip`: for an ads1115, class `Ads1115` of module `ads1115`. Sends nothing."""
    module = import_module(f"{__name__}.{chip.type}")
    return getattr(module, chip.type.capitalize())(bus, chip.address)
