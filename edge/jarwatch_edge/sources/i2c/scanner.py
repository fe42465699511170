"""One pass over the converters, with all of them converting at once.

A slow conversion averages the charger's ripple away: an eighth of a second passes under 3% of
100 Hz. The chips convert at the same time, so four conversions on each still fit in one second.

But the taps of a group are then read up to half a second apart, and a jar is the difference of two
taps. If the load changes between them, the voltage change of all lower jars appears on one jar. So
the first tap is read again at the end. If it has changed, the battery is read again with short
conversions.
"""

from collections.abc import Mapping, Sequence
from itertools import zip_longest

from jarwatch_edge.hardware.drivers.base import Converter
from jarwatch_edge.hardware.routing import is_stuck
from jarwatch_schemas.site.hardware.channels import Channel, Kind

_WINDOW_S = 1 / 8
_FAST_WINDOW_S = 1 / 32
_MOVED_V_PER_CELL = 0.005
"""More than the ripple that a conversion lets through, even at four times the usual limit."""
_ELECTRICAL = (Kind.TAP, Kind.VOLTAGE, Kind.CURRENT)

Round = list[Channel]
"""Conversions that run together, so at most one on each chip."""
RawValues = dict[str, float | None]
"""By channel: volts at the input, or a thermometer's °C. None if out of range, absent if unread."""


class Scanner:
    """Owns the order in which the channels are converted."""

    def __init__(
        self, channels: Sequence[Channel], converters: Mapping[str, Converter], cells: int
    ) -> None:
        """Chips are served in the order of `converters`."""
        self._converters = converters
        self._moved_v = _MOVED_V_PER_CELL * cells
        self._electrical = [channel for channel in channels if channel.kind in _ELECTRICAL]
        self._rounds = self._plan(channels)
        self._fast_rounds = self._plan(self._electrical)
        first = self._rounds[0] if len(self._rounds) > 1 else []
        taps = {tap.string: tap for tap in reversed(first) if tap.kind is Kind.TAP}
        self._rechecked_taps = list(taps.values())

    def scan(self, failures: dict[str, OSError]) -> RawValues:
        """Read every channel. A chip that fails is entered in `failures` and skipped."""
        raw: RawValues = {}
        again: RawValues = {}
        steps = [(round_, raw) for round_ in self._rounds] + [(self._rechecked_taps, again)]
        self._run(steps, _WINDOW_S, failures)
        if any(self._moved(tap, raw, again) for tap in self._rechecked_taps):
            for channel in self._electrical:
                raw.pop(channel.name, None)
            self._run([(round_, raw) for round_ in self._fast_rounds], _FAST_WINDOW_S, failures)
        return raw

    def _plan(self, channels: Sequence[Channel]) -> list[Round]:
        queues: dict[str, list[Channel | None]] = {chip: [] for chip in self._converters}
        for channel in sorted(channels, key=lambda channel: channel.kind not in _ELECTRICAL):
            queues[channel.chip].append(channel)
        depth = max(map(len, queues.values()), default=0)
        tapped = {channel.chip for channel in channels if channel.kind is Kind.TAP}
        for chip, queue in queues.items():
            if chip not in tapped:
                # The middle of the scan is the nearest in time to all of the jars.
                queue[:0] = [None] * ((depth - len(queue)) // 2)
        return [list(filter(None, round_)) for round_ in zip_longest(*queues.values())]

    def _moved(self, tap: Channel, before: RawValues, after: RawValues) -> bool:
        before_v, after_v = before.get(tap.name), after.get(tap.name)
        if before_v is None or after_v is None:
            return False
        return abs(after_v - before_v) * tap.scale > self._moved_v

    def _run(
        self, steps: list[tuple[Round, RawValues]], window_s: float, failures: dict[str, OSError]
    ) -> None:
        """Visit each chip once a round, to take its last result and start its next conversion."""
        running: dict[str, tuple[str, RawValues]] = {}
        for round_, raw in [*steps, ([], {})]:
            due = {channel.chip: channel for channel in round_}
            for chip, converter in self._converters.items():
                try:
                    if chip in running:
                        name, results = running.pop(chip)
                        results[name] = converter.finish()
                    if chip not in failures and (channel := due.get(chip)):
                        converter.start(channel.input, channel.range_v, window_s)
                        running[chip] = channel.name, raw
                except OSError as error:
                    failures[chip] = error
                    if is_stuck(error):
                        return
