"""Whether the battery is the load's source.

The mains input, the current and the voltage are three witnesses, and any one may be wrong.
"""

from enum import Enum, auto
from typing import NamedTuple

from jarwatch_protection.reading import Finding

NO_CURRENT_C = 0.002
"""A battery that carries a load and reads less than this has a dead current sensor."""
CHARGER_V_PER_CELL = 2.20
"""Only a charger holds a cell above this."""
_DRAINED_V_PER_CELL = 1.95
_DRAINING_C = 0.005

_NO_RECTIFIER = Finding("mains_sensor", "Mains is reported, yet the battery discharges")
_NO_OUTAGE = Finding("mains_sensor", "No mains is reported, yet the battery is being charged")


class _Flow(Enum):
    IN = auto()
    OUT = auto()
    SLIGHT = auto()
    """No more than the sensor's offset might be."""
    UNKNOWN = auto()


class Source(NamedTuple):
    on_battery: bool | None
    """None at rest, with no mains input to say."""
    discharging: bool = False
    fault: Finding | None = None


def judge_source(
    mains: bool | None, current_c: float | None, band_c: float, cell_v: float | None
) -> Source:
    """`current_c` is a string's current as a rate, and `band_c` what its offset may be."""
    held_up = cell_v is not None and cell_v > CHARGER_V_PER_CELL
    drained = cell_v is not None and cell_v < _DRAINED_V_PER_CELL
    drawn_c = -(current_c or 0.0)
    match mains, _flow(current_c, band_c), held_up:
        case _, _Flow.OUT, False:
            return Source(True, discharging=True, fault=_NO_RECTIFIER if mains else None)
        case True, _, _:
            return Source(False)
        case False, _Flow.IN | _Flow.SLIGHT, True:
            return Source(False, fault=_NO_OUTAGE)
        case False, _Flow.IN, False:
            # A stuck, offset or reversed sensor must not hide an outage, so the voltage decides.
            return Source(True, fault=_NO_OUTAGE)
        case False, _, _:
            return Source(True, discharging=drawn_c > NO_CURRENT_C and not held_up)
        case (_, _Flow.IN, _) | (_, _, True):
            return Source(False)
        case _ if drained and drawn_c > _DRAINING_C:
            return Source(True, discharging=True)
    return Source(None)


def _flow(current_c: float | None, band_c: float) -> _Flow:
    if current_c is None:
        return _Flow.UNKNOWN
    return _Flow.IN if current_c > band_c else _Flow.OUT if current_c < -band_c else _Flow.SLIGHT
