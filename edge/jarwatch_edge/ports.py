"""What the agent needs from a cabinet's hardware, real or emulated."""

from typing import NamedTuple, Protocol

from jarwatch_runtime.mqtt.link import Link
from jarwatch_schemas.bank_relays import Pattern
from jarwatch_schemas.messages import Frame, Outputs, Stage, StringFrame


class Scan(NamedTuple):
    """One pass over the sensors. Whatever could not be read is None."""

    strings: list[StringFrame]
    ambient_c: float | None
    mains: bool | None
    faults: dict[str, str]
    """Alarm code to message."""
    outputs: Outputs | None = None
    """How a switched bank's relays were found."""


class Relays(NamedTuple):
    """The switched outputs. False is the safe value of each: the load runs, undisturbed."""

    shutdown: bool = False
    """The signal that tells hosts to stop."""
    disconnect: bool = False
    """The contactor between the battery and its load is open. The charger stays connected."""
    test_load: bool = False
    bank: Pattern | None = None
    """The relays of a switched bank to close. None moves none."""


class ChargerDemand(NamedTuple):
    """A setpoint that has passed the gate."""

    stage: Stage
    voltage_v: float
    current_a: float


class Board(Protocol):
    """The sensors and relays of one cabinet. Every call may block, and all come from one thread."""

    def scan(self) -> Scan:
        """Read every sensor once. A failed chip gives nulls and a fault, never an exception."""

    def drive(self, relays: Relays) -> None:
        """Make the outputs match, setting up a chip that was reset. Raises `OSError`."""

    def held(self) -> Relays | None:
        """The outputs as an earlier process left them, if the hardware remembers. Moves nothing."""

    def idle(self, budget_s: float) -> None:
        """Use up to this much time between two scans for slow work, such as a ripple capture."""

    def close(self) -> None:
        """Release the hardware. Moves nothing."""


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
