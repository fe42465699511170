"""The values that pass between the agent and its devices, and the interfaces of its outputs.

A *port* here is such an interface, and no network or serial port. For sensors, see `sources.base`.
Programs that use `open_charger` or `Plant.scan` import their types from this module, so its name
must stay.
"""

from typing import NamedTuple, Protocol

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

    def as_frame(self, uptime_s: float = 0.0) -> Frame:
        """The battery's readings alone, for code that checks them without an agent."""
        return Frame(
            boot_id="scan",
            seq=0,
            uptime_s=uptime_s,
            mains=self.mains,
            ambient_c=self.ambient_c,
            strings=self.strings,
        )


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
