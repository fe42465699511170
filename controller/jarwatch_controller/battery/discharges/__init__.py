"""A record of every discharge."""

from jarwatch_controller.battery.discharges.record import (
    Curves,
    Cutoff,
    Discharge,
    DischargedJar,
    StringCurves,
)
from jarwatch_controller.battery.discharges.recorder import DischargeRecorder, RecorderMemory

__all__ = [
    "Curves",
    "Cutoff",
    "Discharge",
    "DischargeRecorder",
    "DischargedJar",
    "RecorderMemory",
    "StringCurves",
]
