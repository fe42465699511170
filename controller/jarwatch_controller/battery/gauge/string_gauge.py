"""The gauge of one string."""

import math
from collections.abc import Sized
from copy import copy
from dataclasses import dataclass, field

from jarwatch_controller.battery.estimate import Estimate, JarEstimate
from jarwatch_controller.battery.gauge.amp_hour_counter import (
    LOADED_DOUBT,
    AmpHourCounter,
    StringRating,
    loaded_left,
)
from jarwatch_controller.battery.gauge.capacity import Capacities, CapacityMemory
from jarwatch_controller.battery.gauge.countdown import Countdown
from jarwatch_controller.battery.gauge.load import LoadFilter, standby_runtime_s
from jarwatch_controller.battery.gauge.string_discharge import DischargeMemory
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import Finding, Reading, StringReading
from jarwatch_protection.thresholds import REBOUND_V_PER_CELL, REFERENCE_C
from jarwatch_schemas.site.model import CabinetSpec

_UNMEASURED_LOW, _MEASURED_LOW = 0.7, 0.85
"""On mains, the low bound is this part of the runtime, before and after a capacity is measured."""
_PAUSE_S = 300.0
"""A load that returns within this time continues the same discharge."""
_LEAST_LOAD_C = 0.001
"""A lower rate would last for over a month, and counts as no load."""
_REBOUNDING_C = 0.05
"""When a lighter load is removed, the voltage may not rebound enough to show it."""


@dataclass
class StringGaugeMemory:
    jars: int = 0
    capacities: CapacityMemory = field(default_factory=CapacityMemory)
    counter: AmpHourCounter = field(default_factory=AmpHourCounter)
    loaded_v: float = 0.0
    load: LoadFilter | None = None
    """Present until the discharge is over."""
    discharge: DischargeMemory | None = None
    paused_s: float | None = None
    """For how long that discharge has had no load."""

    def fits(self, jars: int) -> bool:
        per_jar: list[Sized] = [self.capacities.measured, self.capacities.early_v]
        if past := self.discharge:
            per_jar += [past.capacity_ah, past.capacity_doubt, past.early_v]
        return self.jars == jars and all(len(each) == jars for each in per_jar)


