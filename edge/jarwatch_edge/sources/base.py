"""What a source of readings must offer. A source only measures: it moves no relay.

A *point* is one value at one place, such as the voltage of jar 3 of string a. A point that no
source lists is not fitted: it is null in every frame, and the edge reports no fault for it. A
listed point whose sensor has failed is null too, and its source reports a fault. A string voltage
that a device only adds up from its jars is no measurement, and a source does not list it.
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple, Protocol

from jarwatch_schemas.messages import Outputs


class PointKind(StrEnum):
    """What a frame can hold. The first four are flags: 1 for yes and 0 for no."""

    MAINS = "mains"
    LOW_BATTERY = "low_battery"
    TESTING = "testing"
    BATTERY_BAD = "battery_bad"
    CHARGE_PCT = "charge_pct"
    LOAD_PCT = "load_pct"
    LOAD_W = "load_w"
    AMBIENT_C = "ambient_c"
    CURRENT_A = "current_a"
    VOLTAGE_V = "voltage_v"
    JAR_V = "jar_v"
    JAR_C = "jar_c"
    JAR_MOHM = "jar_mohm"
    LINK_MOHM = "link_mohm"
    RIPPLE_V = "ripple_rms_v"
    RIPPLE_A = "ripple_rms_a"
    RIPPLE_HZ = "ripple_hz"


class Point(NamedTuple):
    """A value of the cabinet, of one string, or of one jar."""

    kind: PointKind
    string: str | None = None
    jar: int | None = None

    def __str__(self) -> str:
        jar = f" of jar {self.jar}" if self.jar else ""
        string = f" of string {self.string}" if self.string else ""
        return f"{self.kind}{jar}{string}"


class Capability(NamedTuple):
    """How well a source measures one point."""

    step: float
    """The smallest change that it can show, in the point's unit."""
    max_age_s: float = 0.0
    """An older sample becomes null. With 0, a sample is valid only in the frame that read it."""
    estimated: bool = False
    """It is calculated from other readings."""
    lag_s: float = 0.0
    """The device measures only this often, so a sample may be this much older than its age."""


class Sample(NamedTuple):
    value: float
    age_s: float = 0.0
    """How long before the start of this read it was measured. 0 if it was measured during it."""


class Readout(NamedTuple):
    """The result of one read of one source."""

    samples: Mapping[Point, Sample]
    """A point that could not be measured is left out."""
    fault: str | None = None
    """What has failed, for the source's alarm."""
    outputs: Outputs | None = None
    """The measured positions of a switched bank's relays."""


class Source(Protocol):
    """One device or bus that gives readings. Its methods may block, and even never return."""

    name: str
    """For the start of a message, such as "The I²C bus"."""
    fault_code: str
    """The alarm that its faults raise."""
    points: Mapping[Point, Capability]
    """Every point that is fitted. A read may replace the whole mapping, but never change it."""
    thread: str
    """The name of the thread that calls its methods. Only devices on one bus may share a name."""
    timeout_s: float
    """If a read takes longer, the source has hung: all its points are null until it returns."""
    paces_frames: bool
    """True if each frame waits for a new read, which must then take well under a second.

    Otherwise no frame waits, and each one uses the last read that has finished.
    """

    def read(self) -> Readout:
        """Read every point once. A failed sensor gives a fault, never an exception."""

    def idle(self, budget_s: float) -> None:
        """Use up to this much time between two frames for slow work. Only if `paces_frames`."""

    def close(self) -> None:
        """Release the device."""
