"""The JSON messages between edge, controller and building systems.

Positive current charges, names carry units, jars count from 1 at the negative end, and a missing
reading is null. Readers ignore the fields that they do not know.
"""

from datetime import datetime
from enum import StrEnum
from functools import partial
from operator import eq
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    WrapValidator,
)
from pydantic_core.core_schema import ValidatorFunctionWrapHandler

MAX_STRINGS = 16
MAX_JARS = 300
MAX_FRAME_BYTES = 128 * 1024
MAX_FRAME_PARTS = 2000
"""Fields, objects and lists together. Refusing a frame that is full of them takes 0.1 s."""
ONLINE = b"online"
OFFLINE = b"offline"

Id = Annotated[str, Field(min_length=1, max_length=64, coerce_numbers_to_str=True)]
Seq = Annotated[int, Field(ge=0, lt=2**63)]
Text = Annotated[str, Field(max_length=500)]
Level = Annotated[float, Field(ge=0, le=1e5, allow_inf_nan=False)]


if TYPE_CHECKING:
    Readings = list[float | None]
else:
    # One for each jar. A null in place of the whole list is taken as an empty one.
    Readings = Annotated[
        Annotated[list[float | None], Field(max_length=MAX_JARS, fail_fast=True)] | None,
        AfterValidator(lambda readings: readings or []),
    ]


def _or_null(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        return None


def _sent_unless(default: Any) -> Any:
    """A field that is left out of the JSON while it has its default, to keep frames small."""
    is_default = partial(eq, default)
    if isinstance(default, list | dict):
        # Without a factory, Pydantic makes a deep copy for each message, which is slow.
        shown: dict[str, JsonValue] = {"default": default}
        return Field(default_factory=default.copy, exclude_if=is_default, json_schema_extra=shown)
    return Field(default, exclude_if=is_default)


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self)


class Stage(StrEnum):
    TRICKLE = "trickle"
    BULK = "bulk"
    OVERCHARGE = "overcharge"
    FLOAT = "float"
    EQUALIZE = "equalize"
    OFF = "off"


class Action(StrEnum):
    SHUTDOWN = "shutdown"
    DISCONNECT = "disconnect"
    CANCEL = "cancel"
    RESTORE = "restore"


class Status(StrEnum):
    ONLINE = "online"
    STALE = "stale"
    OFFLINE = "offline"


class Power(StrEnum):
    MAINS = "mains"
    BATTERY = "battery"


class Supply(StrEnum):
    """Whether the load has power, its servers are shutting down, or it is disconnected."""

    ON = "on"
    SHUTTING_DOWN = "shutting_down"
    DISCONNECTED = "disconnected"


class Severity(StrEnum):
    INFO = "info"
    WARNING = "warning"
    CRITICAL = "critical"

    @property
    def rank(self) -> int:
        return ("info", "warning", "critical").index(self)


class Cause(Message):
    """Why the servers were signalled to shut down, or the load was disconnected."""

    by: Literal["controller", "edge", "command"]
    reason: Text
    string: Id | None = None
    jar: int | None = None


class Ripple(Message):
    """The AC part of a string's voltage and current."""

    voltage_rms_v: Level | None = None
    current_rms_a: Level | None = None
    frequency_hz: Level | None = None


class Quality(Message):
    """How one quantity is measured. The defaults describe a fine sensor that each frame reads."""

    fitted: bool = _sent_unless(True)
    """False if there is no sensor for it. Its null is then no fault."""
    estimated: bool = _sent_unless(False)
    """It is calculated from other readings, so it measures no capacity and no resistance."""
    step: Level = _sent_unless(0.0)
    """The smallest change that the sensor can show, in the quantity's unit."""
    age_s: Level = _sent_unless(0.0)
    """How long before this frame it was measured. For the jars, that of the oldest reading."""
    lag_s: Level = _sent_unless(0.0)
    """The device measures only this often, so a reading may be this much older than its age."""


class StringQuality(Message):
    """How a string is measured, where a sensor is slow, coarse or not fitted."""

    jar_v: Quality = _sent_unless(Quality())
    voltage_v: Quality = _sent_unless(Quality())
    current_a: Quality = _sent_unless(Quality())


class UpsReport(Message):
    """What the UPS says about itself."""

    low_battery: bool | None = None
    """Its own low-battery flag. On battery, it always signals the servers to shut down."""
    testing: bool | None = None
    """It is running its own battery test."""
    battery_bad: bool | None = None
    """It asks for a new battery, or its last test failed."""
    charge_pct: Level | None = None
    """Its own estimate. Where no current is measured, a test waits for this to be nearly full."""
    load_pct: Level | None = None
    load_w: Annotated[float, Field(ge=0, le=1e8, allow_inf_nan=False)] | None = None
    """The power at its output."""


class StringFrame(Message):
    """One string's readings. Each is checked separately, so a wrong value or NaN does not make
    the whole frame invalid."""

    id: Id
    current_a: float | None = None
    voltage_v: float | None = None
    """Measured separately. It is not the sum of the jars."""
    jar_v: Readings = []
    jar_c: Readings = []
    jar_mohm: Readings = _sent_unless([])
    """Each jar's resistance, as a per-jar monitor last measured it by its own method."""
    link_mohm: Readings = _sent_unless([])
    """The resistance of the link from each jar to the next one, from the same monitor."""
    ripple: Ripple | None = None
    quality: StringQuality = _sent_unless(StringQuality())


BankRole = Literal["load", "charging", "spare", "isolated"]
RelayNames = Annotated[list[Id], Field(max_length=128)]
"""A bank's relays, named by battery and contact: `5.load0`, `4.load6`, `1.charge`."""


class BankFault(StrEnum):
    HOT = "hot"
    HIGH = "high"
    LOW = "low"


