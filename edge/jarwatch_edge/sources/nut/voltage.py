"""Decide whether `battery.voltage` is a measurement, and find its age and its step.

Only about half of the UPSs that NUT knows report a plausible voltage. Others give zero, their
nominal voltage, or a value with a wrong scale, which is often under the cutoff. So a voltage is
valid only once it has been that of a charged battery with the site file's cells.
`battery.voltage.nominal` is no help, because sometimes it is the wrong one of the two.
"""

import math

from jarwatch_edge.sources.base import Sample
from jarwatch_protection.thresholds import COARSEST_V_PER_CELL

CHARGED_V_PER_CELL = (1.85, 2.6)
"""From an empty battery at rest to one that is being equalized."""
_LOWEST_LOADED_V_PER_CELL = 1.4
"""Every UPS has switched its output off before this."""
_NOMINAL_V_PER_CELL = 2.0
_CHANGES_FOR_A_STEP = 3
"""The first changes of an outage are large falls, which say nothing about the step."""


class BatteryVoltage:
    """Follows the voltage of a string of `cells` cells from read to read."""

    def __init__(self, cells: int) -> None:
        self.problem: str | None = None
        """Why the last value is not valid."""
        self._cells = cells
        self._scale: float | None = None
        """Volts for each unit that the UPS reports. None until a value has been plausible."""
        self._value: float | None = None
        self._changed_s = -math.inf
        self._on_mains_s = -math.inf
        """When the battery last had no load."""
        self._loaded_s = -math.inf
        """When it last may have had one."""
        self._last_digit = 1.0
        self._changes: list[float] = []
        """The smallest ones."""

    @property
    def step_v(self) -> float:
        """The last digit in use, or the smallest change if the UPS moves in larger steps."""
        scale = self._scale or 1.0
        step_v = self._last_digit * scale
        if len(self._changes) == _CHANGES_FOR_A_STEP:
            step_v = max(step_v, min(self._changes[0] * scale, COARSEST_V_PER_CELL * self._cells))
        return round(step_v, 3)

    def take(
        self, value: float | None, now_s: float, renewal_s: float, *, loaded: bool, outage: bool
    ) -> Sample | None:
        """The valid voltage. The driver measures it at least once in `renewal_s`.

        A value carries no time. It is new when it changes, and otherwise only after `renewal_s`.
        """
        if loaded:
            self._loaded_s = now_s
        if not outage:
            self._on_mains_s = now_s
        if value is None:
            self.problem = "gives no battery voltage"
            return None
        before, self._value = self._value, value
        if value != before:
            self._changed_s = now_s
        self.problem = self._check(value, now_s, renewal_s)
        if self.problem or self._scale is None:
            return None
        self._learn_step(value, before)
        return Sample(round(value * self._scale, 3), (now_s - self._changed_s) % renewal_s)

    def _check(self, value: float, now_s: float, renewal_s: float) -> str | None:
        cells, (lowest_v, highest_v) = self._cells, CHARGED_V_PER_CELL
        if self._scale is None and value == _NOMINAL_V_PER_CELL * cells:
            return f"reports exactly the nominal {value:g} V, which is seldom a measurement"
        # Some UPSs give the volts of one cell.
        scale = self._scale or (cells if value <= highest_v else 1.0)
        # After a discharge, the last value under load stays until it is renewed.
        under_load = now_s - self._loaded_s <= renewal_s
        if self._scale and under_load:
            lowest_v = _LOWEST_LOADED_V_PER_CELL
        if not lowest_v <= value * scale / cells <= highest_v:
            self._scale = self._scale if under_load else None
            return f"reports {value:g} V, which is wrong for a string of {2 * cells} V"
        self._scale = scale
        if self._changed_s <= self._on_mains_s < now_s - 2 * renewal_s:
            return f"reports the same {value:g} V on battery as on mains"
        return None

    def _learn_step(self, value: float, before: float | None) -> None:
        while self._last_digit > 0.001 and not _is_multiple(value, self._last_digit):
            self._last_digit /= 10
        if before is not None and value != before:
            self._changes = sorted([*self._changes, abs(value - before)])[:_CHANGES_FOR_A_STEP]


def _is_multiple(value: float, unit: float) -> bool:
    return abs(math.remainder(value, unit)) < unit / 1000
