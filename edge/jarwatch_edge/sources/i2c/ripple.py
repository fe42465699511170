"""Ripple, captured a channel at a time in the pauses between scans."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers.ads1115 import Ads1115
from jarwatch_edge.sources.base import Capability, Point, PointKind, Sample
from jarwatch_edge.sources.i2c.waveform import Waveform, analyse
from jarwatch_schemas.site.hardware.channels import Channel, Kind

_POINT_KINDS = {Kind.RIPPLE_VOLTAGE: PointKind.RIPPLE_V, Kind.RIPPLE_CURRENT: PointKind.RIPPLE_A}
_RMS_DIGITS, _HZ_DIGITS = 4, 1
_MAX_RMS = 1e5
"""The largest value that a frame accepts."""
_LONGEST_S = 0.2
_SHORTEST_S = 0.08
"""Eight periods of the slowest ripple."""
_OVERHEAD_S = 0.04
"""Setting the chip up before and after, and the arithmetic on a small Pi."""


@dataclass
class _Latest:
    channel: Channel
    tried_s: float = -math.inf
    due_s: float = -math.inf
    waveform: Waveform | None = None
    error: OSError | None = None


class RippleMeter:
    """Owns the last capture of each ripple channel, and when the next one is due."""

    def __init__(
        self, channels: Sequence[Channel], chips: Mapping[str, Ads1115], bus: Bus, every_s: float
    ) -> None:
        self._chips = chips
        self._bus = bus
        self._every_s = every_s
        self._latest = [_Latest(channel) for channel in channels]
        max_age_s = 2 * (every_s + len(channels))
        self.points: dict[Point, Capability] = {}
        for channel in channels:
            rms, frequency = _points(channel)
            self.points[rms] = Capability(10.0**-_RMS_DIGITS, max_age_s)
            self.points[frequency] = Capability(10.0**-_HZ_DIGITS, max_age_s)

    def capture(self, budget_s: float, failed: Mapping[str, OSError]) -> None:
        """Capture the channel that has waited longest, if it is due and there is time."""
        now_s = self._bus.now_s()
        duration_s = min(_LONGEST_S, budget_s - _OVERHEAD_S)
        latest = min(self._latest, key=lambda latest: latest.due_s)
        if duration_s < _SHORTEST_S or now_s < latest.due_s:
            return
        channel = latest.channel
        latest.tried_s, latest.due_s = now_s, now_s + self._every_s
        latest.waveform = latest.error = None
        if channel.chip in failed:
            return
        try:
            capture = self._chips[channel.chip].capture(channel.input, channel.range_v, duration_s)
        except OSError as error:
            # Again at once, so that one glitch is not reported for long enough to be an alarm.
            latest.error, latest.due_s = error, now_s
            return
        floor_v = -channel.limit_v / 2 if "-" in channel.input else 0.0
        within = floor_v < min(capture.volts) and max(capture.volts) < floor_v + channel.limit_v
        if within and not capture.clipped:
            latest.waveform = analyse(capture)

    @property
    def failures(self) -> dict[str, OSError]:
        return {one.channel.chip: one.error for one in self._latest if one.error}

    def samples(self) -> dict[Point, Sample]:
        """The last capture of each channel, with its age."""
        samples = {}
        # The current heats the battery. So it comes last, and its frequency replaces the voltage's.
        for latest in sorted(self._latest, key=lambda one: one.channel.kind is Kind.RIPPLE_CURRENT):
            if latest.waveform is None:
                continue
            channel, (input_rms_v, frequency_hz) = latest.channel, latest.waveform
            rms_point, frequency_point = _points(channel)
            age_s = self._bus.now_s() - latest.tried_s
            if (rms := input_rms_v * channel.scale * channel.calibration.gain) < _MAX_RMS:
                samples[rms_point] = Sample(round(rms, _RMS_DIGITS), age_s)
            if frequency_hz:
                samples[frequency_point] = Sample(round(frequency_hz, _HZ_DIGITS), age_s)
        return samples


def _points(channel: Channel) -> tuple[Point, Point]:
    """The points of a channel's RMS value and of its frequency."""
    string = channel.string
    return Point(_POINT_KINDS[channel.kind], string), Point(PointKind.RIPPLE_HZ, string)
