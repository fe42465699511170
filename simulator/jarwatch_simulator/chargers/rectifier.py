"""A constant-current, constant-voltage charger, with the faults that real ones have."""

import asyncio
from math import inf

from jarwatch_edge.ports import ChargerDemand


class SimulatedCharger:
    """Holds its voltage, unless that would drive more than its current into the battery."""

    def __init__(self, voltage_v: float, current_a: float) -> None:
        self.voltage_v = voltage_v
        self.current_a = current_a

        self.regulation = 1.0
        """The voltage that it gives, over the one that it was asked for."""
        self.max_current_a = inf
        """What a weak charger can give the battery at most."""
        self.ignores_setpoints = False

        self.limits_load = False
        """Whether `current_a` covers the load as well, as a plain power supply's limit does."""
        self.enabled = True

        self.output_v = 0.0
        """Measured at its terminals, as are the two currents."""
        self.output_a = 0.0
        self.battery_a = 0.0

    def set(self, voltage_v: float, current_a: float) -> None:
        if not self.ignores_setpoints:
            self.voltage_v, self.current_a = voltage_v, current_a


class SimulatedChargerPort:
    """The edge's charger port, wired straight to a simulated charger."""

    def __init__(self, charger: SimulatedCharger) -> None:
        self._charger = charger
        self.fault: str | None = None

    def demand(self, demand: ChargerDemand) -> None:
        self._charger.set(demand.voltage_v, demand.current_a)

    async def run(self) -> None:
        await asyncio.Event().wait()

    async def flush(self) -> None:
        """Every demand has been delivered by the time that it is made."""
