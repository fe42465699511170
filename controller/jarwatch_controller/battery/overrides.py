"""What operators have asked of a cabinet, and for how much longer."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True, slots=True)
class Overrides:
    """The mode stays until it is changed. The others end when their time is over."""

    mode: Literal["automatic", "manual"] = "automatic"
    limit_a: float = 0.0
    limit_for_s: float = 0.0
    inhibit_for_s: float = 0.0
    maintenance_for_s: float = 0.0
    waited_s: float = 0.0
    """The time since the last reading that `waited` has already subtracted."""

    def aged(self, dt_s: float) -> "Overrides":
        """Subtract a reading's `dt_s`, which includes any time without frames before it."""
        if not (self.limit_for_s or self.inhibit_for_s or self.maintenance_for_s or self.waited_s):
            return self
        return self._less(max(dt_s - self.waited_s, 0.0), waited_s=0.0)

    def waited(self, dt_s: float) -> "Overrides":
        """Subtract time in which no frames arrive."""
        return self._less(dt_s, waited_s=self.waited_s + dt_s)

    def _less(self, dt_s: float, *, waited_s: float) -> "Overrides":
        return replace(
            self,
            waited_s=waited_s,
            limit_for_s=max(self.limit_for_s - dt_s, 0.0),
            inhibit_for_s=max(self.inhibit_for_s - dt_s, 0.0),
            maintenance_for_s=max(self.maintenance_for_s - dt_s, 0.0),
        )
