"""Compare the float current with its normal value. A rise is the early sign of thermal runaway."""

import math

from jarwatch_controller.battery.health.float_voltage import DAY_S, FloatState
from jarwatch_controller.battery.ripple import ageing_factor
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import StringReading
from jarwatch_protection.thresholds import REFERENCE_C
from jarwatch_schemas.site.model import CabinetSpec

_SMOOTHING_S = 600.0
_LEARNING_S = 30 * DAY_S
"""Slow enough to follow the battery's age, and nothing that happens in days."""
_RAISED_V_PER_CELL = 0.015
_CLIMB_S, _CLIMB = 1800.0, 1.25


class FloatCurrent:
    """Owns one string's normal float current. Comparisons leave out the sensor's possible
    offset."""

    def __init__(self, spec: CabinetSpec, learnt_a: float | None) -> None:
        self._cells, self._deadband_a = spec.series_cells, deadband_a(spec)
        self._rule = spec.alarms["float_current_high"]
        self._least_a = spec.settings.health.float_ma_per_ah * spec.profile.capacity_ah / 1000
        self.learnt_a = learnt_a
        """The norm at 25 °C; None until the string has settled on float."""
        self.norm_a = max(learnt_a or 0.0, self._least_a)
        self.current_a: float | None = None
        self.times_norm: float | None = None
        self.climbing = False
        """High for half an hour and still rising. A failed sensor does not do that."""
        self._trough_a, self._trough_v = math.inf, 0.0
        self._high: tuple[float, float] | None = None

    @property
    def alarm_a(self) -> float:
        return self._deadband_a + (self._rule.raise_at or 0.0) * self.norm_a

    @property
    def resolved(self) -> bool:
        return self._deadband_a <= self.norm_a

    def lose(self) -> None:
        """The string has left float, or its current is unknown."""
        self.current_a = self.times_norm = self._high = None
        self._trough_a, self.climbing = math.inf, False

    def survey(
        self, string: StringReading, state: FloatState, healthy_c: float | None, dt_s: float
    ) -> None:
        """`healthy_c` is the temperature that the room explains. The current doubles each 10 °C."""
        now_a, total_v = string.current_a, string.total_v
        if now_a is None or total_v is None or state not in ("settled", "recovering"):
            self.lose()
            return
        cell_v = total_v / self._cells
        if cell_v > self._trough_v + _RAISED_V_PER_CELL:
            self.lose()  # The voltage was raised, so a higher current is normal.
        was_a = now_a if self.current_a is None else self.current_a
        self.current_a = was_a - math.expm1(-dt_s / _SMOOTHING_S) * (now_a - was_a)
        if self.current_a < self._trough_a:
            self._trough_a, self._trough_v = self.current_a, cell_v

        warmth = ageing_factor(max((healthy_c or REFERENCE_C) - REFERENCE_C, 0.0))
        self.norm_a = warmth * max(self.learnt_a or 0.0, self._least_a)
        # After a recharge the current is high but falling. Until it settles, only a rise counts.
        settled = state == "settled"
        expected_a = self.norm_a if settled else max(self.norm_a, self._trough_a)
        self.times_norm = max(self.current_a - self._deadband_a, 0.0) / expected_a
        self._follow_climb(now_a, self.times_norm, dt_s)
        if settled and self.times_norm < (self._rule.clear_at or 0.0):
            learnt_a = self.learnt_a or self._least_a
            sure_a = (self.current_a - self._deadband_a) / warmth
            self.learnt_a = learnt_a - math.expm1(-dt_s / _LEARNING_S) * (sure_a - learnt_a)

    def _follow_climb(self, now_a: float, times_norm: float, dt_s: float) -> None:
        if times_norm < (self._rule.raise_at or 0.0):
            self._high, self.climbing = None, False
            return
        first_a, high_s = self._high or (now_a, -dt_s)
        self._high = first_a, high_s + dt_s
        self.climbing = high_s + dt_s >= _CLIMB_S and now_a >= _CLIMB * first_a
