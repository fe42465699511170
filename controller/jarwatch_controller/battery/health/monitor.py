"""A cabinet's health."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from jarwatch_controller.battery.estimate import Estimate, JarEstimate
from jarwatch_controller.battery.health.life import Life, LifeMemory
from jarwatch_controller.battery.health.report import HealthReport, JarHealth, Verdict
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.protection.reading import Finding, Reading
from jarwatch_schemas.site.model import CabinetSpec


@dataclass(frozen=True, slots=True)
class HealthMemory:
    version: int = 1
    life: dict[str, LifeMemory] = field(default_factory=dict)


class Health:
    equalize_due = False

    def __init__(self, spec: CabinetSpec, memory: HealthMemory | None = None) -> None:
        kept = (memory or HealthMemory()).life
        self._spec = spec
        self._life = {
            name: Life(spec, jars, kept.get(name, LifeMemory()))
            for name, jars in spec.settings.strings.items()
        }

    def update(
        self,
        reading: Reading,
        estimate: Estimate,
        jars: Callable[[], Sequence[JarEstimate]],
        stage: Stage | None,
    ) -> Sequence[Finding]:
        for string in reading.strings:
            self._life[string.id].age(string, reading.dt_s, 0.0)
        return ()

    def report(self) -> HealthReport:
        jars = [
            JarHealth(
                string=name,
                jar=jar,
                verdict=Verdict.UNKNOWN,
                reasons=[],
                wear=used_pct / 100,
                resistance_mohm=None,
                resistance_rise_pct=None,
                resistance_against=None,
                float_offset_v_per_cell=None,
                capacity_pct=None,
                life_used_pct=used_pct,
            )
            for name, life in self._life.items()
            for jar, used_pct in enumerate(life.used_pct(), 1)
        ]
        return HealthReport(
            cabinet=self._spec.name,
            verdict=Verdict.UNKNOWN,
            ranked=[],
            advice=[],
            equalize_due=False,
            jars=jars,
            strings=[],
        )

    def replace_jar(self, string: str, jar: int) -> None:
        self._life[string].replace_jar(jar - 1)

    def memory(self) -> HealthMemory:
        return HealthMemory(life={name: life.memory() for name, life in self._life.items()})
