"""What a discharge's report needs besides its record. It is stored when the discharge ends."""

from typing import NamedTuple

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport
from jarwatch_schemas.alarms import AlarmRule
from jarwatch_schemas.messages import Message
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.health import HealthSettings
from jarwatch_schemas.site.model import CabinetSpec


class Conditions(Message):
    """The battery, its limits and its health at the end of a discharge. It holds no secret."""

    battery: str
    description: str
    strings: dict[str, int]
    profile: Profile
    health_settings: HealthSettings
    limits: dict[str, AlarmRule]
    """The rules that have a threshold."""
    health: HealthReport

    @classmethod
    def of(cls, spec: CabinetSpec, health: HealthReport) -> "Conditions":
        settings = spec.settings
        return cls(
            battery=settings.battery,
            description=settings.description,
            strings=settings.strings,
            profile=spec.profile,
            health_settings=settings.health,
            limits={code: rule for code, rule in spec.alarms.items() if rule.raise_at is not None},
            health=health,
        )


class DischargeReport(NamedTuple):
    """Nothing in it changes when a jar is replaced or the site file is edited."""

    discharge: Discharge
    conditions: Conditions | None
    """None for a record of release 1, and for one that was made from stored readings alone."""

    @property
    def health(self) -> HealthReport | None:
        return self.conditions.health if self.conditions else None

    def spec(self, today: CabinetSpec) -> CabinetSpec:
        """The cabinet as it was then, as far as a report shows it."""
        if (then := self.conditions) is None:
            return today
        settings = today.settings.model_copy(
            update={
                "battery": then.battery,
                "description": then.description,
                "strings": then.strings,
                "health": then.health_settings,
            }
        )
        alarms = today.alarms | then.limits
        return today.model_copy(
            update={"settings": settings, "profile": then.profile, "alarms": alarms}
        )
