"""What the agent needs from its relays, charger and spool. For sensors, see `sources.base`."""

from typing import NamedTuple, Protocol

from jarwatch_runtime.mqtt.link import Link
from jarwatch_schemas.bank_relays import Pattern
from jarwatch_schemas.messages import Frame, Outputs, Stage, StringFrame, UpsReport


class Scan(NamedTuple):
    """The readings for one frame. A value that could not be read is None."""

    strings: list[StringFrame]
    ambient_c: float | None
    mains: bool | None
    faults: dict[str, str]
    """Alarm code to message."""
    outputs: Outputs | None = None
    """The measured positions of a switched bank's relays."""
    ups: UpsReport | None = None


class Relays(NamedTuple):
    """The switched outputs. False is the safe value of each: the load keeps its power."""

    shutdown: bool = False
    """Signals the servers to shut down."""
    disconnect: bool = False
    """The contactor between the battery and its load is open. The charger stays connected."""
    test_load: bool = False
    bank: Pattern | None = None
    """The relays of a switched bank to close. With None, no relay of the bank moves."""


class ChargerDemand(NamedTuple):
    """A setpoint that has passed the gate."""

    stage: Stage
    voltage_v: float
    current_a: float


class RelayPort(Protocol):
    """The relays of one cabinet. Every method may block."""

    thread: str
    """The name of the thread that calls its methods. Only devices on one bus may share a name."""

    def drive(self, relays: Relays) -> None:
        """Set the outputs, and first set up any chip that was reset. Raises `OSError`."""

    def held(self) -> Relays | None:
        """The outputs as an earlier process left them, or None if unknown. No relay moves."""

    def close(self) -> None:
        """Release the hardware. No relay moves."""


class ChargerPort(Protocol):
    """A charger that takes setpoints. No call blocks, however slow or dead the charger is."""

    def demand(self, demand: ChargerDemand) -> None:
        """Say what the charger should do from now on. Called after every scan and setpoint."""

    @property
    def fault(self) -> str | None:
        """Why the charger cannot be set, or None."""

    async def run(self) -> None:
        """Keep the charger at the latest demand, until cancelled."""

    async def flush(self) -> None:
        """Return once the latest demand has been delivered, or has failed. Needs `run` running."""


class Archive(Protocol):
    """Keeps frames until the controller has stored them. No call blocks."""

    def keep(self, frame: Frame, payload: bytes) -> None:
        """Take a frame that has just been published, or would have been."""

    def confirm(self, payload: bytes) -> None:
        """Take a message from the `stored` topic."""

    @property
    def faults(self) -> dict[str, str]:
        """Alarm code to message."""

    async def run(self, link: Link) -> None:
        """Write, and send again what is unconfirmed, until cancelled."""
