"""Where a sense lead may be loose."""

from collections.abc import Collection, Iterator, Sequence
from statistics import median_high

from jarwatch_protection.voltages.evidence import APART, FLOOR, Evidence, Lead, Load

_APART_ON_CHARGE = 0.15
_BEYOND_DOUBT = 0.12
_TOO_GOOD = 0.03
_PER_DEGREE_AND_C = 0.001
"""The least by which a warmer cell sags less, for each °C and each C of load."""
_LONG_PAUSE_S = 300.0
"""Time enough for one jar to recover while its neighbour fails."""


def least_shift(load: Load) -> float:
    """The smallest shift that counts. Healthy jars spread widely on charge, so more must show."""
    return _APART_ON_CHARGE if load.rate_c is None else APART


def possible_leads(evidence: Evidence) -> Iterator[Lead]:
    sent, least = evidence.sent, least_shift(evidence.load)
    for first in sent:
        if first + 1 not in sent:
            continue
        lead, was = _from_past(evidence, first), evidence.memory.shifts.get(first)
        # Following a lead that wanders would share a weak jar's fall with its neighbour.
        wanders = lead and was and len(sent) > 2 and abs(lead.shift - was) > APART
        misjudged = lead and was and _leaves_one_too_good(evidence, lead)
        if (wanders or misjudged or not lead) and abs(sent[first] - sent[first + 1]) >= 2 * least:
            lead = _from_peers(evidence, first) or lead
        if lead and min(sent[first] - lead.shift, sent[first + 1] + lead.shift) >= FLOOR:
            yield lead


def merits(
    evidence: Evidence, doubted: Collection[int], jar_c: Sequence[float | None]
) -> dict[int, float]:
    """What a jar has over its peers through its warmth, or beyond what a lead could explain.

    It keeps this when its neighbour fails, or the two would come to mirror like a loose lead.
    """
    believed = {jar: v for jar, v in evidence.sent.items() if jar not in doubted}
    if evidence.load.rate_c is None or len(believed) < 3:
        return {}
    level, found = median_high(believed.values()), {}
    usual_c = median_high([c for c in jar_c if c is not None] or [0.0])
    per_degree = _PER_DEGREE_AND_C * min(evidence.load.rate_c, 3.0)
    for jar, v in evidence.sent.items():
        warmer_c = (jar_c[jar] or usual_c) - usual_c
        merit = max(evidence.memory.merits.get(jar, 0.0), per_degree * warmer_c)
        near = range(max(jar - 1, 0), min(jar + 2, evidence.jars))
        if v <= evidence.load.highest and all(n in believed for n in near):
            deficit = max(level - min(believed[n] for n in near), 0.0)
            merit = max(merit, v - level - deficit)
        if (merit := min(merit, v - level)) > _TOO_GOOD:
            found[jar] = merit
    return found


def _from_past(evidence: Evidence, first: int) -> Lead | None:
    """Real jars never move opposite ways. What only one of the two does is real."""
    sent, before, memory = evidence.sent, evidence.before, evidence.memory
    pair, shift = {first, first + 1}, memory.shifts.get(first, 0.0)
    unseen = pair & memory.guessed or evidence.load.unseen_s > _LONG_PAUSE_S
    if not pair <= before.keys() or (unseen and not shift):
        return None
    was_apart = abs(before[first] - before[first + 1])
    least = least_shift(evidence.load)
    if abs(sent[first] - sent[first + 1]) < (least if shift else was_apart):
        return None  # Two that have come together had a loose lead until now.
    rose = sent[first] - shift - before[first]
    fell = before[first + 1] - sent[first + 1] - shift
    if rose * fell > 0:
        both = min(rose, fell, key=abs)
        was_plain = not shift and was_apart < 2 * least
        by_load = was_plain and (rose - fell) * _load_rise_c(evidence) < 0
        if not by_load and min(abs(both), abs(rose - fell) / 2) >= least:
            return None  # The sum jumped too, so this may be the way back from a false frame.
        # The mean of a clear jump is exact even if the load changed at the same moment.
        shift += (rose + fell) / 2 if abs(both) >= least else both
    # The last bit of a shift that has all but gone was the two jars' real difference.
    tightened = abs(shift) < min(abs(memory.shifts.get(first, 0.0)) / 4, _APART_ON_CHARGE)
    return None if abs(shift) < least or tightened else Lead(first, shift, certain=True)


def _leaves_one_too_good(evidence: Evidence, lead: Lead) -> bool:
    """A shift that was taken wrongly on charge, where nearly anything goes, shows under a load."""
    low, high = sorted(
        (evidence.sent[lead.first] - lead.shift, evidence.sent[lead.first + 1] + lead.shift)
    )
    return high > evidence.load.highest + _TOO_GOOD and high - low > 2 * _APART_ON_CHARGE


def _load_rise_c(evidence: Evidence) -> float:
    return (evidence.load.rate_c or 0.0) - (evidence.memory.load.rate_c or 0.0)


def _from_peers(evidence: Evidence, first: int) -> Lead | None:
    """A lead that was not seen to come loose shows in a jar that is too good to be true."""
    sent, load = evidence.sent, evidence.load
    lower, higher = sorted((first, first + 1), key=sent.__getitem__)
    low, high = sent[lower], sent[higher]
    others = [v for jar, v in sent.items() if jar not in (lower, higher) and v >= FLOOR]
    peers = [v for v in others if v <= load.impossible] or others
    level = median_high(peers) if peers else (low + high) / 2
    excess, deficit = high - evidence.memory.merits.get(higher, 0.0) - level, level - low
    # A new jar beside a failing one looks like a lead only while the two happen to mirror.
    mirrored = deficit >= 0.6 * excess and (excess >= _BEYOND_DOUBT or deficit <= 1.4 * excess)
    shift = min(excess, (high - low) / 2)
    explains = (peers and mirrored) or high > load.highest + _TOO_GOOD >= high - shift
    if shift < least_shift(load) or not explains:
        return None
    plain = high > load.impossible or (excess >= _BEYOND_DOUBT and len(peers) > 1)
    certain = plain and {lower, higher} <= evidence.memory.guessed  # One frame may be a spike.
    return Lead(first, shift if higher == first else -shift, certain)
