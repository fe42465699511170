"""Which readings are kept: all during a discharge, test or new alarm, else one per interval."""

import math

from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Frame

KEEP_ALL_S = 60.0
"""How long every reading is kept after a discharge, a test or the raising of an alarm."""


def is_under_load(reading: Reading) -> bool:
    return bool(reading.on_battery) or reading.discharging


class Downsampler:
    """Decides, for one stream of readings in order, which ones to keep."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._triggered = False
        self._triggered_s = -math.inf
        self._kept_in: float | None = None

    def keep_all(self) -> None:
        """Keep every reading for a while, from the next on."""
        self._triggered = True

    def keeps(self, frame: Frame, reading: Reading) -> bool:
        if not self._interval_s:
            return True
        if self._triggered or is_under_load(reading) or (frame.outputs and frame.outputs.test_load):
            self._triggered, self._triggered_s = False, reading.time_s
        # Use fixed intervals. Timing from the last kept reading would let jitter lengthen them.
        interval = reading.time_s // self._interval_s
        if interval == self._kept_in and not 0 <= reading.time_s - self._triggered_s <= KEEP_ALL_S:
            return False
        self._kept_in = interval
        return True
