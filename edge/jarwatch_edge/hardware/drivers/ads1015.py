"""ADS1015: like the ADS1115, but faster, with 12 bits at the top of the word (TI SBAS473)."""

from typing import ClassVar

from jarwatch_edge.hardware.drivers.ads1115 import Ads1115


class Ads1015(Ads1115):
    PERIODS_S: ClassVar = tuple(1 / rate for rate in (128, 250, 490, 920, 1600, 2400, 3300))
    CAPTURE_RATE: ClassVar = 4
    """The fastest that a 100 kHz bus can read twice a sample."""
    TOP_CODE: ClassVar = 0x7FF0
