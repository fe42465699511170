"""A simulated charger, and emulators that put it behind the protocols of real ones."""

from jarwatch_simulator.chargers.rectifier import SimulatedCharger, SimulatedChargerPort

__all__ = ["SimulatedCharger", "SimulatedChargerPort"]
