"""What an edge sends: its frames, and whether it is on the broker."""

from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
    ValidationError,
    WrapValidator,
)
from pydantic_core.core_schema import ValidatorFunctionWrapHandler

from jarwatch_schemas.messages.common import (
    MAX_JARS,
    MAX_STRINGS,
    Cause,
    Id,
    Level,
    Message,
    RelayNames,
    Seq,
    Stage,
    Supply,
    Text,
    sent_unless,
)

MAX_FRAME_BYTES = 128 * 1024
MAX_FRAME_PARTS = 2000
"""Fields, objects and lists together. Refusing a frame that is full of them takes 0.1 s."""
ONLINE = b"online"
OFFLINE = b"offline"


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


class Ripple(Message):
    """The AC part of a string's voltage and current."""

    voltage_rms_v: Level | None = None
    current_rms_a: Level | None = None
    frequency_hz: Level | None = None


class Quality(Message):
    """How one quantity is measured. The defaults describe a fine sensor that each frame reads."""

    fitted: bool = sent_unless(True)
    """False if there is no sensor for it. Its null is then no fault."""
    estimated: bool = sent_unless(False)
    """It is calculated from other readings, so it measures no capacity and no resistance."""
    step: Level = sent_unless(0.0)
    """The smallest change that the sensor can show, in the quantity's unit."""
    age_s: Level = sent_unless(0.0)
    """How long before this frame it was measured. For the jars, that of the oldest reading."""
    lag_s: Level = sent_unless(0.0)
    """The device measures only this often, so a reading may be this much older than its age."""


class StringQuality(Message):
    """How a string is measured, where a sensor is slow, coarse or not fitted."""

    jar_v: Quality = sent_unless(Quality())
    voltage_v: Quality = sent_unless(Quality())
    current_a: Quality = sent_unless(Quality())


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
    jar_mohm: Readings = sent_unless([])
    """Each jar's resistance, as a per-jar monitor last measured it by its own method."""
    link_mohm: Readings = sent_unless([])
    """The resistance of the link from each jar to the next one, from the same monitor."""
    ripple: Ripple | None = None
    quality: StringQuality = sent_unless(StringQuality())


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
    ups: Annotated[UpsReport | None, WrapValidator(_or_null)] = sent_unless(None)
    outputs: Outputs | None = None
    faults: dict[Id, Text] = Field(default={}, max_length=16)
    """The edge's own faults, as alarm code and message."""
    settings_id: Id | None = None
    """A fingerprint of the settings that the edge runs on."""
