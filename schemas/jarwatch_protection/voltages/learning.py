"""What to keep of a frame: the gain, the faults found, and figures to hold the next against."""

import math
from collections.abc import Sequence

from jarwatch_protection.voltages.estimate import Estimate
from jarwatch_protection.voltages.evidence import (
    ALIKE,
    Diagnosis,
    Evidence,
    Load,
    Memory,
    might_be_gain,
)

_GAIN_LEARNT_IN_S = 600.0
_AFTER_A_STEP_S = 4.0
_FASTEST_LEARNING = 0.5
_ADDS_UP_V_PER_CELL = 0.015
_UPHEAVAL_V_PER_CELL = 0.15


def of_sound_frame(
    memory: Memory,
    load: Load,
    jar_v: Sequence[float | None],
    string_v: float,
    ascending_v: Sequence[float],
    cells: int,
) -> Memory:
    """Nothing is doubted. `ascending_v` is `jar_v` in order."""
    total_v = sum(ascending_v)
    alike = ascending_v[-1] - ascending_v[0] < ALIKE * cells
    gain = _learn_gain(memory, load, string_v, total_v, alike=alike)
    miss_v = string_v / memory.gain - total_v if memory.gain else 0.0
    adds_up = abs(miss_v) <= _ADDS_UP_V_PER_CELL * cells
    return Memory(gain, load, jar_v if adds_up or memory.guessed else memory.best_v)


def of_doubtful_frame(
    evidence: Evidence,
    diagnosis: Diagnosis,
    estimate: Estimate,
    best_v: Sequence[float | None],
    guessed: frozenset[int],
) -> Memory:
    memory, leads = evidence.memory, [lead for lead in diagnosis.leads if lead.certain]
    # A channel that has fallen silent has not cleared its name.
    false = {channel: v for channel, v in memory.false.items() if evidence.reads(channel) is None}
    for channel in diagnosis._replace(leads=leads).channels:
        false[channel] = evidence.reads(channel) or 0.0
    shifts = {lead.first: lead.shift for lead in leads}
    return Memory(memory.gain, evidence.load, best_v, false, shifts, guessed, estimate.guessed_gain)


def across_a_boot(memory: Memory) -> Memory:
    """The edge has forgotten its faults, and may have been down for them to be mended."""
    return Memory(memory.gain, memory.load)


def is_upheaval(jar_v: Sequence[float | None], cells: int, memory: Memory) -> bool:
    """Every jar's channel has jumped, the false ones too."""
    was = {jar: v / cells for jar, v in enumerate(memory.best_v) if v is not None}
    was.update(memory.false)
    now = {jar: v / cells for jar, v in enumerate(jar_v) if v is not None and math.isfinite(v)}
    moved = [abs(now[jar] - was[jar]) > _UPHEAVAL_V_PER_CELL for jar in now.keys() & was.keys()]
    return bool(moved) and all(moved)


def _learn_gain(
    memory: Memory, load: Load, string: float, total: float, *, alike: bool
) -> float | None:
    """Slowly, or a channel's drift would pass for it. The links' drop, though, follows the load."""
    gain = memory.gain
    if not might_be_gain(string, total):
        return gain
    if gain is None:
        return string / total
    share = (load.steady_s - memory.load.steady_s) / _GAIN_LEARNT_IN_S if alike else 0.0
    if load.steady_s < _AFTER_A_STEP_S:
        share = _FASTEST_LEARNING
    return gain + min(max(share, 0.0), _FASTEST_LEARNING) * (string / total - gain)
