"""What the jars are really at, if a diagnosis is right."""

from statistics import median_high
from typing import NamedTuple

from jarwatch_schemas.protection.voltages.evidence import (
    APART,
    CEILING,
    REVERSED,
    STRING,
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
    both = len(diagnosis.false_jars) == evidence.jars == 2
    if both and abs(_miss(evidence, evidence.string, sum(evidence.sent.values()))) <= APART:
        return None  # Two that add up are either true or a loose lead.
    if len(known) < evidence.jars:
        return _with_gaps(evidence, diagnosis, known, evidence.string)
    total = sum(known.values())
    miss = _miss(evidence, evidence.string, total)
    fits = abs(miss) <= tolerance(evidence.string) or might_be_gain(evidence.string, total)
    return Estimate(known, miss) if fits else None


def _miss(evidence: Evidence, string: float, total: float) -> float:
    return string / (evidence.memory.gain or 1.0) - total


def _unchecked(
    evidence: Evidence, diagnosis: Diagnosis, known: dict[int, float]
) -> Estimate | None:
    """Without the string's measurement, a gap stays a gap."""
    totals = []
    known_liar = STRING in evidence.memory.false and diagnosis.false_jars
    if len(evidence.sent) == evidence.jars and not known_liar:
        totals.append(sum(evidence.sent.values()))
    if known:
        level = median_high(known.values())
        totals.append(sum(known.values()) + level * (evidence.jars - len(known)))
        if any(abs(evidence.sent[jar] - level) <= APART for jar in diagnosis.false_jars):
            return None
    if (string := evidence.string) is not None and any(
        abs(_miss(evidence, string, total)) <= tolerance(string) for total in totals
    ):
        return None
    return Estimate(known)


def _with_gaps(
    evidence: Evidence, diagnosis: Diagnosis, known: dict[int, float], string: float
) -> Estimate | None:
    """The jars that have no figure share what the string has left over."""
    gaps = [jar for jar in range(evidence.jars) if jar not in known]
    memory, total, miss = evidence.memory, sum(known.values()), 0.0
    guess = memory.guessed_gain if memory.guessed.intersection(gaps) else None
    left = string / (memory.gain or guess or 1.0) - total
    possible = [left / len(gaps)]
    if known:
        level = median_high(known.values())
        if len(gaps) > 1:
            possible += [level, left - level * (len(gaps) - 1)]
        typical = total + level * len(gaps)
        if (
            not (memory.gain or guess)
            and len(known) >= _LONG_STRING
            and might_be_gain(string, typical)
        ):
            # The converters' whole disagreement would otherwise be laid on the missing jars.
            guess, miss, left = string / typical, string - typical, typical - total
    if any(abs(evidence.sent[jar] - v) <= APART for jar in diagnosis.false_jars for v in possible):
        return None
    return Estimate(known | dict.fromkeys(gaps, left / len(gaps)), miss, guess)
