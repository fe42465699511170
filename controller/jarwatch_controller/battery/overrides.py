"""What operators have asked of a cabinet, and for how much longer."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True, slots=True)
class Overrides:
    """All but the mode run out."""

    mode: Literal["automatic", "manual"] = "automatic"
    limit_a: float = 0.0
    limit_for_s: float = 0.0
    inhibit_for_s: float = 0.0
    maintenance_for_s: float = 0.0
    waited_s: float = 0.0
    """The silence since the last reading that has been counted already."""

    def aged(self, dt_s: float) -> "Overrides":
        """At a reading, whose `dt_s` spans any silence before it."""
        if not (self.limit_for_s or self.inhibit_for_s or self.maintenance_for_s or self.waited_s):
            return self
        return self._less(max(dt_s - self.waited_s, 0.0), waited_s=0.0)

    def waited(self, dt_s: float) -> "Overrides":
        """In a silence, through which they run out too."""
        return self._less(dt_s, waited_s=self.waited_s + dt_s)

    def _less(self, dt_s: float, *, waited_s: float) -> "Overrides":
        return replace(
            self,
            waited_s=waited_s,
            limit_for_s=max(self.limit_for_s - dt_s, 0.0),
            inhibit_for_s=max(self.inhibit_for_s - dt_s, 0.0),
            maintenance_for_s=max(self.maintenance_for_s - dt_s, 0.0),
        )
