"""Find where each discharge begins and ends, and make its record."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from jarwatch_controller.battery.discharges.curves import CurveBuffer
from jarwatch_controller.battery.discharges.record import Discharge
from jarwatch_controller.battery.discharges.totals import Totals
from jarwatch_controller.battery.estimate import Estimate, JarCapacity
from jarwatch_protection.reading import Reading
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_PAUSE_S = 90.0
"""A load that returns within this time continues the same discharge."""
_MAINS_BACK_S = 10.0
_FLAPPING_S = 45.0
"""A UPS may take its generator and reject it again many times. So after a load this brief, mains
must also stay this long."""
_SILENCE_S = 2 * HOUR_S
"""A longer gap in the data ends a discharge, unless its readings are always that far apart."""
_LEAST_OUTAGE_S = 2.0
_LEAST_DEPTH = 0.002
"""A discharge of less than this part of the capacity is recorded only in an outage or a test."""

# Without a current reading, the voltage shows the load. All in volts per cell.
_REBOUND = 0.08
_STILL_FALLING = 0.005
_FLOATING, _LOADED = 2.20, 2.05


@dataclass(frozen=True, slots=True)
class RecorderMemory:
    version: int = 1
    totals: Totals | None = None
    """Of the discharge in progress."""
    last_id: str = ""
    trough_v: float | None = None
    """The lowest voltage per cell since the current last showed a load; None once on mains."""


class DischargeRecorder:
    """Owns one cabinet's discharge in progress, and returns its record when it ends."""

    def __init__(self, spec: CabinetSpec, memory: RecorderMemory | None = None) -> None:
        memory = memory or RecorderMemory()
        self._spec, self._cells = spec, spec.series_cells
        self._last_id, self._trough_v = memory.last_id, memory.trough_v
        self._was_floating = False
        self._capacities: Callable[[], Sequence[JarCapacity]] = tuple
        self._open: tuple[Totals, CurveBuffer] | None = None
        if totals := memory.totals:
            jars = {name: len(jar_v) for name, jar_v in totals.lowest_v.items()}
            if jars == spec.settings.strings:
                self._open = totals.copy(), self._buffer(totals.start_s)

    @property
    def is_open(self) -> bool:
        """A discharge is in progress, or is not yet known to be over."""
        return self._open is not None

    def update(
        self,
        reading: Reading,
        estimate: Estimate,
        capacities: Callable[[], Sequence[JarCapacity]],
        *,
        time: datetime | None,
        testing: bool = False,
    ) -> Discharge | None:
        """Take in a reading. Returns a discharge's record once, when it is known to be over."""
        self._capacities = capacities
        loaded = self._is_loaded(reading, testing)
        ended = None
        if self._open:
            totals = self._open[0]
            if not loaded and totals.paused_s is None:
                totals.paused_s = reading.time_s
            if self._is_over(totals, reading):
                ended = self.finish()
        if loaded:
            totals, curves = self._open = self._open or self._begin(reading, time, testing)
            totals.add(self._spec, reading, estimate)
            curves.add(reading)
            if reading.mains is False:
                totals.test = False
        return ended

    def finish(self) -> Discharge | None:
        """Close the discharge in progress, as when a log has ended."""
        record, self._open = self._record(finished=True), None
        return record

    def current(self) -> Discharge | None:
        return self._record(finished=False)

    def memory(self) -> RecorderMemory:
        totals = self._open[0].copy() if self._open else None
        return RecorderMemory(totals=totals, last_id=self._last_id, trough_v=self._trough_v)

    def _is_loaded(self, reading: Reading, testing: bool) -> bool:
        cell_v = reading.voltage_v / self._cells if reading.voltage_v else None
        if reading.discharging:
            self._trough_v, self._was_floating = cell_v, False
            return True
        if reading.on_battery is False and not (testing and reading.current_a is None):
            self._trough_v, self._was_floating = None, cell_v is not None and cell_v > _FLOATING
            return False
        loaded = self._seems_loaded(reading, cell_v, testing)
        if loaded and cell_v is not None:
            self._trough_v = min(cell_v, self._trough_v or cell_v)
        return loaded

    def _seems_loaded(self, reading: Reading, cell_v: float | None, testing: bool) -> bool:
        """No current is seen, so either the load has gone or the sensor has failed. Find which."""
        trough_v = self._trough_v
        if reading.current_a is None:
            if trough_v is None:
                return bool(reading.on_battery) or testing
            if cell_v is None:
                return self._open is not None and self._open[0].paused_s is None
            return cell_v < trough_v + _REBOUND
        if cell_v is None or not reading.on_battery:
            return False
        if trough_v is None:
            return self._was_floating and cell_v < _LOADED
        return cell_v < trough_v - _STILL_FALLING

    def _is_over(self, totals: Totals, reading: Reading) -> bool:
        silent_s = reading.time_s - totals.last_s
        if silent_s < 0 or silent_s > max(_SILENCE_S, 2 * totals.interval_s):
            return True
        if silent_s * (totals.last_a or 0) > self._spec.capacity_ah * HOUR_S:
            return True  # The battery could not have carried that load all this while.
        if totals.paused_s is None:
            return False
        brief = totals.last_s - (totals.resumed_s or totals.start_s) < _FLAPPING_S
        on_mains_s = _FLAPPING_S if brief and not totals.test else _MAINS_BACK_S
        wait_s = on_mains_s if reading.on_battery is False else _PAUSE_S
        return reading.time_s - totals.paused_s >= wait_s

    def _begin(
        self, reading: Reading, time: datetime | None, testing: bool
    ) -> tuple[Totals, CurveBuffer]:
        now_s = reading.time_s
        label = _stamp(time) if time else f"t{now_s:.0f}"
        name = re.sub(r"[^A-Za-z0-9_-]", "_", self._spec.name) + f"-{label}"
        # Keep ids unique when the clock stops, or when battery time runs faster than it.
        repeated = name in (self._last_id, self._last_id.rpartition("-")[0])
        self._last_id = f"{name}-{now_s:.0f}" if repeated else name
        totals = Totals(
            id=self._last_id,
            started_at=time,
            start_s=now_s,
            last_s=now_s,
            lead_s=reading.dt_s,
            test=testing,
        )
        return totals, self._buffer(now_s)

    def _buffer(self, start_s: float) -> CurveBuffer:
        return CurveBuffer(self._spec.settings.strings, self._spec.profile.cells, start_s)

    def _record(self, *, finished: bool) -> Discharge | None:
        if self._open is None:
            return None
        totals, curves = self._open
        known_cause = totals.mains_failed or totals.test
        lasted = totals.last_s - totals.start_s >= _LEAST_OUTAGE_S
        deep = totals.charge_as >= _LEAST_DEPTH * self._spec.capacity_ah * HOUR_S
        if not (deep or (known_cause and lasted)):
            return None
        return totals.record(
            self._spec.name, self._capacities(), curves.curves(), finished=finished
        )


def _stamp(time: datetime) -> str:
    if time.tzinfo is None or time.year in (datetime.min.year, datetime.max.year):
        return f"{time:%Y%m%dT%H%M%S}"
    return f"{time.astimezone(UTC):%Y%m%dT%H%M%SZ}"
