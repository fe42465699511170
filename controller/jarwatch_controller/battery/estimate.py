"""The gauge's results. What it cannot know is None."""

from typing import NamedTuple


class Estimate(NamedTuple):
    soc_pct: float | None = None
    """The cabinet's state of charge, which is that of its weakest jar."""
    runtime_s: float | None = None
    """Time to the cutoff: at the present load on battery, at the last known load on mains."""
    runtime_low_s: float | None = None
    """A cautious bound on `runtime_s`."""
    full: bool = False
    """The battery has been seen to finish a charge, and has given nothing since."""
    load_w: float | None = None
    """The load that the runtime assumes."""
    guessed_pct: float | None = None
    """A cautious guess at the charge, in the first seconds of an outage while it is unknown."""


class JarCapacity(NamedTuple):
    string: str
    jar: int
    capacity_pct: float
    """The jar's capacity over its rating, corrected for rate and temperature."""


class JarEstimate(NamedTuple):
    string: str
    jar: int
    soc_pct: float | None
    runtime_s: float | None
    capacity_pct: float | None
    """As in `JarCapacity`; None until a discharge has shown it."""
