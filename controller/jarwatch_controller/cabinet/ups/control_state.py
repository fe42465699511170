"""Where a cabinet's decisions stand."""

from dataclasses import dataclass, field

from jarwatch_controller.battery.battery_test import RunningTest
from jarwatch_controller.battery.charging.stages import Charge
from jarwatch_controller.battery.monitor import MonitorMemory
from jarwatch_controller.battery.overrides import Overrides
from jarwatch_controller.battery.shutdown import Sequence


@dataclass(slots=True)
class ControlState:
    """The machines' states, which readings and commands move on."""

    charge: Charge = field(default_factory=Charge)
    sequence: Sequence = field(default_factory=Sequence)
    overrides: Overrides = field(default_factory=Overrides)
    trial: RunningTest | None = None
    tested_s: float = 0.0
    """Battery time of the last battery test."""
    pulsed_s: float = 0.0
    """Battery time of the last resistance measurement."""


@dataclass(frozen=True, slots=True)
class UpsMemory:
    course: ControlState = field(default_factory=ControlState)
    monitor: MonitorMemory | None = None
    settings_id: str | None = None
    """The settings that the course was steered by."""
    outage: bool = False
    """Whether the battery was carrying the load, and not because we had lowered the charger."""
