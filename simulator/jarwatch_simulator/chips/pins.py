"""Digital pins and what is wired to them, and the Pi's own header."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping


class Port(ABC):
    def __init__(self) -> None:
        self.contacts: dict[str, Callable[[], bool]] = {}
        """The level that the outside puts on a pin."""
        self.coils: dict[str, Callable[[bool | None], None]] = {}
        """Called with a pin's level after every change, and None while nothing drives it."""

    @abstractmethod
    def driven(self, pin: str) -> bool | None:
        """The level of an output; None for an input."""

    def _update_coils(self) -> None:
        for pin, coil in self.coils.items():
            coil(self.driven(pin))


class EmulatedHeader(Port):
    """Replaces gpiod. As on a Raspberry Pi kernel, an output outlives its process."""

    def __init__(self) -> None:
        super().__init__()
        self._outputs: dict[str, bool] = {}

    def driven(self, pin: str) -> bool | None:
        return self._outputs.get(pin)

    def read(self, pin: str) -> bool:
        return self.contacts[pin]() if pin in self.contacts else True

    def write(self, levels: Mapping[str, bool]) -> None:
        self._outputs |= levels
        self._update_coils()

    def held(self, pins: Collection[str]) -> dict[str, bool]:
        return {pin: self._outputs[pin] for pin in pins if pin in self._outputs}

    def close(self) -> None:
        """Releases the lines, which keep their levels."""
