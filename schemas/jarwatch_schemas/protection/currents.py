"""Tell a load that has gone from a current sensor that has died and reads its offset."""

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.protection.reading import StringReading

_REBOUNDING_C = 0.1
_REBOUND_V_PER_CELL = 0.01
"""The least by which a cell rises when such a load goes."""
_AT_ONCE_S = 10.0


def still_loaded_v(
    previous: StringReading | None, lowest_v: float | None, profile: Profile, dt_s: float
) -> float | None:
    """For a string whose current shows no load: its lowest jar, until that has rebounded."""
    if previous is None or lowest_v is None or dt_s > _AT_ONCE_S:
        return None
    before_v = previous.still_loaded_v
    if (previous.current_a or 0.0) <= -_REBOUNDING_C * profile.capacity_ah:
        before_v = previous.lowest_v
    if before_v is None or lowest_v > before_v + _REBOUND_V_PER_CELL * profile.cells:
        return None
    return min(before_v, lowest_v)
