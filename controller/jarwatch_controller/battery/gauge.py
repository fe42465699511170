"""Charge and runtime of one cabinet, from its readings."""

from dataclasses import dataclass, field

from jarwatch_controller.battery.estimate import Estimate, JarEstimate
from jarwatch_schemas.protection.reading import Finding, Reading
from jarwatch_schemas.site.model import CabinetSpec


@dataclass
class GaugeMemory:
    version: int = 1
    drawn_ah: dict[str, float] = field(default_factory=dict)
    load_w: float | None = None


class Gauge:
    def __init__(self, spec: CabinetSpec, memory: GaugeMemory | None = None) -> None:
        memory = memory or GaugeMemory()
        self._spec = spec
        self._drawn_ah = {k: v for k, v in memory.drawn_ah.items() if k in spec.settings.strings}
        self._load_w = memory.load_w or spec.settings.load_w
        self._estimate = Estimate()

    def update(self, reading: Reading) -> Estimate:
        profile = self._spec.profile
        for string in reading.strings:
            if string.total_v is None or string.current_a is None:
                continue
            cell_v = string.total_v / self._spec.series_cells
            if cell_v > 2.2 and string.current_a < 0.01 * profile.capacity_ah:
                self._drawn_ah[string.id] = 0.0
            elif string.id in self._drawn_ah:
                drawn_ah = self._drawn_ah[string.id] - string.current_a * reading.dt_s / 3600
                self._drawn_ah[string.id] = max(drawn_ah, 0.0)
        if reading.discharging and reading.current_a and reading.voltage_v:
            self._load_w = -reading.current_a * reading.voltage_v
        if not self._drawn_ah:
            return self._estimate
        left = max(1 - max(self._drawn_ah.values()) / profile.capacity_ah, 0.0)
        runtime_s = None
        if self._load_w:
            rate_c = self._load_w / (2.0 * self._spec.series_cells) / self._spec.capacity_ah
            runtime_s = left * 72_000 * (0.05 / abs(rate_c)) ** 1.15
        low_s = None if runtime_s is None else 0.8 * runtime_s
        self._estimate = Estimate(100 * left, runtime_s, low_s, left == 1, self._load_w)
        return self._estimate

    def jars(self) -> list[JarEstimate]:
        return [
            JarEstimate(name, jar, self._estimate.soc_pct, self._estimate.runtime_s, None)
            for name, jars in self._spec.settings.strings.items()
            for jar in range(1, jars + 1)
        ]

    def strings(self) -> dict[str, Estimate]:
        return dict.fromkeys(self._spec.settings.strings, self._estimate)

    def findings(self) -> list[Finding]:
        return []

    def replace_jar(self, string: str, jar: int) -> None:
        self._drawn_ah.pop(string, None)

    def memory(self) -> GaugeMemory:
        return GaugeMemory(drawn_ah=dict(self._drawn_ah), load_w=self._load_w)
