"""The commands of building systems, one topic each, and their reply."""

from datetime import date
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, ConfigDict, Field, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from jarwatch_schemas.messages import MAX_JARS, Id, Message, State, Text

MAX_COMMAND_BYTES = 4096
MAX_COMMAND_FIELDS = 32
COMMANDS_PER_S = 5.0
COMMAND_BURST = 30
SITE_COMMANDS_PER_S = 200.0
SITE_COMMAND_BURST = 1000
DAY_S = 86_400.0

Label = Annotated[
    str, Field(max_length=100, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$", coerce_numbers_to_str=True)
]
"""One line of text, such as a serial number."""
BaselineSource = Literal["steps", "monitor", "link"]


class Command(Message):
    model_config = ConfigDict(allow_inf_nan=False)

    id: Id | None = None
    """The same command with the same id does nothing, and gets the first reply again."""
    expires_at: AwareDatetime | None = None
    """Refuse the command if it arrives after this."""
    note: Text = ""
    """Free text, which is stored in the command's event."""
    user: Id | None = None
    """Who sends it. MQTT cannot confirm this, so the event has it with `verified` false."""

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_bool_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        """pydantic would take `"delay_s": true` for one second, and `false` for at once."""
        given = value if isinstance(value, list) else [value]
        is_flag = cls.model_fields[info.field_name or ""].annotation is bool
        if not is_flag and any(isinstance(each, bool) for each in given):
            raise PydanticCustomError("unwanted_bool", "must not be true or false")
        return value


class GetStatus(Command):
    """Reply with the cabinet's state."""

    jars: bool = False
    """Also reply with each jar's readings and health."""


class Acknowledge(Command):
    """Acknowledge alarms. A latched alarm clears once it is acknowledged and its cause is gone."""

    code: Id | None = None
    """The alarm's code. Leave it out to acknowledge every alarm."""
    string: Id | None = None
    jar: int | None = Field(None, ge=1, le=MAX_JARS)


class Shutdown(Command):
    """Signal servers to shut down. After the warning time, the load is off until `restore`."""

    delay_s: float = Field(0.0, ge=0, le=DAY_S)
    """Wait this long before signalling the servers."""
    stay_off: bool = True
    """False power-cycles the load instead, once the servers have stopped and mains is present."""


class CancelShutdown(Command):
    """Cancel a commanded shutdown, if the servers have not been signalled yet."""


class Restore(Command):
    """Reconnect the load, and power-cycle servers that were signalled to shut down. Needs mains."""


class Overcharge(Command):
    """Start a full charge: bulk, absorption (the `overcharge` stage), then float."""


class Equalize(Command):
    """Hold a charged battery at the equalizing voltage."""

    duration_s: float | None = Field(None, gt=0)
    """The profile's `equalize_s` is the default and the limit."""


class Float(Command):
    """End the present charge, and hold the battery at its float voltage."""


class LimitChargeCurrent(Command):
    """Limit the charge current for a while, for example while on a generator."""

    current_a: float = Field(ge=0.001, le=1e5)
    duration_s: float = Field(3600.0, ge=0, le=7 * DAY_S)
    """0 removes the limit."""


class InhibitCharge(Command):
    """Stop charging for a while, for example for demand response."""

    duration_s: float = Field(3600.0, ge=0, le=DAY_S)
    """0 lets charging resume."""


class BatteryTest(Command):
    """Lower the charger voltage so that a full battery supplies the load, and measure each jar."""

    duration_s: float | None = Field(None, ge=5, le=DAY_S)
    """By default the cabinet's `tests.duration_s`."""


class AbortTest(Command):
    """End a battery test."""


class Maintenance(Command):
    """Silence notifications for a while. Protection continues."""

    duration_s: float = Field(3600.0, ge=0, le=DAY_S)
    """0 ends maintenance."""


class SetMode(Command):
    """In manual mode, nothing optional starts by itself. Limits and protection still apply."""

    mode: Literal["manual", "automatic"]
    load: list[int] | None = Field(None, max_length=32)
    """A switched bank in manual mode: the batteries that supply the load."""
    charging: list[int] | None = Field(None, max_length=32)
    """A switched bank in manual mode: the batteries to charge."""


def is_past_day(day: date, today: date) -> bool:
    """Whether a jar can have been fitted on `day`. It is already tomorrow in some time zones."""
    return day.year >= 1970 and (day - today).days <= 1


class ReplaceJar(Command):
    """Record that a jar was replaced. The new jar is measured from the start."""

    string: Id | None = None
    """Not needed if the cabinet has only one string."""
    jar: int = Field(ge=1, le=MAX_JARS)
    model: Label = ""
    """The new jar's model, for the register."""
    serial: Label = ""
    """The new jar's serial number."""
    fitted_on: date | None = None
    """The day on which it was fitted, if that was not today."""


class SetBaseline(Command):
    """Compare jars with these resistances from now on."""

    string: Id | None = None
    """Not needed if the cabinet has only one string."""
    jar: int = Field(1, ge=1, le=MAX_JARS)
    """The jar that the first value is for."""
    baseline_mohm: list[Annotated[float, Field(ge=0.001, le=1e5)] | None] = Field(
        min_length=1, max_length=MAX_JARS
    )
    """One value for each jar in turn. A null leaves that jar as it is."""
    source: BaselineSource = "steps"
    """Whose milliohms these are: jarwatch's own, or a monitor's for the jar or for its link."""
    measured_on: date | None = None
    """The day that the values are from, for the register."""

    @property
    def by_jar(self) -> dict[int, float]:
        return {jar: mohm for jar, mohm in enumerate(self.baseline_mohm, self.jar) if mohm}


COMMANDS: dict[str, type[Command]] = {
    "status": GetStatus,
    "acknowledge": Acknowledge,
    "shutdown": Shutdown,
    "cancel_shutdown": CancelShutdown,
    "restore": Restore,
    "overcharge": Overcharge,
    "equalize": Equalize,
    "float": Float,
    "limit_charge_current": LimitChargeCurrent,
    "inhibit_charge": InhibitCharge,
    "battery_test": BatteryTest,
    "abort_test": AbortTest,
    "maintenance": Maintenance,
    "set_mode": SetMode,
    "replace_jar": ReplaceJar,
    "set_baseline": SetBaseline,
}


class ReplyCode(StrEnum):
    OK = "ok"
    RETAINED = "retained"
    EXPIRED = "expired"
    UNKNOWN_COMMAND = "unknown_command"
    UNKNOWN_CABINET = "unknown_cabinet"
    INVALID = "invalid"
    FORBIDDEN = "forbidden"
    UNSAFE = "unsafe"
    UNSUPPORTED = "unsupported"
    TOO_LARGE = "too_large"
    RATE_LIMITED = "rate_limited"
    SOFTWARE_ERROR = "software_error"


class JarStatus(Message):
    """One jar now. What is not known is null."""

    string: str
    jar: int
    voltage_v: float | None = None
    temperature_c: float | None = None
    verdict: Literal["unknown", "good", "watch", "replace"] = "unknown"
    reasons: list[str] = []
    resistance_mohm: float | None = None
    monitor_mohm: float | None = None
    """Its resistance by a per-jar monitor."""
    resistance_rise_pct: float | None = None
    capacity_pct: float | None = None


class Reply(Message):
    id: str | None = None
    command: str
    ok: bool
    code: ReplyCode
    message: str
    applied: bool | None = None
    """True if the edge has carried the order out, false if not yet, null if it is not needed."""
    state: State | None = None
    """In the reply to `status`."""
    jars: list[JarStatus] | None = Field(None, exclude_if=lambda jars: jars is None)
    """In the reply to a `status` that asked for them."""
