"""What the jars are really at, if a diagnosis is right."""

import math
from collections.abc import Mapping
from statistics import median_high
from typing import NamedTuple

from jarwatch_protection.voltages.evidence import (
    ALIKE,
    APART,
    CEILING,
    FLOOR,
    REVERSED,
    STRING,
    UNCALIBRATED,
    Diagnosis,
    Evidence,
    might_be_gain,
    tolerance,
)

_LONG_STRING = 4
"""With fewer jars than this to go by, a weak jar would pass for a converter's error."""


class Estimate(NamedTuple):
    jars: dict[int, float]
    """Each jar that has a figure."""
    miss: float = 0.0
    """What the jars leave unexplained of the string's measurement, at the gain known before."""
    guessed_gain: float | None = None


def estimate(evidence: Evidence, diagnosis: Diagnosis) -> Estimate | None:
    """None if the diagnosis doubts a channel that is borne out, or leaves the sum unexplained."""
    known = {
        jar: v
        for jar, v in evidence.sent.items()
        if REVERSED <= v <= CEILING and jar not in diagnosis.false_jars
    }
    for lead in diagnosis.leads:
        known[lead.first] = evidence.sent[lead.first] - lead.shift
        known[lead.first + 1] = evidence.sent[lead.first + 1] + lead.shift
    if evidence.string is None or diagnosis.false_string:
        return _unchecked(evidence, diagnosis, known)
    if _lacks_cause(evidence, diagnosis.false_jars, evidence.string):
        return None
    if len(known) < evidence.jars:
        return _with_gaps(evidence, diagnosis, known, evidence.string)
    total = sum(known.values())
    miss = _miss(evidence, evidence.string, total)
    fits = abs(evidence.string - total) <= APART + UNCALIBRATED * total
    return Estimate(known, miss) if fits or abs(miss) <= tolerance(evidence.string) else None


def _lacks_cause(evidence: Evidence, jars: frozenset[int], string: float) -> bool:
    """Doubting several jars evens them out, which must not be a way to lose a weak one."""
    if len(jars) < 2:
        return False
    sent, before = evidence.sent, evidence.before
    likely = {j for j in jars - evidence.memory.false.keys() if sent[j] <= evidence.load.highest}
    if len(sent) == evidence.jars and abs(_miss(evidence, string, sum(sent.values()))) <= APART:
        # Readings that add up hide a false low one only behind one that is too high.
        rose = any(sent[jar] - before[jar] > APART for jar in jars & before.keys())
        too_high = likely != jars or max(sent.values()) > evidence.load.highest
        if evidence.jars == 2 or not (rose or too_high):
            return True
    return any(abs(sent[jar] - before[jar]) <= APART for jar in likely & before.keys())


def _miss(evidence: Evidence, string: float, total: float) -> float:
    return string / (evidence.memory.gain or 1.0) - total


def _unchecked(
    evidence: Evidence, diagnosis: Diagnosis, known: dict[int, float]
) -> Estimate | None:
    """Without the string's measurement, a gap stays a gap."""
    sent, string = evidence.sent, evidence.string
    level = median_high(known.values()) if known else math.nan
    if any(abs(sent[j] - level) <= APART or _sank(evidence, j) for j in diagnosis.false_jars):
        return None

    def bear_out(jars: Mapping[int, float]) -> bool:
        total = sum(jars.get(jar, level) for jar in range(evidence.jars))
        return string is not None and abs(_miss(evidence, string, total)) <= tolerance(string)

    # A string that is known to be false is not cleared by agreeing with a false jar.
    both_false = STRING in evidence.memory.false and diagnosis.false_jars
    return None if bear_out(known) or (bear_out(sent) and not both_false) else Estimate(known)


def _sank(evidence: Evidence, jar: int) -> bool:
    """A jar that was believed and has made no step since is real, however low it has got."""
    if jar in evidence.memory.guessed or jar not in evidence.before:
        return False
    now = evidence.sent[jar]
    return FLOOR <= now <= evidence.load.highest and abs(evidence.before[jar] - now) <= ALIKE


def _with_gaps(
    evidence: Evidence, diagnosis: Diagnosis, known: dict[int, float], string: float
) -> Estimate | None:
    """The jars that have no figure share what the string has left over."""
    gaps = [jar for jar in range(evidence.jars) if jar not in known]
    memory, total, miss = evidence.memory, sum(known.values()), 0.0
    guess = memory.guessed_gain if memory.guessed.intersection(gaps) else None
    left = string / (guess or memory.gain or 1.0) - total
    possible = [left / len(gaps)]
    if known and len(gaps) > 1:
        level = median_high(known.values())
        possible += [level, min(left - level * (len(gaps) - 1), level)]
    if any(abs(evidence.sent[jar] - v) <= APART for jar in diagnosis.false_jars for v in possible):
        return None
    stale = not (guess or memory.gain) or evidence.load.has_just_stepped
    if stale and len(known) >= _LONG_STRING:
        # The converters' disagreement and the links' drop would else be laid on the missing jars.
        expected = _expected_sum(evidence, known, gaps)
        if might_be_gain(string, total + expected):
            guess, miss, left = string / (total + expected), left - expected, expected
    return Estimate(known | dict.fromkeys(gaps, left / len(gaps)), miss, guess)


def _expected_sum(evidence: Evidence, known: dict[int, float], gaps: list[int]) -> float:
    """Of the missing jars, if they are as good as their peers, or as much worse as they were."""
    level, before = median_high(known.values()), evidence.before
    if not before or evidence.memory.load.rate_c is None:
        return level * len(gaps)
    was_level = median_high(before.values())
    return sum(level + min(before.get(jar, was_level) - was_level, 0.0) for jar in gaps)
