"""Move a bank's relays one at a time, in an order that is safe to stop after any move."""

from collections.abc import Callable, Mapping

from jarwatch_edge.hardware.drivers.base import ChipError
from jarwatch_edge.hardware.fault_messages import summarise
from jarwatch_edge.hardware.relays import Pins
from jarwatch_edge.hardware.routing import is_stuck
from jarwatch_schemas.bank_relays import Bank, Pattern, Relay, names
from jarwatch_schemas.messages import BankOutputs
from jarwatch_schemas.site.hardware.wiring import Wiring

_SETTLE_S = 0.03
"""Power relays take up to 20 ms to operate or release, bounce included."""


class RelaySequencer:
    """Owns the last known position of each relay, and which relays cannot be driven.

    It reads the relays back before every move, because a failed write may have moved its relay.
    """

    def __init__(
        self, bank: Bank, wiring: Wiring, ports: Mapping[str, Pins], wait: Callable[[float], None]
    ) -> None:
        self._bank = bank
        self._chips = wiring.chips
        self._ports = ports
        self._wait = wait
        self._closing_level = wiring.relays_active == "high"
        self._places: dict[Relay, tuple[str, str]] = {}
        self._relays: dict[str, dict[str, Relay]] = {}
        for name, written in wiring.bank_relays.items():
            port, _, pin = written.partition(".")
            self._places[bank.relays[name]] = port, pin
            self._relays.setdefault(port, {})[pin] = bank.relays[name]
        self._closed = set[Relay]()
        self._stuck = set[Relay]()
        self._failures: dict[str, OSError] = {}

    def outputs(self) -> BankOutputs:
        """Read the relays' positions. No relay moves."""
        self._read_all()
        return BankOutputs(closed=names(self._closed), stuck=names(self._stuck))

    def drive(self, target: Pattern, *, shed: bool) -> None:
        """Go as far towards `target` as is safe. Raises `OSError` if a relay cannot be driven."""
        tried: dict[Relay, int] = {}
        while True:
            self._read_all()
            # A relay that has not moved after two tries counts as stuck until the next call.
            stuck = self._stuck.union(relay for relay, tries in tried.items() if tries > 1)
            closed = frozenset(self._closed)
            relay = self._bank.next_move(closed, target, frozenset(stuck), shed=shed)
            if relay is None:
                break
            tried[relay] = tried.get(relay, 0) + 1
            self._move(relay, close=relay not in closed)
        if self._failures:
            raise OSError(summarise(self._failures, self._chips))
        if unmoved := target ^ self._closed:
            raise OSError(f"{', '.join(names(unmoved))} cannot be switched")

    def _move(self, relay: Relay, *, close: bool) -> None:
        port, pin = self._places[relay]
        try:
            self._ports[port].write({pin: close == self._closing_level})
        except OSError as error:
            self._failures[port] = error
        self._wait(_SETTLE_S)

    def _read_all(self) -> None:
        self._failures, self._stuck = {}, set(self._places)
        for port, relays in self._relays.items():
            try:
                self._read_back(port, relays)
            except OSError as error:
                self._failures[port] = error
                if is_stuck(error):
                    return

    def _read_back(self, name: str, relays: Mapping[str, Relay]) -> None:
        port = self._ports[name]
        levels = dict.fromkeys(relays, not self._closing_level) | port.held(relays)
        self._closed -= set(relays.values())
        self._closed |= {relays[pin] for pin in levels if levels[pin] == self._closing_level}
        # Writing the present levels moves no relay. It makes each pin an output, and tests it.
        try:
            port.write(levels)
            self._stuck -= set(relays.values())
        except ChipError as error:
            self._failures[name] = error
            for pin, level in levels.items():
                try:
                    port.write({pin: level})
                except ChipError:
                    continue
                self._stuck.remove(relays[pin])
