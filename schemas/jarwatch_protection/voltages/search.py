"""Find the least surprising diagnosis."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from statistics import median

from jarwatch_protection.voltages import surprise
from jarwatch_protection.voltages.estimate import Estimate, estimate
from jarwatch_protection.voltages.evidence import (
    APART,
    CEILING,
    FLOOR,
    REVERSED,
    STRING,
    Diagnosis,
    Evidence,
    Lead,
)
from jarwatch_protection.voltages.leads import possible_leads

_SUSPECTS = 4
"""So many jars, and so many leads, are tried in combination. More are tried only as groups."""


def diagnose(evidence: Evidence) -> tuple[Diagnosis, Estimate]:
    standing, leads = surprise.still_false(evidence), list(possible_leads(evidence))
    plain = None if evidence.memory.false else estimate(evidence, Diagnosis())
    if plain and surprise.of_battery(evidence, Diagnosis(), plain) <= surprise.least_fault(leads):
        return Diagnosis(), plain
    candidates = _candidates(evidence, standing, leads)
    by_faults = sorted(
        ((surprise.of_faults(evidence, d, standing), d) for d in candidates),
        key=lambda pair: pair[0],
    )
    nothing_holds = Diagnosis(frozenset(evidence.sent), (), evidence.string is not None)
    least, best = math.inf, (nothing_holds, Estimate({}))
    for of_faults, diagnosis in by_faults:
        if of_faults >= least:
            break
        if (found := estimate(evidence, diagnosis)) is None:
            continue
        if (total := of_faults + surprise.of_battery(evidence, diagnosis, found)) < least:
            least, best = total, (diagnosis, found)
    return best


def _candidates(evidence: Evidence, standing: set[int], loose: list[Lead]) -> Iterator[Diagnosis]:
    verdicts = (False,) if evidence.string is None else (False, True)
    for false_jars, leads in product(_jar_sets(evidence, standing - {STRING}), _lead_sets(loose)):
        paired = [jar for lead in leads for jar in lead.jars]
        if len(paired) == len({*paired} - false_jars):
            yield from (Diagnosis(false_jars, leads, verdict) for verdict in verdicts)


def _jar_sets(evidence: Evidence, standing: set[int]) -> list[frozenset[int]]:
    sent = {jar: v for jar, v in evidence.sent.items() if REVERSED <= v <= CEILING}
    level = median(sent.values()) if sent else 0.0

    def oddness(jar: int) -> float:
        return abs(sent[jar] - level) + abs(sent[jar] - evidence.before.get(jar, sent[jar]))

    suspects = sorted(sent, key=oddness, reverse=True)[:_SUSPECTS]
    sets: list[Sequence[int]] = [
        jars for size in range(len(suspects) + 1) for jars in combinations(suspects, size)
    ]
    high = [jar for jar, v in sent.items() if v > level + APART]
    low = [jar for jar, v in sent.items() if v < level - APART]
    dead = [jar for jar, v in sent.items() if v < FLOOR]
    sets += [high, low, high + low, dead, list(sent)]
    held = standing & sent.keys()
    return list(dict.fromkeys(frozenset({*jars, *also}) for jars in sets for also in ((), held)))


def _lead_sets(loose: list[Lead]) -> list[Sequence[Lead]]:
    leads = sorted(loose, key=lambda lead: -abs(lead.shift))
    sets: list[Sequence[Lead]] = [
        some for size in range(3) for some in combinations(leads[:_SUSPECTS], size)
    ]
    separate: list[Lead] = []
    for lead in leads:
        if all(abs(lead.first - other.first) > 1 for other in separate):
            separate.append(lead)
    return [*sets, separate] if len(separate) > 2 else sets
