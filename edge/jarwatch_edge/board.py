"""The sensors and the relays of one cabinet, which an agent is given as separate devices."""

from collections.abc import Sequence

from jarwatch_edge.ports import RelayPort, Relays
from jarwatch_edge.sources.base import Source


class Board:
    """Holds the sources that feed a cabinet's frames, and its relays."""

    def __init__(self, sources: Sequence[Source], relays: RelayPort) -> None:
        self.sources = sources
        self.relays = relays

    def close(self) -> None:
        """Release every device, from the caller's thread. No relay moves."""
        self.relays.close()
        for source in self.sources:
            source.close()


class NoRelays:
    """Implements `RelayPort` for a cabinet that has no wiring."""

    thread = "relays"

    def drive(self, relays: Relays) -> None:
        """There is nothing to move. The frame reports the gate's decision."""

    def held(self) -> None:
        """Only the latch file remembers a shutdown."""

    def close(self) -> None:
        """There is nothing to release."""
