"""Drive the pins of the shutdown, disconnect and test-load relays, and of the heartbeat."""

from collections.abc import Collection, Mapping
from typing import Protocol

from jarwatch_edge.hardware.fault_messages import summarise
from jarwatch_edge.ports import Relays
from jarwatch_schemas.site.hardware.wiring import Wiring


class Pins(Protocol):
    """A port expander, or the Pi's header. True is a high level. Every call may raise `OSError`."""

    def read(self, pin: str) -> bool: ...

    def write(self, levels: Mapping[str, bool]) -> None:
        """Make these pins outputs at these levels, with no glitch on the way."""

    def held(self, pins: Collection[str]) -> dict[str, bool]:
        """The levels of those among `pins` that are outputs already. Moves nothing."""


class RelayPins:
    """Owns the pin and the active level of each relay, and the heartbeat's present level."""

    def __init__(self, wiring: Wiring, ports: Mapping[str, Pins]) -> None:
        self._wiring = wiring
        self._ports = ports
        self._beat = False
        # For each port: pin, relay, and the level that energises it.
        self._outputs: dict[str, list[tuple[str, str, bool]]] = {}
        for relay, switch in wiring.outputs.items():
            port, _, pin = switch.pin.partition(".")
            self._outputs.setdefault(port, []).append((pin, relay, switch.active == "high"))

    def drive(self, relays: Relays) -> None:
        """If one port fails, the others are still set, but the heartbeat stops."""
        failures: dict[str, OSError] = {}
        for port, outputs in self._outputs.items():
            levels = {pin: getattr(relays, relay) == active for pin, relay, active in outputs}
            self._write(port, levels, failures)
        if self._wiring.heartbeat and not failures:
            port, _, pin = self._wiring.heartbeat.partition(".")
            self._beat = not self._beat
            self._write(port, {pin: self._beat}, failures)
        if failures:
            raise OSError(summarise(failures, self._wiring.chips))

    def _write(self, port: str, levels: dict[str, bool], failures: dict[str, OSError]) -> None:
        try:
            self._ports[port].write(levels)
        except OSError as error:
            failures[port] = error

    def held(self) -> Relays | None:
        """A relay whose pin is not an output is off. If no pin is an output, the result is None."""
        energised: dict[str, bool] = {}
        for port, outputs in self._outputs.items():
            try:
                levels = self._ports[port].held([pin for pin, _, _ in outputs])
            except OSError:
                return None
            energised |= {name: levels[pin] == on for pin, name, on in outputs if pin in levels}
        return Relays(**energised, bank=None) if energised else None
