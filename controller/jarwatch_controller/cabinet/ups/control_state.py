"""The state of a UPS cabinet's decisions. It is saved as JSON, so the field names are fixed."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

from jarwatch_controller.battery.battery_test import RunningTest
from jarwatch_controller.battery.charging.stages import Charge
from jarwatch_controller.battery.monitor import MonitorMemory
from jarwatch_controller.battery.overrides import Overrides
from jarwatch_controller.battery.schedule import next_test_at
from jarwatch_controller.battery.shutdown import Sequence
from jarwatch_schemas.messages import LastTest
from jarwatch_schemas.site.battery_tests import BatteryTests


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
    tested_at: datetime | None = None
    """The wall time of `tested_s`. Release 1 did not save it."""
    last_test: LastTest | None = None

    def next_test_at(self, tests: BatteryTests, time_s: float, now: datetime) -> datetime | None:
        since_s, last_at = time_s - self.tested_s, self.tested_at
        if last_at is None and self.tested_s:
            last_at = now - timedelta(seconds=since_s)
        return next_test_at(tests, now, since_s, last_at)


@dataclass(frozen=True, slots=True)
class UpsMemory:
    course: ControlState = field(default_factory=ControlState)
    monitor: MonitorMemory | None = None
    settings_id: str | None = None
    """The fingerprint of the settings that were in force when this was saved."""
    outage: bool = False
    """Whether the battery was carrying the load, other than in a test."""
