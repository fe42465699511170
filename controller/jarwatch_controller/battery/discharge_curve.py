"""The voltage of a cell during a discharge, as a function of the part that is left.

The acid thins in proportion to the charge drawn, so the open-circuit voltage falls in a straight
line. Near the end, the acid and the plates' free surface both approach zero. By Nernst's and
Tafel's laws, the voltage then follows the logarithm of what remains. That steep fall is the *knee*.
A load lowers the whole curve by its *polarisation*.
"""

import math
from typing import NamedTuple

from jarwatch_schemas.profile import Profile

KNEE_V = 0.037
"""The fall each time that the charge left shrinks by a factor e. Measured AGM: 0.035 to 0.042."""
TANGENT_AT = 0.7
"""The straight line touches the curve at this part left, well before the knee."""
NEARLY_EMPTY = 0.01
"""A curve is read down to this part left. At zero its logarithm has no value."""

EXTRA_POLARISATION = {"agm": 0.0, "gel": 0.0, "flooded": 1.0}
"""As a part of `polarisation_v`. Flooded plates are thick, and stand far apart."""

_OHMIC_V_PER_C = 0.028
_TAFEL_V = 0.012
_EXCHANGE_C = 0.05
"""The three terms of `polarisation_v`: a resistance, the Tafel slope and the exchange rate."""
_TOP_OF_BEND = math.log(TANGENT_AT) - 1


def polarisation_v(rate_c: float) -> float:
    """How far a load lowers a typical cell's voltage, by Ohm's law and Butler-Volmer."""
    return _OHMIC_V_PER_C * rate_c + _TAFEL_V * math.asinh(rate_c / _EXCHANGE_C)


class End(NamedTuple):
    """Where a discharge stops, in volts per cell."""

    cell_v: float
    """The cutoff, with the typical polarisation added back."""
    polarisation_v: float

    @classmethod
    def at(cls, rate_c: float, cutoff_v: float) -> "End":
        drop_v = polarisation_v(rate_c)
        return cls(cutoff_v + drop_v, drop_v)


class Curve(NamedTuple):
    """Volts per cell before polarisation: `floor_v + span_v × left + knee_v × ln(left)`."""

    floor_v: float
    span_v: float
    knee_v: float

    @classmethod
    def from_tangent(cls, full_v: float, empty_v: float, knee_v: float) -> "Curve":
        """The curve that touches the line between these two voltages."""
        return cls(empty_v - knee_v * _TOP_OF_BEND, full_v - empty_v - knee_v / TANGENT_AT, knee_v)

    def voltage_v(self, left: float) -> float:
        return self.floor_v + self.span_v * left + self.knee_v * math.log(left)

    def left_at(self, voltage_v: float) -> float:
        """The inverse, from 0 to 1. Newton's method on the logarithm converges from above."""
        log_left = 0.0
        for _ in range(20):
            line_v = self.span_v * math.exp(log_left)
            above_v = self.floor_v + line_v + self.knee_v * log_left - voltage_v
            if above_v < 1e-5:
                break
            log_left -= above_v / (line_v + self.knee_v)
        return math.exp(log_left)


def typical_curve(profile: Profile) -> Curve:
    return Curve.from_tangent(
        profile.rested_full_v_per_cell, profile.rested_empty_v_per_cell, KNEE_V
    )


def usable_part(profile: Profile, rate_c: float, end_v_per_cell: float) -> float:
    """How much of a typical curve lies above the end voltage at this rate."""
    return 1 - typical_curve(profile).left_at(end_v_per_cell + polarisation_v(rate_c))
