"""Check one string's voltages, in volts, and say what is wrong with them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jarwatch_schemas.protection.reading import Finding
from jarwatch_schemas.protection.voltages.estimate import Estimate
from jarwatch_schemas.protection.voltages.evidence import (
    APART,
    CEILING,
    FLOOR,
    REVERSED,
    STRING,
    Diagnosis,
    Evidence,
    Load,
    Memory,
    might_be_gain,
    tolerance,
)
from jarwatch_schemas.protection.voltages.leads import least_shift
from jarwatch_schemas.protection.voltages.search import diagnose

_GAIN_LEARNT_IN_S = 600.0
_AFTER_A_STEP_S = 4.0
_FASTEST_LEARNING = 0.5
_ADDS_UP_V_PER_CELL = 0.015
_UPHEAVAL_V_PER_CELL = 0.15
_RUINED_V_PER_CELL = 0.1
_REAL_LOAD_C = 0.02


class Voltages(NamedTuple):
    jar_v: Sequence[float | None]
    best_v: Sequence[float | None]
    string_v: float | None
    memory: Memory
    faults: Sequence[Finding] = ()


def check_voltages(
    name: str,
    jar_v: Sequence[float | None],
    string_v: float | None,
    cells: int,
    memory: Memory,
    *,
    load: Load,
) -> Voltages:
    if string_v is not None and (well := _all_is_well(jar_v, string_v, cells, memory, load)):
        return well
    if memory.calm and not _is_upheaval(jar_v, cells, memory.calm):
        memory = memory.calm
    evidence = _gather(jar_v, string_v, cells, memory, load)
    diagnosis, estimate = diagnose(evidence)
    doubted = diagnosis.channels
    measured_v = [
        v if v is not None and REVERSED <= v / cells <= CEILING and jar not in doubted else None
        for jar, v in enumerate(jar_v)
    ]
    best_v = [
        estimate.jars[jar] * cells
        if v is None and FLOOR <= estimate.jars.get(jar, 0.0) <= CEILING
        else v
        for jar, v in enumerate(measured_v)
    ]
    believed_v = None if evidence.string is None or diagnosis.false_string else string_v
    faults = list(_jar_faults(name, jar_v, measured_v, diagnosis))
    if believed_v is None and evidence.fitted:
        reads = "has no voltage reading" if string_v is None else f"reads {string_v:.4g} V"
        faults.insert(0, Finding("string_sensor", f"String {name} {reads}", name))
    if evidence.sent or evidence.string is not None:
        calm = memory._replace(calm=None) if _is_upheaval(jar_v, cells, memory) else None
        memory = _remember(evidence, diagnosis, estimate, measured_v, best_v)._replace(calm=calm)
    return Voltages(measured_v, best_v, believed_v, memory, faults)


def _all_is_well(
    jar_v: Sequence[float | None], string_v: float, cells: int, memory: Memory, load: Load
) -> Voltages | None:
    """The usual case, at the speed of the built-ins: all there, adding up, and none too good.

    Only a jar that reads high can hide a false low one from the sum.
    """
    if memory.shifts or memory.calm or None in jar_v:
        return None
    every_v: list[float] = sorted(jar_v)  # type: ignore[arg-type]
    total_v = sum(every_v)
    miss_v = abs(string_v / (memory.gain or 1.0) - total_v)
    alike = every_v[-1] - every_v[0] < 2 * APART * cells
    allowed_v = cells * (tolerance(total_v / cells) if alike else APART)
    if not (
        miss_v <= allowed_v
        and every_v[-1] - every_v[(len(every_v) - 1) // 2] < least_shift(load) * cells
        and FLOOR * cells <= every_v[0]
        and every_v[-1] <= CEILING * cells
    ):
        return None
    gain = _learn_gain(memory, load, string_v, total_v, alike=alike)
    best_v = jar_v if _is_sound(memory, miss_v / cells) else memory.best_v
    return Voltages(jar_v, jar_v, string_v, Memory(gain, load, best_v))


def _is_sound(memory: Memory, miss: float) -> bool:
    """Whether a frame in which nothing is doubted should replace the one remembered."""
    return abs(miss) <= _ADDS_UP_V_PER_CELL or memory.gain is None or bool(memory.guessed)


def _is_upheaval(jar_v: Sequence[float | None], cells: int, memory: Memory) -> bool:
    """Every jar's channel has jumped, the false ones too."""
    was = {jar: v / cells for jar, v in enumerate(memory.best_v) if v is not None} | {
        **memory.false
    }
    now = {jar: v / cells for jar, v in enumerate(jar_v) if v is not None and math.isfinite(v)}
    moves = [abs(now[jar] - was[jar]) for jar in now.keys() & was.keys()]
    return bool(moves) and min(moves) > _UPHEAVAL_V_PER_CELL


