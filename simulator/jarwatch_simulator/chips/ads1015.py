"""ADS1015: an ADS1115 with 12 bits and faster rates."""

from typing import ClassVar

from jarwatch_simulator.chips.ads1115 import Ads1115


class Ads1015(Ads1115):
    RATES_HZ: ClassVar = (128, 250, 490, 920, 1600, 2400, 3300, 3300)
    NOISE_STEPS: ClassVar = (0.1,) * 8
    BITS: ClassVar = 12