class ChargeEnd(StrEnum):
    FULL = "full"
    TIMEOUT = "timeout"
    OVER_VOLTAGE = "over_voltage"


class BankVerdict(Message):
    """The edge's assessment of one battery of a switched bank."""

    faults: list[BankFault] = Field(default=[], max_length=len(BankFault))
    """Why it is isolated."""
    drained: bool = False
    """It reached its cutoff, and has not been recharged."""
    blind: bool = False
    """One of its readings has been missing for a while."""
    charge_ended: ChargeEnd | None = None
    """It is not charged again until it has carried the load, or for a day."""

    @property
    def trouble(self) -> str | None:
        """Why it may not be put on the load."""
        return " and ".join(self.faults) or ("drained" if self.drained else None)

    @property
    def healthy(self) -> bool:
        return self.trouble is None

    @property
    def sound(self) -> bool:
        """The name of `healthy` in release 1."""
        return self.healthy

    @property
    def chargeable(self) -> bool:
        return not (self.faults or self.blind or self.charge_ended)


class BankOutputs(Message):
    closed: RelayNames = []
    """As read back during this scan."""
    stuck: RelayNames = []
    """The relays that cannot be read or driven. `closed` shows their last known state."""
    wanted: RelayNames = []
    """The relays that the edge has accepted to close."""
    batteries: dict[int, BankVerdict] = Field(default={}, max_length=MAX_STRINGS)


class SensorFaults(Message):
    """What the edge has proved about one string's sensors. It keeps this across a restart."""

    jar: int | None = Field(None, ge=1)
    """The jar whose voltage channel is faulty."""
    string: bool = False
    """The string's own voltage channel is faulty."""
    wire_shifts_v_per_cell: dict[
        Annotated[int, Field(ge=1)], Annotated[float, Field(ge=-1e6, le=1e6)]
    ] = Field(default={}, max_length=MAX_JARS)
    """For each loose sense wire, by the jar below it: how much too high that jar reads."""
    current_reversed: bool = False
    """The current sensor is fitted the wrong way round."""
    open: bool = False
    """The string passes no current."""
    gain: float = Field(1.0, ge=0.5, le=2)
    """The usual ratio of the string's channel to the sum of its jars."""
    link_v_per_cell_per_c: float = Field(0.0, ge=-10, le=10)
    """The voltage lost in the links between jars at a current of 1 C, divided by a jar's cells."""


class Outputs(Message):
    """The state of the edge's outputs. It confirms orders, and shows what the edge did by
    itself."""

    supply: Supply = Supply.ON
    cause: Cause | None = None
    order_id: Id | None = None
    """The last shutdown order that the edge carried out."""
    stage: Stage | None = None
    voltage_v: Level | None = None
    current_a: Level | None = None
    test_load: bool = False
    bank: BankOutputs | None = None
    sensor_faults: dict[Id, SensorFaults] | None = Field(None, max_length=MAX_STRINGS)
    """By string. The controller takes these over, so that both sides trust the same channels."""


class Frame(Message):
    """One scan of a cabinet."""

    boot_id: Id
    """New each time the publisher starts."""
    seq: Seq
    """Counts the frames since the publisher started."""
    uptime_s: float = Field(ge=0, le=1e10, allow_inf_nan=False)
    """Seconds since the publisher started. Every delay, timeout and amp-hour is counted on it."""
    time: Annotated[datetime | None, WrapValidator(_or_null)] = None
    """Used only to label history. A time that cannot be read is ignored."""
    mains: bool | None = None
    """Whether mains is present. If it is left out, the current shows the power source."""
    ambient_c: float | None = None
    strings: list[StringFrame] = Field(max_length=MAX_STRINGS, fail_fast=True)
    ups: Annotated[UpsReport | None, WrapValidator(_or_null)] = _sent_unless(None)
    outputs: Outputs | None = None
    faults: dict[Id, Text] = Field(default={}, max_length=16)
    """The edge's own faults, as alarm code and message."""
    settings_id: Id | None = None
    """A fingerprint of the settings that the edge runs on."""


class Answers(Message):
    """The frame that an order answers. The edge refuses an old frame or another boot."""

    boot_id: Id
    seq: Seq


class Setpoint(Message):
    """What the charger should do. Unless it is renewed within `lease_s`, the edge returns to
    float."""

    answers: Answers
    stage: Stage
    voltage_v: Level
    """The voltage limit for the cabinet."""
    current_a: Level
    """The limit of the current into the battery, all strings together."""
    lease_s: float = Field(gt=0, allow_inf_nan=False)
    test_load: bool = False
    """Switch the test load on, where one is fitted."""


class ShutdownOrder(Message):
    """An order about the load. It is repeated with the same `id` until the edge confirms it."""

    id: Id
    answers: Answers
    action: Action
    reason: Text
    string: Id | None = None
    jar: int | None = None
    commanded: bool = False
    """A command asked for this, so the load stays off when mains returns."""


class SwitchOrder(Message):
    """The relays of a bank that should be closed. The edge switches in a safe order, or refuses."""

    answers: Answers
    closed: RelayNames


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
    shutdown_stages: dict[str, StageStatus] = _sent_unless({})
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
    guessed_soc_pct: float | None = _sent_unless(None)
    """A cautious guess, in the first seconds of an outage while `soc_pct` is unknown."""
    runtime_s: float | None = None
    runtime_low_s: float | None = None
    """A low estimate of the runtime. The shutdown order is timed by it."""
    cutoff_v_per_cell: float | None = None
    lowest_jar_v: float | None = None
    lowest_string: str | None = None
    lowest_jar: int | None = None
    resistance_mohm: dict[str, list[float | None]] = _sent_unless({})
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
