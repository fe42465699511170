"""What the controller sends to everyone: the state, events, and its own presence."""

from datetime import datetime
from enum import StrEnum
from typing import Literal

from pydantic import (
    JsonValue,
)

from jarwatch_schemas.messages.common import (
    BankRole,
    Cause,
    Id,
    Message,
    Stage,
    Supply,
    sent_unless,
)
from jarwatch_schemas.messages.frames import UpsReport


class Status(StrEnum):
    ONLINE = "online"
    STALE = "stale"
    OFFLINE = "offline"


class Power(StrEnum):
    MAINS = "mains"
    BATTERY = "battery"


class Severity(StrEnum):
    INFO = "info"
    WARNING = "warning"
    CRITICAL = "critical"

    @property
    def rank(self) -> int:
        return ("info", "warning", "critical").index(self)


class Acknowledgement(Message):
    user: str | None = None
    verified: bool = False
    """True if the user had logged in. False if the name was only given in the command."""
    time: datetime
    note: str = ""


class Alarm(Message):
    code: str
    severity: Severity
    message: str
    advice: str
    string: str | None = None
    jar: int | None = None
    since: datetime | None = None
    active: bool = True
    """False once the cause is gone and a latched alarm only waits to be acknowledged."""
    acknowledged: bool = False
    acknowledgement: Acknowledgement | None = None
    """Who acknowledged it first."""


class LastTest(Message):
    """How the latest battery test ended."""

    time: datetime
    result: Literal["passed", "failed", "aborted"]
    message: str


class StagePhase(StrEnum):
    """Whether a stage's servers run, must shut down, wait for the recharge, or are being woken."""

    RUNNING = "running"
    SIGNALLED = "signalled"
    WAITING = "waiting"
    WAKING = "waking"


class StageStatus(Message):
    """One shutdown stage: the servers of a NUT user, which may stop before the others."""

    phase: StagePhase = StagePhase.RUNNING
    reason: str | None = None
    """Why they were signalled to shut down. Null while they run."""
    since: datetime | None = None
    """When they were signalled."""


class State(Message):
    """A summary of one cabinet. What is not known is null."""

    status: Status
    boot_id: str | None = None
    """Null while the edge runs on other settings, which makes the edge protect by itself."""
    seq: int | None = None
    """The frame that this state reflects."""
    time: datetime | None = None
    power: Power | None = None
    supply: Supply = Supply.ON
    cause: Cause | None = None
    """Why the servers were signalled to shut down, while `supply` is not `on`."""
    shutdown_stages: dict[str, StageStatus] = sent_unless({})
    """By NUT user. Left out if the cabinet has none."""
    stage: Stage | None = None
    """The charge stage; `overcharge` is absorption. Null if jarwatch only observes the charger."""
    voltage_v: float | None = None
    current_a: float | None = None
    current_estimated: bool = False
    """`current_a` is calculated from the UPS's load, and not measured."""
    ups: UpsReport | None = None
    """Null unless the edge reads the UPS."""
    temperature_c: float | None = None
    """The hottest jar with a valid probe, or the ambient if there is none."""
    soc_pct: float | None = None
    guessed_soc_pct: float | None = sent_unless(None)
    """A cautious guess, in the first seconds of an outage while `soc_pct` is unknown."""
    runtime_s: float | None = None
    runtime_low_s: float | None = None
    """A low estimate of the runtime. The shutdown order is timed by it."""
    cutoff_v_per_cell: float | None = None
    lowest_jar_v: float | None = None
    lowest_string: str | None = None
    lowest_jar: int | None = None
    resistance_mohm: dict[str, list[float | None]] = sent_unless({})
    """By string, each jar's resistance from steps of the load. Left out until one is measured."""
    mode: Literal["automatic", "manual"] = "automatic"
    testing: bool = False
    ups_test_requested: bool = False
    """The running test is the UPS's own, and jarwatch has asked for it."""
    last_test: LastTest | None = None
    next_test_at: datetime | None = None
    """When the next scheduled test may start. It is in the past while a due test is refused."""
    maintenance: bool = False
    """Notifications are off. Protection continues."""
    alarms: list[Alarm] = []
    bank: dict[int, BankRole] | None = None
    """For a switched bank, what each battery is doing."""
    bank_soc_pct: dict[int, float | None] | None = None
    """For a switched bank, each battery's charge, by which they are ranked."""

    @property
    def held_by_command(self) -> bool:
        """A `shutdown` command holds the load off until a `restore`."""
        return self.cause is not None and self.cause.by == "command"


class EventKind(StrEnum):
    ALARM_RAISED = "alarm_raised"
    ALARM_CLEARED = "alarm_cleared"
    POWER = "power"
    STAGE = "stage"
    ORDER = "order"
    DISCHARGE = "discharge"
    TEST = "test"
    COMMAND = "command"
    BANK = "bank"
    SHUTDOWN_STAGE = "shutdown_stage"


class Event(Message):
    kind: EventKind
    code: str
    """The alarm's code, the new power source or stage, the order's action or the command's name."""
    message: str
    time: datetime
    severity: Severity = Severity.INFO
    seq: int | None = None
    uptime_s: float | None = None
    string: str | None = None
    jar: int | None = None
    detail: dict[str, JsonValue] = {}
    id: str | None = None
    """Unique. A broker may deliver an event twice, and history has it under the same id."""


class Presence(Message):
    """The controller's heartbeat and MQTT will. A retained state is current only while this is
    online."""

    instance: Id
    online: bool
