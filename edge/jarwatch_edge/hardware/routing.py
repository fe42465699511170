"""Address a chip wherever it is wired: on the main bus, or behind a channel of a bus switch."""

import errno
from collections.abc import Callable, Mapping
from typing import TypeVar

from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers.tca9548a import Tca9548a
from jarwatch_schemas.site.hardware.chips import ChipRole
from jarwatch_schemas.site.hardware.wiring import Chip

Route = tuple[str, int]
"""A bus switch's name, and one of its channels."""
T = TypeVar("T")


def is_stuck(error: OSError) -> bool:
    """Whether the whole bus is stuck, so that each further transfer takes a second to fail."""
    return error.errno == errno.ETIMEDOUT


def answers(bus: Bus, address: int) -> bool:
    """Whether a chip is there. Reading one byte changes nothing in any chip that we drive."""
    try:
        bus.read(address, 1)
    except OSError as error:
        if error.errno not in (errno.EREMOTEIO, errno.ENXIO, errno.EIO):
            raise
        return False
    return True


class Router:
    """Owns the bus switches.

    It connects at most one channel, so that two chips with the same address never both answer.
    """

    def __init__(self, bus: Bus, chips: Mapping[str, Chip]) -> None:
        self.bus = bus
        self._chips = chips
        self._muxes = {
            name: Tca9548a(bus, chip.address)
            for name, chip in chips.items()
            if chip.part.role is ChipRole.MUX
        }
        self._route: Route | None = None
        # An earlier process may have left any channel connected.
        self._maybe_on = set(self._muxes)
        self._blocked_addresses: dict[int, str] = {}

    def reach(self, chip: Chip) -> Bus:
        """A bus on which `chip` answers at its address."""
        return self.bus if (route := chip.route) is None else _Branch(self, route)

    def select(self, route: Route, address: int) -> None:
        if route != self._route:
            mux, channel = route
            if self._maybe_on - {mux}:
                self.release()
            else:
                self._blocked_addresses = {}
            self._route = None
            self._maybe_on.add(mux)
            self._muxes[mux].connect(channel)
            self._route = route
        if address in self._blocked_addresses:
            raise OSError(
                f"{self._blocked_addresses[address]} will not disconnect a chip of this address"
            )

    def forget(self) -> None:
        """Select the channel again next time, because a reset disconnects a switch silently."""
        self._route = None

    def release(self) -> None:
        """Disconnect every channel."""
        self._route = None
        for name in sorted(self._maybe_on):
            try:
                self._muxes[name].connect(None)
                self._maybe_on.remove(name)
            except OSError as error:
                if is_stuck(error):
                    raise
        self._blocked_addresses = self._still_answering() if self._maybe_on else {}

    def _still_answering(self) -> dict[int, str]:
        """A switch that does not obey may be dead, which is harmless, or stuck on a channel."""
        behind = {
            chip.address: chip.route[0]
            for chip in self._chips.values()
            if chip.route and chip.route[0] in self._maybe_on
        }
        return {address: mux for address, mux in behind.items() if answers(self.bus, address)}


class _Branch:
    """The bus as it looks from one channel of a switch."""

    def __init__(self, router: Router, route: Route) -> None:
        self._router = router
        self._route = route
        self._bus = router.bus

    def write(self, address: int, data: bytes) -> None:
        self._routed(address, lambda: self._bus.write(address, data))

    def read(self, address: int, length: int) -> bytes:
        return self._routed(address, lambda: self._bus.read(address, length))

    def write_read(self, address: int, data: bytes, length: int) -> bytes:
        return self._routed(address, lambda: self._bus.write_read(address, data, length))

    def wait(self, seconds: float) -> None:
        self._bus.wait(seconds)

    def now_s(self) -> float:
        return self._bus.now_s()

    def close(self) -> None:
        """A branch does not own the bus, so it does not close it."""

    def _routed(self, address: int, transfer: Callable[[], T]) -> T:
        self._router.select(self._route, address)
        try:
            return transfer()
        except OSError as error:
            self._router.forget()
            if is_stuck(error):
                raise
        self._router.select(self._route, address)
        return transfer()
