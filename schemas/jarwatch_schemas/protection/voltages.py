"""Which of a string's voltage readings to believe, and what to put in place of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from jarwatch_schemas.protection.crosscheck import Past, Verdict, agree, cross_check, learn_gain
from jarwatch_schemas.protection.leads import APART, CEILING, FLOOR, find_loose_leads, least_shift_v
from jarwatch_schemas.protection.reading import Finding, StringReading

_REVERSED_V_PER_CELL = -2.5
_LONG_STRING = 4
"""With fewer jars than this to go by, a weak jar would pass for a converter's error."""


@dataclass(slots=True)
class Voltages:
    jar_v: list[float | None]
    best_v: list[float | None]
    string_v: float | None
    gain: float | None
    faults: list[Finding] = field(default_factory=list)
    lead_jump_v: float = 0.0


def check_voltages(
    name: str,
    jar_v: list[float | None],
    string_v: float | None,
    cells: int,
    previous: StringReading | None,
    *,
    rate_c: float | None,
) -> Voltages:
    """Check one string. `rate_c` is its discharge rate, or None if it is not discharging."""
    gain = previous.gain if previous else None
    series = cells * len(jar_v)
    usable_v = string_v if string_v is not None and FLOOR <= string_v / series <= CEILING else None
    result = Voltages(jar_v, jar_v, usable_v, gain)
    mending = previous is not None and previous.lead_jump_v
    if usable_v is not None and not mending and _all_is_well(result, usable_v, cells, rate_c):
        return result

    lowest_v, highest_v = _REVERSED_V_PER_CELL * cells, CEILING * cells
    result.jar_v = [v if v is not None and lowest_v <= v <= highest_v else None for v in jar_v]
    verdict = _judge(result, jar_v, cells, previous, rate_c)
    fitted = string_v is not None or gain is not None
    if verdict.wrong_string or (usable_v is None and fitted):
        reads = "has no voltage reading" if string_v is None else f"reads {string_v:.4g} V"
        result.faults.append(Finding("string_sensor", f"String {name} {reads}", name))
        result.string_v = None
    for index, v in enumerate(result.jar_v):
        dead = v is not None and v < FLOOR * cells and not verdict.confirmed
        if dead or index in verdict.wrong_jars:
            result.jar_v[index] = None
    result.best_v = list(result.jar_v)
    unblamed_v = [None if index in verdict.wrong_jars else v for index, v in enumerate(jar_v)]
    _mend_leads(result, name, unblamed_v, cells, previous, rate_c)
    _fill_gaps(result, name, jar_v, cells)
    if verdict.wrong_string and len(result.faults) > 1:
        # The jars outvoted the string, yet some of them are false too: nothing is left to trust.
        result.best_v = [None] * len(jar_v)
    return result


def _all_is_well(result: Voltages, string_v: float, cells: int, rate_c: float | None) -> bool:
    """The usual case, at the speed of the built-ins: all present, alike, and adding up."""
    jar_v: list[float] = result.jar_v  # type: ignore[assignment]
    try:
        total_v = sum(jar_v)
    except TypeError:
        return False
    spread_v = max(jar_v) - min(jar_v)
    if not (
        spread_v < 2 * least_shift_v(cells, rate_c) and agree(total_v, string_v, result.gain, cells)
    ):
        return False
    if result.gain is None or spread_v < 2 * APART * cells:
        result.gain = learn_gain(result.gain, string_v, total_v)
    return True


def _judge(
    result: Voltages,
    raw_v: Sequence[float | None],
    cells: int,
    previous: StringReading | None,
    rate_c: float | None,
) -> Verdict:
    """Cross-check, and learn the gain from a difference for which nothing is to blame."""
    if result.string_v is None:
        return Verdict()
    known_v = [v for v in result.jar_v if v is not None]
    past = _past(previous)
    if len(known_v) < len(result.jar_v):
        raw_total_v = sum(filter(None, raw_v))
        if not (past and past.string_believed) or (
            None not in raw_v and agree(raw_total_v, result.string_v, result.gain, cells)
        ):
            return Verdict()  # Readings out of range that still add up are a loose lead's doing.
        # The gaps' last values stand in. A gap may have fallen, so only jumps are blamed.
        filled_v = [
            was if v is None else v for v, was in zip(result.jar_v, past.jar_v, strict=True)
        ]
        verdict = cross_check(filled_v, result.string_v, result.gain, cells, past, rate_c)
        wrong = [i for i in verdict.wrong_jars if abs(filled_v[i] - past.jar_v[i]) > APART * cells]
        return Verdict(verdict.confirmed, wrong)
    verdict = cross_check(known_v, result.string_v, result.gain, cells, past, rate_c)
    unlearnt = result.gain is None if verdict.confirmed else verdict == Verdict()
    if unlearnt and min(known_v) >= FLOOR * cells:
        result.gain = learn_gain(result.gain, result.string_v, sum(known_v))
    return verdict


def _past(previous: StringReading | None) -> Past | None:
    if previous is None or None in previous.best_v:
        return None
    jar_v = [v for v in previous.best_v if v is not None]
    return Past(jar_v, previous.voltage_v is not None, any(v is not None for v in previous.jar_v))


def _mend_leads(
    result: Voltages,
    name: str,
    raw_v: Sequence[float | None],
    cells: int,
    previous: StringReading | None,
    rate_c: float | None,
) -> None:
    """A loose lead leaves its pair's sum true, so the pair stays protected through that."""
    for lead in find_loose_leads(raw_v, cells, previous, rate_c):
        pair = slice(lead.first, lead.first + 2)
        result.jar_v[pair], result.best_v[pair] = (None, None), lead.true_v
        result.lead_jump_v = lead.jump_v
        first, (first_v, second_v) = lead.first + 1, raw_v[pair]
        message = (
            f"Jars {first} and {first + 1} of string {name} read {first_v:.2f} and "
            f"{second_v:.2f} V: the lead between them looks loose"
        )
        result.faults.append(Finding("sense_wiring", message, name, first))


def _fill_gaps(result: Voltages, name: str, raw_v: Sequence[float | None], cells: int) -> None:
    """Report the jars that have no value, and give them what the string has left over."""
    gaps = [index for index, v in enumerate(result.best_v) if v is None]
    if not gaps:
        return
    first, raw = gaps[0] + 1, raw_v[gaps[0]]
    message = f"Jar {first} of string {name} " + (
        "has no reading" if raw is None else f"reads {raw:.4g} V, which cannot be believed"
    )
    if len(gaps) > 1:
        message += f" ({len(gaps)} jars in all)"
    result.faults.append(Finding("jar_sensor", message, name, first))
    if result.string_v is None:
        return
    known_v = [v for v in result.best_v if v is not None]
    if result.gain is None and len(known_v) >= _LONG_STRING:
        # The converters' whole disagreement would otherwise be laid on the missing jars.
        result.gain = learn_gain(None, result.string_v, sum(known_v) + len(gaps) * median(known_v))
    share_v = (result.string_v / (result.gain or 1.0) - sum(known_v)) / len(gaps)
    if FLOOR <= share_v / cells <= CEILING:
        for index in gaps:
            result.best_v[index] = share_v
