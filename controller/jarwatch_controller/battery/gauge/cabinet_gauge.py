"""The state of charge and runtime of one cabinet. A result uses no later reading."""

from dataclasses import dataclass, field

from jarwatch_controller.battery.estimate import Estimate, JarCapacity, JarEstimate
from jarwatch_controller.battery.gauge.string_gauge import StringGauge, StringGaugeMemory
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.site.model import CabinetSpec

MEMORY_VERSION = 1

_SURPRISE_PCT = 50.0
"""A cutoff at a state of charge above this shows that the count was wrong."""

_GAP_S, _LONG_GAP_S = 10.0, 1800.0
"""Across a gap the count is a guess, and after a long gap it starts again. Readings that are
always this slow are not a gap."""


@dataclass
class GaugeMemory:
    """The saved state, enough to resume in an outage. What does not fit the site file is lost."""

    version: int = MEMORY_VERSION
    cells: int = 0
    capacity_ah: float = 0.0
    time_s: float | None = None
    load_w: float | None = None
    strings: dict[str, StringGaugeMemory] = field(default_factory=dict)


class Gauge:
    """Owns a gauge for each string, and the last known load. It combines their estimates."""

    def __init__(self, spec: CabinetSpec, memory: GaugeMemory | None = None) -> None:
        profile = spec.profile
        identity = (MEMORY_VERSION, profile.cells, profile.capacity_ah)
        if memory is None or (memory.version, memory.cells, memory.capacity_ah) != identity:
            memory = GaugeMemory()
        self._spec = spec
        self._time_s = memory.time_s
        self._interval_s = 0.0
        self._load_w = memory.load_w
        self._shedding = False
        self._strings: dict[str, StringGauge] = {}
        for name, jars in spec.settings.strings.items():
            kept = memory.strings.get(name)
            if kept is None or not kept.fits(jars):
                kept = StringGaugeMemory(jars)
            self._strings[name] = StringGauge(name, spec, kept)

    def update(self, reading: Reading) -> Estimate:
        dt_s = self._elapsed_s(reading)
        load_w = self._load_w or self._spec.settings.load_w
        closed, total_ah = [], 0.0
        for gauge, string in zip(self._strings.values(), reading.strings, strict=True):
            if string.is_open:
                gauge.note_open()
            else:
                closed.append((gauge, string))
                total_ah += gauge.capacities.mean_ah
        if not closed:
            return Estimate(runtime_s=0.0)
        carrying = []
        for gauge, string in closed:
            share_w = load_w and load_w * (gauge.capacities.mean_ah / total_ah)
            gauge.update(string, reading, dt_s, share_w)
            if gauge.discharging:
                carrying.append(gauge.estimate)
        estimate = _together(carrying or [gauge.estimate for gauge, _ in closed])
        if carrying:
            self._note_load(estimate, reading)
        else:
            self._shedding = False
        return estimate

    def note_cutoff(self) -> None:
        """A jar has reached its cutoff. If much charge was thought left, the count was wrong."""
        if all((gauge.estimate.soc_pct or 0.0) > _SURPRISE_PCT for gauge in self._strings.values()):
            for gauge in self._strings.values():
                gauge.forget_charge()

    def note_shedding(self) -> None:
        """Some servers have stopped, so the next reading does not show the normal load."""
        self._shedding = True

    def full_in_s(self) -> float | None:
        """The least time on float until every string counts as full. None while one charges."""
        waits_s = [gauge.full_in_s() for gauge in self._strings.values()]
        return None if None in waits_s else max(wait_s or 0.0 for wait_s in waits_s)

    def jars(self) -> list[JarEstimate]:
        return [jar for gauge in self._strings.values() for jar in gauge.jars()]

    def capacities(self) -> list[JarCapacity]:
        """Of the jars that have been measured. Far cheaper than `jars`, with its runtimes."""
        return [
            JarCapacity(name, jar, 100 * part)
            for name, gauge in self._strings.items()
            for jar, part in enumerate(gauge.capacities.measured, 1)
            if part is not None
        ]

    def strings(self) -> dict[str, Estimate]:
        return {name: gauge.estimate for name, gauge in self._strings.items()}

    def findings(self) -> list[Finding]:
        return [finding for gauge in self._strings.values() if (finding := gauge.finding())]

    def replace_jar(self, string: str, jar: int) -> None:
        """Forget what was learned of a jar. Raises `ValueError` if there is no such jar."""
        if string not in self._strings:
            raise ValueError(f"there is no string {string}")
        self._strings[string].replace_jar(jar)

    def memory(self) -> GaugeMemory:
        profile = self._spec.profile
        strings = {name: gauge.memory() for name, gauge in self._strings.items()}
        return GaugeMemory(
            MEMORY_VERSION, profile.cells, profile.capacity_ah, self._time_s, self._load_w, strings
        )

    def _elapsed_s(self, reading: Reading) -> float:
        """The time to count over. The first reading after a restart does not know it."""
        dt_s = reading.dt_s
        if not dt_s and self._time_s is not None:
            dt_s = max(reading.time_s - self._time_s, 0.0)
        gap_s = dt_s if dt_s > 3 * self._interval_s else 0.0
        self._time_s, self._interval_s = reading.time_s, dt_s
        if reading.after_gap or gap_s > _LONG_GAP_S:
            for gauge in self._strings.values():
                gauge.forget_charge()
            return 0.0
        if gap_s > _GAP_S:
            for gauge in self._strings.values():
                gauge.note_gap(gap_s)
        return dt_s

    def _note_load(self, estimate: Estimate, reading: Reading) -> None:
        """Remember the normal load: not that of a test, nor that after servers have stopped."""
        if estimate.runtime_low_s is None or reading.mains or reading.current_a is None:
            return
        if not self._shedding:
            self._load_w = estimate.load_w
        self._shedding |= estimate.runtime_low_s <= self._spec.settings.shutdown_lead_s


def _together(strings: list[Estimate]) -> Estimate:
    """Parallel strings share the load, and the first jar to reach its cutoff stops them all."""
    if len(strings) == 1:
        return strings[0]
    soc_pct, runtime_s, low_s, _, load_w, guessed_pct = (
        [value for value in column if value is not None] for column in zip(*strings, strict=True)
    )
    return Estimate(
        soc_pct=min(soc_pct, default=None),
        runtime_s=min(runtime_s, default=None),
        runtime_low_s=min(low_s, default=None),
        full=all(string.full for string in strings),
        load_w=sum(load_w) * len(strings) / len(load_w) if load_w else None,
        guessed_pct=min(guessed_pct, default=None),
    )
