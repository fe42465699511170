"""The resistance of jars or links, as a bought per-jar monitor reports it.

A monitor measures in its own way, often at a high frequency. Its milliohms cannot be compared with
those of `resistance`, so they have baselines of their own.

A monitor may measure once a day and repeat the value in between. So only a changed value is a new
measurement. The median of the last three counts, or the latest once it has stood for ten minutes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median, median_low

from jarwatch_controller.battery.health.resistance import UNMEASURED, JarResistance

_RECENT = 3
_STANDS_S = 600.0
_RANGE_MOHM = (1e-4, 1e5)
"""Monitors send zero, or their largest number, for what they have not measured."""


@dataclass(frozen=True, slots=True)
class Reported:
    """What is known of one jar or one link."""

    sent_mohm: float | None = None
    """The last value sent, even if it did not count."""
    recent_mohm: tuple[float, ...] = ()
    stood_s: float = 0.0
    baseline_mohm: float | None = None
    borrowed: bool = False
    """The jar was high from the start, so its baseline is that of its peers."""

    @property
    def mohm(self) -> float | None:
        return median_low(self.recent_mohm) if self.recent_mohm else None


_NOTHING = Reported()


class ReportedResistance:
    """Owns the reported values and baselines of one string's jars, or of its links.

    `tolerance_pct` is how far above the others a first value may be. It is None for links, which
    differ in length and so have no peers.
    """

    def __init__(self, count: int, memory: Sequence[Reported], tolerance_pct: float | None) -> None:
        self.each = list(memory) if len(memory) == count else [_NOTHING] * count
        self._tolerance_pct = tolerance_pct
        self._sent: Sequence[float | None] = ()
        self.in_use = any(one.recent_mohm for one in self.each)
        """A value has been reported. Most strings have no monitor."""

    def update(self, sent_mohm: Sequence[float | None], *, charged: bool) -> bool:
        """True if a value is new. A jar that is not `charged` reads high, so that is left out."""
        if sent_mohm == self._sent or not sent_mohm:
            return False
        self._sent, changed = sent_mohm, False
        for index, (was, mohm) in enumerate(zip(self.each, sent_mohm, strict=False)):
            if mohm is None or mohm == was.sent_mohm or not _RANGE_MOHM[0] < mohm < _RANGE_MOHM[1]:
                continue
            if charged:
                recent = (*was.recent_mohm[1 - _RECENT :], mohm)
                changed = self.in_use = True
                self.each[index] = replace(was, sent_mohm=mohm, recent_mohm=recent, stood_s=0.0)
            else:
                self.each[index] = replace(was, sent_mohm=mohm)
        return changed

    def survey(self, dt_s: float) -> None:
        """Let `dt_s` pass, and take the baselines that are due."""
        if not self.in_use:
            return
        for index, one in enumerate(self.each):
            if one.recent_mohm and one.stood_s < _STANDS_S:
                stood_s = one.stood_s + dt_s
                recent = one.recent_mohm[-1:] * _RECENT if stood_s >= _STANDS_S else one.recent_mohm
                self.each[index] = replace(one, recent_mohm=recent, stood_s=stood_s)
        for index, one in enumerate(self.each):
            if one.baseline_mohm is None and len(one.recent_mohm) == _RECENT:
                self.each[index] = self._with_baseline(index)

    def judge(self, index: int) -> JarResistance:
        one = self.each[index]
        if not self.in_use or (mohm := one.mohm) is None:
            return UNMEASURED
        one = one if one.baseline_mohm else self._with_baseline(index)
        rise_pct = 100 * (mohm / (one.baseline_mohm or mohm) - 1)
        return JarResistance(
            mohm, rise_pct, "peers" if one.borrowed else "baseline", math.inf, one.baseline_mohm
        )

    def set_baseline(self, index: int, baseline_mohm: float) -> None:
        self.each[index] = replace(self.each[index], baseline_mohm=baseline_mohm, borrowed=False)

    def forget(self, index: int) -> None:
        """The monitor repeats the old part's value until it measures again, so that is kept."""
        self.each[index] = Reported(self.each[index].sent_mohm)

    def memory(self) -> tuple[Reported, ...]:
        """Empty where there is no monitor."""
        return tuple(self.each) if self.each.count(_NOTHING) < len(self.each) else ()

    def _with_baseline(self, index: int) -> Reported:
        one = self.each[index]
        others = [mohm for i, other in enumerate(self.each) if i != index and (mohm := other.mohm)]
        if others and one.mohm and self._tolerance_pct is not None:
            peers_mohm = median(others)
            if one.mohm > peers_mohm * (1 + self._tolerance_pct / 100):
                return replace(one, baseline_mohm=peers_mohm, borrowed=True)
        return replace(one, baseline_mohm=one.mohm)
