"""TCA9548A: an eight-channel bus switch (TI SCPS207). It isolates nothing."""

from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers.base import ChipError


class Tca9548a:
    def __init__(self, bus: Bus, address: int) -> None:
        self._bus = bus
        self._address = address

    def connect(self, channel: int | None) -> None:
        """Connect one channel, or none."""
        wanted = bytes((0 if channel is None else 1 << channel,))
        # The switch acts on STOP, so the read-back needs a transfer of its own.
        self._bus.write(self._address, wanted)
        if self._bus.read(self._address, 1) != wanted:
            raise ChipError(f"the bus switch at {self._address:#04x} does not switch")
