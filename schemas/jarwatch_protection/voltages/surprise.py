"""How surprising a diagnosis is: for the faults that it needs, and for the battery that it leaves.

The scale is roughly the negative logarithm of a probability, so surprises add. It is set by hand
around one figure, 8 for a channel that fails, and held by tests that try every pair of faults.
"""

from collections.abc import Collection
from statistics import median_high

from jarwatch_protection.voltages.estimate import Estimate
from jarwatch_protection.voltages.evidence import (
    APART,
    FLOOR,
    STRING,
    Diagnosis,
    Evidence,
    Lead,
    tolerance,
)

_CHANNEL_FAILS = 8.0
_ANOTHER_JAR_FAILS = 5.5
_ALL_JARS_FAIL_ALIKE = 10.5
"""They share converters, so this is little rarer than one. Yet they outvote the string."""
_LEAD_COMES_LOOSE = 3.0
_FAULT_STAYS = 0.5
_FAULT_ENDS_UNSEEN = 7.0
_NO_WITNESS = 5.0
"""On top, for doubting a jar while the string's channel is out: only a ruinous step is worth it."""
_NEVER_A_WITNESS = 10.0
"""On top, for doubting what alone protects a jar: only an impossible reading is worth it."""
_GAIN_IS_OFF, _GAIN_HAS_CHANGED = 3.0, 6.0
_DEAD_CELLS = 20.0
_BLIND = 6.0
"""Or believing none of several jars would be the easy way out of any puzzle."""

_STEADY = 0.1
"""A false channel that moves less than this from one frame to the next is as false as it was."""
_LOAD_STEP = 0.3
"""The most that a change of load moves a cell."""


def still_false(evidence: Evidence) -> set[int]:
    """The channels that were found false, and have done nothing since to earn a new hearing."""
    moved = {
        channel: now - was
        for channel, was in evidence.memory.false.items()
        if (now := evidence.reads(channel)) is not None
    }
    standing = {channel for channel, move in moved.items() if abs(move) <= _STEADY}
    for first in evidence.memory.shifts:
        # The two jars of a lead follow the load, so it is their difference that stays.
        pair = {first, first + 1}
        if pair <= moved.keys() and abs(moved[first] - moved[first + 1]) <= _STEADY:
            standing |= pair
        elif evidence.load.has_just_stepped:
            standing -= pair
    return standing


def least_fault(possible_leads: Collection[Lead]) -> float:
    """No diagnosis that finds a new fault is less surprising than this."""
    return _LEAD_COMES_LOOSE if possible_leads else _CHANNEL_FAILS


def of_faults(evidence: Evidence, diagnosis: Diagnosis, standing: set[int]) -> float:
    """`standing` is `still_false(evidence)`."""
    surprise = _FAULT_ENDS_UNSEEN * min(len(standing - diagnosis.channels), 2)
    surprise += sum(_of_lead(evidence, lead) for lead in diagnosis.leads)
    # While both jars of a loose lead stand, the lead explains them, and keeps more of the truth.
    pairs = [{first, first + 1} for first in evidence.memory.shifts]
    old = standing.difference(*(pair for pair in pairs if pair <= standing))
    if diagnosis.false_jars & old:
        surprise += _FAULT_STAYS
    if new := diagnosis.false_jars - old:
        surprise += _of_false_jars(evidence, new)
        if evidence.string is None or diagnosis.false_string:
            surprise += _NO_WITNESS if evidence.fitted else _NEVER_A_WITNESS
    if diagnosis.false_string and STRING in standing:
        surprise += _FAULT_STAYS
    elif diagnosis.false_string:
        has_gaps = diagnosis.false_jars or len(evidence.sent) < evidence.jars
        surprise += _CHANNEL_FAILS + (_NEVER_A_WITNESS if has_gaps else 0.0)
    return surprise


def _of_lead(evidence: Evidence, lead: Lead) -> float:
    if (shift := evidence.memory.shifts.get(lead.first)) is None:
        return _LEAD_COMES_LOOSE
    if abs(lead.shift - shift) <= APART:
        return _FAULT_STAYS
    moved = sum(evidence.sent[jar] - evidence.before.get(jar, 0.0) for jar in lead.jars)
    return _FAULT_STAYS if abs(moved) <= APART else _LEAD_COMES_LOOSE


