"""When an equalizing charge is due."""

from dataclasses import dataclass

from jarwatch_controller.battery.health.float_voltage import DAY_S
from jarwatch_schemas.site.model import CabinetSpec

_ENOUGH = 0.5
"""A charge that ran for this part of its time counts as done."""
_RETRY_S = DAY_S
"""One that was cut short, by a person or an alarm, is not asked for again at once."""


@dataclass(slots=True)
class EqualizeTimer:
    """Owns the times that decide when a cabinet is equalized. It is saved."""

    since_s: float = 0.0
    """Since the last complete charge, or since the battery was first seen."""
    ever: bool = False
    ran_s: float = 0.0
    wait_s: float = 0.0

    def note_running(self) -> None:
        """Record the start at once, because the charge may be stopped before the next `advance`."""
        self.wait_s = _RETRY_S

    def advance(self, spec: CabinetSpec, dt_s: float, *, running: bool) -> bool:
        """Let `dt_s` pass. True while a charge runs that counts as done."""
        self.since_s += dt_s
        if not running:
            self.ran_s, self.wait_s = 0.0, max(self.wait_s - dt_s, 0.0)
            return False
        self.ran_s, self.wait_s = self.ran_s + dt_s, _RETRY_S
        if done := self.ran_s >= _ENOUGH * spec.profile.equalize_s:
            self.since_s, self.ever = 0.0, True
        return done

    def is_due(self, spec: CabinetSpec, *, advised: bool) -> bool:
        settings, days = spec.settings.health, self.since_s / DAY_S
        every_days = settings.equalize_every_days
        scheduled = every_days is not None and days >= every_days
        allowed = settings.equalize_when_advised and (
            not self.ever or days >= settings.equalize_min_days
        )
        return not self.wait_s and (scheduled or (advised and allowed))
