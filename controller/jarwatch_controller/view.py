"""What integrations, history and the console may see of a cabinet. All of it is read-only.

They import these types and never the cabinet's own, so its logic can change without them. To
change a cabinet, they send it a command.
"""

from collections.abc import Sequence
from typing import Protocol

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now, Publication
from jarwatch_controller.clock import now
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Frame, Power, State, Status
from jarwatch_schemas.site.model import CabinetSpec


class CabinetView:
    """One cabinet as it is now. It holds no data of its own. Use it on the event loop only."""

    __slots__ = ("_cabinet",)

    def __init__(self, cabinet: Cabinet) -> None:
        self._cabinet = cabinet

    def follow(self, cabinet: Cabinet) -> None:
        """For the controller, when new settings have replaced the cabinet."""
        self._cabinet = cabinet

    @property
    def name(self) -> str:
        return self._cabinet.name

    @property
    def spec(self) -> CabinetSpec:
        return self._cabinet.spec

    @property
    def status(self) -> Status:
        return self._cabinet.status

    @property
    def state(self) -> State:
        """The state that was last published. It may be a few seconds old."""
        return self._cabinet.state

    @property
    def frame(self) -> Frame | None:
        """The latest live frame. It stays when frames stop, so check `status`."""
        return self._cabinet.frame

    @property
    def reading(self) -> Reading | None:
        """That frame after the plausibility checks."""
        return self._cabinet.logic.reading

    @property
    def estimate(self) -> Estimate:
        """The latest state of charge and runtime."""
        monitor, state = self._cabinet.logic.monitor, self._cabinet.state
        latest = monitor.latest if monitor else None
        return latest.estimate if latest else Estimate(state.soc_pct, state.runtime_s)

    @property
    def stale_after_s(self) -> float:
        """After how long a silence its data is stale."""
        return self._cabinet.stale_after_s

    @property
    def refused_frames(self) -> int:
        return self._cabinet.refused_frames

    @property
    def late_frames(self) -> int:
        return self._cabinet.late_frames

    @property
    def has_health_report(self) -> bool:
        """False for a switched bank, which has no health report and no discharge records."""
        return self._cabinet.logic.monitor is not None

    @property
    def is_in_outage(self) -> bool:
        """It is online, and its battery discharges in an outage. Work that can wait should wait."""
        on_battery = self.status is Status.ONLINE and self.state.power is Power.BATTERY
        return on_battery and self.is_recording_discharge

    @property
    def is_recording_discharge(self) -> bool:
        monitor = self._cabinet.logic.monitor
        return monitor is not None and monitor.recorder.is_open

    def snapshot(self) -> State:
        """The state at this moment. This costs more than `state`."""
        return self._cabinet.snapshot(now())

    def health_report(self) -> HealthReport | None:
        monitor = self._cabinet.logic.monitor
        return monitor.health.report() if monitor else None

    def discharge_in_progress(self) -> Discharge | None:
        monitor = self._cabinet.logic.monitor
        return monitor.recorder.current() if monitor else None


class ResultView(Protocol):
    """What one frame, tick or command produced."""

    @property
    def now(self) -> Now:
        """When it was processed."""

    @property
    def frame(self) -> Frame | None:
        """The cabinet's latest live frame."""

    @property
    def live(self) -> bool:
        """Whether this is the result of that frame, and not of a tick or a command."""

    @property
    def late(self) -> bool:
        """Whether it comes from frames that were missed and sent later. `now` is their time."""

    @property
    def publications(self) -> Sequence[Publication]:
        """The messages that were published, as pairs of topic leaf and message."""

    @property
    def discharge(self) -> Discharge | None:
        """The record of a discharge that has just ended."""

    @property
    def health(self) -> HealthReport | None:
        """With `discharge`: the battery's health when it ended."""

    @property
    def save(self) -> bool:
        """Whether the controller is saving the cabinet's state because of this result."""