def _of_false_jars(evidence: Evidence, jars: Collection[int]) -> float:
    surprise = _CHANNEL_FAILS + _ANOTHER_JAR_FAILS * min(len(jars) - 1, 2)
    share = evidence.reads(STRING)
    if share is not None and len(jars) == evidence.jars:
        errors = sorted(v - share for v in evidence.sent.values())
        if errors[0] * errors[-1] > 0 and 1 / 3 < errors[0] / errors[-1] < 3:
            return min(surprise, _ALL_JARS_FAIL_ALIKE)
    return surprise


def of_battery(evidence: Evidence, diagnosis: Diagnosis, estimate: Estimate) -> float:
    """Each term goes by the worst jar: where one is weak, a second is no further surprise."""
    if not estimate.jars:
        return _BLIND if len(evidence.sent) > 1 else 0.0
    volts = sorted(estimate.jars.values())
    lowest, level, highest = volts[0], median_high(volts), volts[-1]
    # A jar can be far worse than its peers, but little better; on charge they spread more.
    above_step = 0.06 if evidence.load.rate_c is None else 0.02
    return (
        _ramp(highest - evidence.load.highest, step=0.015, most=30)
        + _ramp(highest - level - 0.03, step=above_step, most=12)
        + _ramp(level - lowest - 0.02, step=0.07, most=4)
        + _ramp(1.75 - lowest, step=0.09, most=10)
        + (_DEAD_CELLS if lowest < FLOOR else 0.0)
        + _of_moves(evidence, diagnosis, estimate)
        + _of_miss(evidence, estimate.miss)
    )


def _of_moves(evidence: Evidence, diagnosis: Diagnosis, estimate: Estimate) -> float:
    """Jars move together with the load. One alone may collapse, but it does not leap up."""
    before, memory = evidence.before, evidence.memory
    if (memory.load.rate_c is None) != (evidence.load.rate_c is None):
        return 0.0  # Their spread on charge says nothing of their spread under load.
    behind_leads = {jar for first in memory.shifts for jar in (first, first + 1)}
    jars = (before.keys() & estimate.jars.keys()) - behind_leads
    if any(estimate.jars[jar] == evidence.sent.get(jar) for jar in jars & memory.guessed):
        jars -= memory.guessed  # A channel is back, and guesses are no ground for doubting it.
    moved = {jar: estimate.jars[jar] - before[jar] for jar in jars}
    for jar in jars.intersection(jar for lead in diagnosis.leads for jar in lead.jars):
        # The lead may have crept loose, and putting it right is no move.
        moved[jar] = min(moved[jar], evidence.sent[jar] - before[jar], key=abs)
    moves = sorted(moved.values())
    if not moves:
        return 0.0
    lower, upper = moves[(len(moves) - 1) // 2], moves[len(moves) // 2]
    together = min(max(0.0, lower), upper)
    by_load = _LOAD_STEP if evidence.load.has_just_stepped else 0.0
    sinking = 0.05 if evidence.load.rate_c else 0.0
    one_leaps = _ramp(moves[-1] - together - 0.03, step=0.02, most=10)
    one_collapses = _ramp(together - moves[0] - 0.03, step=0.05, most=3)
    all_rise = _ramp(together - by_load, step=0.03, most=4)
    all_fall = _ramp(-together - by_load - 2 * sinking, step=0.03, most=4)
    # Of two witnesses that part slowly under a load, the still one is the more likely to be frozen.
    none_sinks = _ramp(together + sinking, step=0.1, most=0.5)
    return one_leaps + one_collapses + all_rise + all_fall + none_sinks


def _of_miss(evidence: Evidence, miss: float) -> float:
    most = _GAIN_IS_OFF if evidence.memory.gain is None else _GAIN_HAS_CHANGED
    return min((3 * miss / tolerance(evidence.string or 0.0)) ** 2, most)


def _ramp(volts: float, *, step: float, most: float) -> float:
    """One for each `step` above zero."""
    return min(max(volts, 0.0) / step, most)
