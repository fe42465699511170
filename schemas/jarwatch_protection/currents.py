"""Tell a load that has gone from a current sensor that has died and reads its offset."""

from jarwatch_protection.reading import Sag, StringReading
from jarwatch_schemas.profile import Profile

REBOUND_SHOWS_S = 1.0
"""The voltage may have been sampled a little before the current."""
REBOUND_V_PER_CELL = 0.01
"""The least by which a cell rises when a real load goes."""

_REBOUNDING_C = 0.1
_AT_ONCE_S = 10.0


def lasting_sag(
    previous: StringReading | None, lowest_v: float | None, profile: Profile, dt_s: float
) -> Sag | None:
    """For a string whose current shows no load: the sag of the last one, until it rebounds."""
    if previous is None or lowest_v is None or dt_s > _AT_ONCE_S:
        return None
    sag = previous.sag and previous.sag._replace(for_s=previous.sag.for_s + dt_s)
    if previous.lowest_v and (previous.current_a or 0.0) <= -_REBOUNDING_C * profile.capacity_ah:
        sag = Sag(previous.lowest_v, 0.0)
    if sag is None or lowest_v > sag.lowest_v + REBOUND_V_PER_CELL * profile.cells:
        return None
    return sag._replace(lowest_v=min(sag.lowest_v, lowest_v))
