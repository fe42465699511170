"""What a charger's driver offers. Drivers move values and decide nothing."""

from typing import NamedTuple, Protocol


class RefusedError(OSError):
    """The unit answered, and refused the request."""


class Setting(NamedTuple):
    voltage_v: float
    current_a: float


class ChargerStatus(NamedTuple):
    held: Setting
    """What the unit says that it is set to; infinite where its registers disagree."""
    measured: Setting
    output_on: bool = True
    configured: bool = True
    """Whether the settings that remote control needs are in place."""
    mains_failed: bool = False
    trouble: str | None = None
    """A fault that the unit reports of itself."""
    warning: str | None = None
    """A problem that it reports of the charge alone. Its output can still carry the load."""


class ChargerUnit(Protocol):
    """Every call may block, and raises `OSError` when it fails. None can switch the output off."""

    name: str
    """Where the unit is, for messages."""
    resolution: Setting

    def read(self) -> ChargerStatus: ...

    def set_voltage(self, voltage_v: float) -> None: ...

    def set_current(self, current_a: float) -> None: ...

    def configure(self) -> None:
        """Put the settings that remote control needs in place."""

    def switch_on(self) -> None: ...

    def close(self) -> None:
        """Drop the connection; the next call makes a new one."""
