"""Ripple, captured a channel at a time in the pauses between scans."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers.ads1115 import Ads1115
from jarwatch_edge.sources.i2c.waveform import Waveform, analyse
from jarwatch_schemas.messages import Ripple
from jarwatch_schemas.site.hardware.channels import Channel, Kind

_ABSURD = 1e5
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
    def __init__(
        self, channels: Sequence[Channel], chips: Mapping[str, Ads1115], bus: Bus, every_s: float
    ) -> None:
        self._chips = chips
        self._bus = bus
        self._every_s = every_s
        self._max_age_s = 2 * (every_s + len(channels))
        self._latest = {(channel.string, channel.kind): _Latest(channel) for channel in channels}

    def capture(self, budget_s: float, failed: Mapping[str, OSError]) -> None:
        """Capture the channel that has waited longest, if it is due and there is time."""
        now_s = self._bus.now_s()
        duration_s = min(_LONGEST_S, budget_s - _OVERHEAD_S)
        latest = min(self._latest.values(), key=lambda latest: latest.due_s)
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
        return {one.channel.chip: one.error for one in self._latest.values() if one.error}

    def ripple(self, string: str) -> Ripple | None:
        rms_v, voltage_hz = self._fresh(string, Kind.RIPPLE_VOLTAGE)
        rms_a, current_hz = self._fresh(string, Kind.RIPPLE_CURRENT)
        if rms_v is None and rms_a is None:
            return None
        # The current does the heating, so its frequency comes first.
        return Ripple(
            voltage_rms_v=rms_v, current_rms_a=rms_a, frequency_hz=current_hz or voltage_hz
        )

    def _fresh(self, string: str, kind: Kind) -> tuple[float | None, float | None]:
        latest = self._latest.get((string, kind))
        if not (latest and latest.waveform) or self._bus.now_s() - latest.tried_s > self._max_age_s:
            return None, None
        channel, (rms_v, frequency_hz) = latest.channel, latest.waveform
        rms = rms_v * channel.scale * channel.calibration.gain
        return round(rms, 4) if rms < _ABSURD else None, frequency_hz and round(frequency_hz, 1)