def _gather(
    jar_v: Sequence[float | None],
    string_v: float | None,
    cells: int,
    memory: Memory,
    load: Load,
) -> Evidence:
    jars = len(jar_v)
    sent = {
        j: v / cells for j, v in enumerate(jar_v) if v is not None and abs(v) <= 2 * CEILING * cells
    }
    string = None
    if string_v is not None:
        # So low a string is a dead channel, unless a load still flows and the jars say the same.
        confirmed = abs(string_v / cells - sum(sent.values())) <= APART and len(sent) == jars > 1
        lowest = _RUINED_V_PER_CELL if confirmed and (load.rate_c or 0.0) >= _REAL_LOAD_C else FLOOR
        string = string_v / cells if lowest <= string_v / cells / jars <= CEILING else None
    fitted = string_v is not None or bool(memory.gain or memory.guessed_gain)
    before = {jar: v / cells for jar, v in enumerate(memory.best_v) if v is not None}
    return Evidence(sent, jars, string, fitted, load, before, memory)


def _remember(
    evidence: Evidence,
    diagnosis: Diagnosis,
    estimate: Estimate,
    measured_v: Sequence[float | None],
    best_v: Sequence[float | None],
) -> Memory:
    leads = [lead for lead in diagnosis.leads if lead.certain]
    # A channel that has fallen silent has not cleared its name.
    false = {c: v for c, v in evidence.memory.false.items() if evidence.reads(c) is None}
    for channel in diagnosis._replace(leads=leads).channels:
        false[channel] = evidence.reads(channel) or 0.0
    guessed = frozenset(jar for jar, v in enumerate(measured_v) if v is None)
    gain, volts = evidence.memory.gain, estimate.jars.values()
    if evidence.string is not None and STRING not in false and not guessed:
        alike = max(volts) - min(volts) < 2 * APART
        gain = _learn_gain(evidence.memory, evidence.load, evidence.string, sum(volts), alike=alike)
        if not _is_sound(evidence.memory, estimate.miss):
            best_v = evidence.memory.best_v
    shifts = {lead.first: lead.shift for lead in leads}
    return Memory(gain, evidence.load, best_v, false, shifts, guessed, estimate.guessed_gain)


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


def _jar_faults(
    name: str,
    sent_v: Sequence[float | None],
    measured_v: Sequence[float | None],
    diagnosis: Diagnosis,
) -> Iterator[Finding]:
    gaps = [jar for jar, v in enumerate(measured_v) if v is None]
    for lead in diagnosis.leads:
        gaps = [jar for jar in gaps if jar not in lead.jars]
        first, (first_v, second_v) = lead.first + 1, (sent_v[jar] for jar in lead.jars)
        message = (
            f"Jars {first} and {first + 1} of string {name} read {first_v:.2f} and "
            f"{second_v:.2f} V: the lead between them looks loose"
        )
        yield Finding("sense_wiring", message, name, first)
    if gaps:
        first, first_v = gaps[0] + 1, sent_v[gaps[0]]
        message = f"Jar {first} of string {name} " + (
            "has no reading"
            if first_v is None
            else f"reads {first_v:.4g} V, which cannot be believed"
        )
        if len(gaps) > 1:
            message += f" ({len(gaps)} jars in all)"
        yield Finding("jar_sensor", message, name, first)
