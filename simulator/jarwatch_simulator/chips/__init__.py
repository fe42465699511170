"""Chips emulated byte by byte, on a bus that keeps virtual time. A module for each chip."""

from jarwatch_simulator.chips.bus import Device, EmulatedBus

__all__ = ["Device", "EmulatedBus"]
