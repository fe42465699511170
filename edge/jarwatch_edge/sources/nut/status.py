"""What `ups.status` says. It is a set of words, which may contradict each other or be missing."""

from collections.abc import Mapping
from typing import NamedTuple

from jarwatch_protection.thresholds import CHARGER_V_PER_CELL, RESTING_V_PER_CELL

_ON_MAINS = frozenset({"OL", "TRIM", "BOOST", "BYPASS"})
_TESTING = frozenset({"CAL", "TEST"})
_BAD_RESULTS = ("error", "fail", "bad", "warning")
"""Each driver has its own words for `ups.test.result`."""


class UpsStatus(NamedTuple):
    words: frozenset[str]
    test_result: str

    @classmethod
    def of(cls, variables: Mapping[str, str]) -> "UpsStatus":
        words = frozenset(variables.get("ups.status", "").upper().split())
        return cls(words, variables.get("ups.test.result", "").lower())

    @property
    def testing(self) -> bool:
        """The words are read every few seconds. The result is slower, so `OB` overrules it."""
        in_progress = "progress" in self.test_result and "OB" not in self.words
        return in_progress or bool(self.words & _TESTING)

    @property
    def low_battery(self) -> bool:
        return "LB" in self.words

    @property
    def battery_bad(self) -> bool:
        return "RB" in self.words or any(word in self.test_result for word in _BAD_RESULTS)

    @property
    def output_off(self) -> bool:
        return "OFF" in self.words

    @property
    def may_discharge(self) -> bool:
        return self.testing or bool(self.words & {"OB", "DISCHRG"})

    def mains(self, cell_v: float | None) -> bool | None:
        """`OB` is an outage, unless it is a test, or it comes with `OL` and a charger shows.

        The voltage may be old or a constant, so it does not overrule a low battery.
        """
        if "OB" not in self.words:
            return True if self.words & (_ON_MAINS | _TESTING) else None
        held_up = cell_v is not None and cell_v > CHARGER_V_PER_CELL
        return self.testing or (held_up and "OL" in self.words and not self.low_battery)

    def discharging(self, cell_v: float | None) -> bool:
        """Some UPSs say `OL DISCHRG` for weeks on float, so on mains the voltage must agree."""
        if self.mains(cell_v) is False or self.words & _TESTING:
            return True
        sagging = cell_v is not None and cell_v < RESTING_V_PER_CELL
        return sagging and self.may_discharge and "CHRG" not in self.words
