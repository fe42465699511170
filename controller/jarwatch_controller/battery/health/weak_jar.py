"""The evidence that `weak_jar` needs.

The gauge calls a jar weak when its forecast ends much sooner than its peers'. On the flat part of
a discharge, a few millivolts move a forecast a long way. So the alarm also needs the jar's voltage
to be under its peers' by more than noise, rounding and an unfound sensor fault can explain.
"""

import math
from statistics import fmean, median

from jarwatch_controller.battery.health.channel_noise import ChannelNoise
from jarwatch_protection.reading import StringReading
from jarwatch_protection.scans import peer_level_v

_READINGS = 5
"""The median of this many is judged, so that two spikes change nothing."""
_SIGMAS = 3.0


def lags_its_peers(string: StringReading, jar: int, channels: ChannelNoise, cells: int) -> bool:
    lags_v = [
        peers_v - own_v
        for jar_v in list(channels.recent)[-_READINGS:]
        if (own_v := jar_v[jar - 1]) is not None
        and (peers_v := peer_level_v(jar_v, jar - 1)) is not None
    ]
    noise = channels.estimate(string)
    if len(lags_v) < _READINGS or not noise.known:
        return False
    # One jar's noise is known only roughly, so it is taken to be no less than the string's.
    typical_v = fmean(noise.jar_v)
    noise_v = math.hypot(max(noise.jar_v[jar - 1], typical_v), typical_v)
    return median(lags_v) > _SIGMAS * noise_v + cells * string.unseen_v_per_cell