class StringGauge:
    """Owns one string's amp-hour count and capacities and, under load, its `Countdown`."""

    def __init__(self, name: str, spec: CabinetSpec, memory: StringGaugeMemory) -> None:
        profile = spec.profile
        self.name = name
        self.estimate = Estimate()
        self.capacities = Capacities(profile, memory.jars, memory.capacities)
        self._spec = spec
        self._profile = profile
        self._rating = StringRating(profile, self.capacities.weakest_ah, deadband_a(spec))
        self._cells = profile.cells * memory.jars
        self._counter = copy(memory.counter)
        self._temperature_c = REFERENCE_C
        self._loaded_v = memory.loaded_v
        """The mean cell's last voltage under load in this outage; 0 if there is none."""
        self._countdown: Countdown | None = None
        if memory.load:
            self._countdown = self._count_down(copy(memory.load), memory.discharge)
        self._paused_s = memory.paused_s
        self._reversed: bool | None = None
        self._standby_for: object = None
        self._standby = Estimate()

    @property
    def discharging(self) -> bool:
        return self._countdown is not None and self._paused_s is None

    def update(
        self, string: StringReading, reading: Reading, dt_s: float, load_w: float | None
    ) -> None:
        """`load_w` is this string's share of the last known load."""
        if string.temperature_c is not None:
            self._temperature_c = string.temperature_c
        if self._reversed not in (None, string.checks.polarity.reversed):
            self._countdown = None  # It was counted with the wrong sign.
            self.forget_charge()
        self._reversed, cell_v = string.checks.polarity.reversed, self._cell_v(string)
        if reading.on_battery is False:
            drawing_a: float | None = 0.0
            self._loaded_v = 0.0
        else:
            drawing_a = self._drawing_a(string.current_a, reading, cell_v, load_w)

        estimate = None
        measured_a = None if string.quality.current_a.estimated else string.current_a
        if drawing_a is None:
            self.forget_charge()
        elif drawing_a:
            # With an assumed load, keep the lowest voltage, so that a slow rebound is detected.
            if cell_v and (reading.discharging or not self._loaded_v or cell_v < self._loaded_v):
                self._loaded_v = cell_v
            self._countdown = self._countdown or self._count_down(LoadFilter())
            self._paused_s = None
            # If no earlier load is known, use this reading until the load has settled.
            load_w = load_w or drawing_a * self._loaded_v * self._cells
            if measured_a is None or not reading.discharging:
                self._countdown.note_guess(dt_s)
            estimate = self._countdown.update(
                string, drawing_a, self._loaded_v, self._temperature_c, dt_s
            )
        else:
            self._stand_by(measured_a, cell_v, reading.on_battery is False, dt_s)
        if drawing_a and cell_v and self._counter.spent_ah is None:
            estimate = self._cautious(drawing_a, cell_v)
        self.capacities.continue_survey(dt_s)
        self.estimate = estimate or self._on_standby(load_w, reading.on_battery)

    def full_in_s(self) -> float | None:
        return self._counter.full_in_s(self.capacities.weakest_ah)

    def note_open(self) -> None:
        """The string passes no current, so it adds nothing to the runtime."""
        self._countdown, self._loaded_v, self.estimate = None, 0.0, Estimate(runtime_s=0.0)

    def note_gap(self, dt_s: float) -> None:
        """Readings were missed, so the load over this time is a guess."""
        if self._countdown:
            self._countdown.note_gap(dt_s)

    def forget_charge(self) -> None:
        """Start the count again, because charge went in or out that was not counted."""
        self._pause(math.inf)
        self._loaded_v = 0.0
        self._counter.forget()

    def jars(self) -> list[JarEstimate]:
        countdown = self._countdown if self.discharging else None
        every = (countdown and countdown.each_jar()) or self._each_at_rest()
        return [
            JarEstimate(self.name, jar + 1, *every[jar], capacity and 100 * capacity)
            for jar, capacity in enumerate(self.capacities.measured)
        ]

    def finding(self) -> Finding | None:
        discharge = self._countdown.discharge if self._countdown and self.discharging else None
        if discharge is None or (part := discharge.weak_part) is None:
            return None
        jar = discharge.leader + 1
        message = f"Jar {jar} of string {self.name} has {part:.0%} of the others' capacity"
        return Finding("weak_jar", message, self.name, jar)

    def replace_jar(self, jar: int) -> None:
        if not 1 <= jar <= len(self.capacities.measured):
            raise ValueError(f"string {self.name} has no jar {jar}")
        self._countdown = None
        self.capacities.forget(jar - 1)

    def memory(self) -> StringGaugeMemory:
        jars, capacities = len(self.capacities.measured), self.capacities.memory()
        memory = StringGaugeMemory(jars, capacities, copy(self._counter), self._loaded_v)
        if countdown := self._countdown:
            memory.load, memory.paused_s = copy(countdown.load), self._paused_s
            memory.discharge = countdown.discharge.memory() if countdown.discharge else None
        return memory

    def _cell_v(self, string: StringReading) -> float | None:
        if string.total_v:
            return string.total_v / self._cells
        if string.lowest_v and string.highest_v:
            return (string.lowest_v + string.highest_v) / 2 / self._profile.cells
        return None

    def _drawing_a(
        self, current_a: float | None, reading: Reading, cell_v: float | None, load_w: float | None
    ) -> float | None:
        """The discharge current: 0 if there is none, and None if there is one of unknown size."""
        if current_a is not None and reading.discharging:
            drawing_a = self._counter.offset_a - current_a
            return drawing_a if drawing_a > _LEAST_LOAD_C * self._profile.capacity_ah else 0.0
        # A failed sensor reads nothing or zero. If the load has really gone, the voltage rebounds.
        if cell_v and self._loaded_v and cell_v > self._loaded_v + REBOUND_V_PER_CELL:
            return 0.0
        last_a = self._countdown.load.current_a if self._countdown and self.discharging else None
        if last_a and (current_a is None or last_a > _REBOUNDING_C * self._profile.capacity_ah):
            return last_a
        if current_a is None and reading.on_battery:
            return load_w / self._cells / cell_v if load_w and cell_v else None
        return 0.0

    def _stand_by(
        self, current_a: float | None, cell_v: float | None, on_mains: bool, dt_s: float
    ) -> None:
        self._pause(dt_s)
        weakest_ah = self.capacities.weakest_ah
        if self._rating.capacity_ah != weakest_ah:
            self._rating = self._rating._replace(capacity_ah=weakest_ah)
        if current_a and on_mains:
            self._counter.charge(current_a, weakest_ah, dt_s)
        self._counter.stand_by(self._rating, current_a, cell_v, dt_s)

    def _count_down(self, load: LoadFilter, memory: DischargeMemory | None = None) -> Countdown:
        return Countdown(self._spec, self._counter, self.capacities, load, memory)

    def _pause(self, dt_s: float) -> None:
        """The discharge is over once the load has stayed away, or its charge has been put back."""
        if self._countdown is None:
            return
        if self._paused_s is None:
            self._countdown.pause()
        self._paused_s = (self._paused_s or 0.0) + dt_s
        if self._paused_s > _PAUSE_S or self._counter.full:
            self._countdown = self._paused_s = None

    def _cautious(self, drawing_a: float, cell_v: float) -> Estimate:
        """For the first seconds of a discharge from an unknown charge. The voltage may still hold
        some of the charger's, so less is assumed than it shows."""
        left = loaded_left(self._profile, cell_v, drawing_a) * (1 - 2 * LOADED_DOUBT)
        left, cell_w = max(left, LOADED_DOUBT), drawing_a * cell_v
        runtime_s = standby_runtime_s(
            self._profile, self.capacities.weakest_ah, left, cell_w, self._temperature_c
        )
        return Estimate(None, runtime_s, load_w=cell_w * self._cells, guessed_pct=100 * left)

    def _on_standby(self, load_w: float | None, on_battery: bool | None) -> Estimate:
        """The runtime at the last known load, worked out again only when it would change."""
        counter, weakest_ah = self._counter, self.capacities.weakest_ah
        if (spent_ah := counter.spent_ah) is None:
            return Estimate(load_w=load_w)
        permille, degrees = int(1000 * spent_ah / weakest_ah), int(self._temperature_c + 0.5)
        state = (permille, degrees, weakest_ah, load_w, counter.full, on_battery)
        if state != self._standby_for:
            soc_pct, runtime_s = self._at_rest(weakest_ah, load_w)
            part = _MEASURED_LOW if any(self.capacities.measured) else _UNMEASURED_LOW
            # In an outage give no low bound here, so that an old load cannot time the shutdown.
            low_s = None if runtime_s is None or on_battery else part * runtime_s
            self._standby = Estimate(soc_pct, runtime_s, low_s, counter.full, load_w)
            self._standby_for = state
        return self._standby

    def _each_at_rest(self) -> list[tuple[float | None, float | None]]:
        expected_ah = self.capacities.expected_ah
        states = {each: self._at_rest(each, self.estimate.load_w) for each in set(expected_ah)}
        return [states[each] for each in expected_ah]

    def _at_rest(
        self, capacity_ah: float, load_w: float | None
    ) -> tuple[float | None, float | None]:
        """The charge in percent, and the runtime, of a jar of this capacity."""
        if (left := self._counter.left(capacity_ah)) is None:
            return None, None
        if not load_w:
            return 100 * left, None
        cell_w, cell_c = load_w / self._cells, self._temperature_c
        return 100 * left, standby_runtime_s(self._profile, capacity_ah, left, cell_w, cell_c)
