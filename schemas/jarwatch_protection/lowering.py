"""Tell a discharge of our own making, in a test, from an outage."""

import math

CHARGER_RETURNS_S = 10.0
"""How long a charger may take to pick the load up again after it was lowered."""


class Lowering:
    def __init__(self) -> None:
        self._until_s = -math.inf

    def note(self, time_s: float) -> None:
        """The charger is held down, or the test load is on, at this battery time."""
        self._until_s = time_s + CHARGER_RETURNS_S

    def explains(self, time_s: float, mains: bool | None) -> bool:
        """Whether a discharge may be ours, and so is no reason to warn anyone."""
        return mains is not False and time_s <= self._until_s

    def excuses(self, time_s: float, mains: bool | None) -> bool:
        """Whether a discharge is surely ours, so that even the cutoff waits for the charger."""
        return bool(mains) and time_s <= self._until_s
