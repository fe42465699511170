"""Chargers that take setpoints. A protocol's library is loaded only where it is used."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jarwatch_edge.chargers.unit import ChargerUnit
    from jarwatch_edge.hardware.bus import Bus
    from jarwatch_edge.ports import ChargerPort
    from jarwatch_schemas.profile import Profile
    from jarwatch_schemas.site.charger import Charger
    from jarwatch_schemas.site.model import CabinetSpec

__all__ = ["open_charger"]


def open_charger(
    spec: CabinetSpec, *, bus: Bus | None = None, clock: Callable[[], float] = time.monotonic
) -> ChargerPort | None:
    """The cabinet's charger, or None where it has none or only observes. Touches no hardware.

    `bus` replaces a PMBus unit's I²C bus. It is used from the charger's own thread, so it must not
    be the object that the sensors are read through.
    """
    if (settings := spec.settings.charger) is None or not spec.drives_charger:
        return None
    from jarwatch_edge.chargers.setpoint_sync import SetpointSync
    from jarwatch_edge.chargers.threaded_charger import ThreadedCharger

    return ThreadedCharger(SetpointSync(_unit(settings, spec.profile, bus), settings, spec), clock)


def _unit(settings: Charger, profile: Profile, bus: Bus | None) -> ChargerUnit:
    if settings.protocol == "scpi":
        from jarwatch_edge.chargers.scpi import ScpiUnit

        return ScpiUnit(settings)
    if settings.protocol == "pmbus":
        from jarwatch_edge.chargers.pmbus import PmbusUnit
        from jarwatch_edge.hardware.bus import LinuxBus

        return PmbusUnit(settings, bus or LinuxBus(settings.bus))
    from jarwatch_edge.chargers.modbus import ModbusUnit

    return ModbusUnit(settings, profile)
