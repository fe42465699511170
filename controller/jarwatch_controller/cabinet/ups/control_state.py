"""The state of a UPS cabinet's decisions. It is saved as JSON, so the field names are fixed."""

from dataclasses import dataclass, field

from jarwatch_controller.battery.battery_test import RunningTest
from jarwatch_controller.battery.charging.stages import Charge
from jarwatch_controller.battery.monitor import MonitorMemory
from jarwatch_controller.battery.overrides import Overrides
from jarwatch_controller.battery.shutdown import Sequence


@dataclass(slots=True)
class ControlState:
    """The states of the charge, shutdown and test machines. Readings and commands change them."""

    charge: Charge = field(default_factory=Charge)
    sequence: Sequence = field(default_factory=Sequence)
    overrides: Overrides = field(default_factory=Overrides)
    trial: RunningTest | None = None
    """The battery test that is running."""
    tested_s: float = 0.0
    """Battery time of the last battery test."""
    pulsed_s: float = 0.0
    """Battery time of the last resistance measurement."""


@dataclass(frozen=True, slots=True)
class UpsMemory:
    course: ControlState = field(default_factory=ControlState)
    monitor: MonitorMemory | None = None
    settings_id: str | None = None
    """The fingerprint of the settings that were in force when this was saved."""
    outage: bool = False
    """Whether the battery was carrying the load, other than in a test."""
