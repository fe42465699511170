"""What the gateway knows about one cabinet at one moment."""

from enum import StrEnum
from typing import NamedTuple

from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Frame, Severity, State, Status


class DataStatus(StrEnum):
    """Whether a cabinet's data is current, and if not, where it stops."""

    ONLINE = "online"
    STALE = "stale"
    OFFLINE = "offline"
    NO_CONTROLLER = "no_controller"
    NO_BROKER = "no_broker"


class Snapshot(NamedTuple):
    time_s: float
    """Seconds since the gateway started."""
    status: DataStatus = DataStatus.NO_BROKER
    state: State = State(status=Status.OFFLINE)
    """The last one heard, however old. Unless `is_live`, only its alarms may be shown."""
    frame: Frame | None = None
    """The latest frame, if it is current."""
    reading: Reading | None = None
    """That frame after the sensor checks."""

    @property
    def is_live(self) -> bool:
        return self.status is DataStatus.ONLINE

    @property
    def hottest_c(self) -> float | None:
        return self.reading.measured_c if self.reading else None

    @property
    def severity(self) -> Severity | None:
        """That of the most severe alarm. Missing data counts as an alarm."""
        found = [alarm.severity for alarm in self.state.alarms]
        if not self.is_live:
            found.append(Severity.WARNING if self.status is DataStatus.STALE else Severity.CRITICAL)
        return max(found, key=lambda severity: severity.rank, default=None)
