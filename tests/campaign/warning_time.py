"""How much of their warning time servers got, at the cutoffs where they could have had all of it.

A cutoff counts if the battery had carried the servers for the warning time and a minute more, and
the controller was in reach for that long before it. It is marked as *sudden* if, within the last
warning time, the load rose by a tenth or a parallel string opened.
"""

import math
import statistics
from typing import NamedTuple

from tests.campaign.scenario import DOWNTIMES

NOTICE_S = 60.0
OUT_OF_REACH = (*DOWNTIMES, "cut", "late", "bus", "hang", "wrong_settings")
_PULSE_S = 15.0
"""A load has risen only if it is above all that it was in this time before."""


class Cutoff(NamedTuple):
    share: float
    """The time from the signal to the disconnect, over the warning time."""
    sudden: bool


class WarningTimes:
    """Call it with the world after each step."""

    def __init__(self):
        self.cutoffs = []
        self._loads = []
        self._carried_s = self._now_s = 0.0
        self._signal_s, self._unreached_s = None, -math.inf
        self._off = False

    def __call__(self, world):
        plant, now_s = world.plant, world.now_s
        wanted_s = world.scenario.settings["shutdown_lead_s"]
        if not plant.mains:
            self._carried_s += now_s - self._now_s
        if world.having(*OUT_OF_REACH):
            self._unreached_s = now_s
        opened = len(world.having("open_cell", "open_breaker"))
        self._loads.append((now_s, plant.load_w, opened))
        if plant.terminals.shutdown and self._signal_s is None:
            self._signal_s = now_s
        elif not plant.terminals.shutdown and self._signal_s is not None:
            self._signal_s, self._carried_s = None, 0.0
        cut_off = plant.terminals.disconnect and not (self._off or plant.mains)
        foreseeable = min(self._carried_s, now_s - self._unreached_s) >= wanted_s + NOTICE_S
        if cut_off and wanted_s and foreseeable and world.shutdown_commanded_s is None:
            share = (now_s - (self._signal_s or now_s)) / wanted_s
            self.cutoffs.append(Cutoff(share, self._rose_since(now_s - wanted_s)))
        self._now_s, self._off = now_s, plant.terminals.disconnect

    def _rose_since(self, since_s):
        before = [each for each in self._loads if since_s - _PULSE_S <= each[0] <= since_s]
        after = [each for each in self._loads if each[0] > since_s]
        (_, was_w, was_open), (_, load_w, opened) = (
            map(max, zip(*each, strict=True)) for each in (before or after, after)
        )
        return load_w > 1.1 * was_w or opened > was_open


def summary(cutoffs):
    groups = {
        "cutoffs with the controller in reach and a battery that lasted long enough": cutoffs,
        "of them with no late rise of load": [each for each in cutoffs if not each.sudden],
    }
    for name, group in groups.items():
        if shares := [each.share for each in group]:
            whole = sum(share >= 1 for share in shares) / len(shares)
            given = f"the whole warning time in {whole:.1%}, median {statistics.median(shares):.0%}"
            yield f"{len(shares)} {name}: {given}"
