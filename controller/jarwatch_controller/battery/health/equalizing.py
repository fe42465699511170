"""When an equalizing charge is due."""

from dataclasses import dataclass, replace

from jarwatch_controller.battery.health.float_voltage import DAY_S
from jarwatch_schemas.site.model import CabinetSpec

_ENOUGH = 0.5
"""A charge that ran for this part of its time counts as done."""
_RETRY_S = DAY_S
"""One that was cut short, by a person or an alarm, is not asked for again at once."""


@dataclass(frozen=True, slots=True)
class EqualizeMemory:
    since_s: float = 0.0
    """Since the last complete one, or since the battery was first seen."""
    ever: bool = False
    ran_s: float = 0.0
    wait_s: float = 0.0


def equalize_step(
    spec: CabinetSpec, before: EqualizeMemory, dt_s: float, *, running: bool
) -> EqualizeMemory:
    if not running:
        return EqualizeMemory(before.since_s + dt_s, before.ever, 0, max(before.wait_s - dt_s, 0))
    ran_s = before.ran_s + dt_s
    if ran_s >= _ENOUGH * spec.profile.equalize_s:
        return EqualizeMemory(0.0, True, ran_s, _RETRY_S)
    return EqualizeMemory(before.since_s + dt_s, before.ever, ran_s, _RETRY_S)


def equalize_begun(before: EqualizeMemory) -> EqualizeMemory:
    """Record the start at once, because the charge may be stopped before the next step."""
    return replace(before, wait_s=_RETRY_S)


def equalize_is_due(spec: CabinetSpec, state: EqualizeMemory, *, advised: bool) -> bool:
    settings, days = spec.settings.health, state.since_s / DAY_S
    scheduled = settings.equalize_every_days is not None and days >= settings.equalize_every_days
    allowed = settings.equalize_when_advised and (
        not state.ever or days >= settings.equalize_min_days
    )
    return not state.wait_s and (scheduled or (advised and allowed))
