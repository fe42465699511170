"""Check one string's voltages, in volts, and say what is wrong with them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jarwatch_protection.reading import Finding
from jarwatch_protection.voltages import learning
from jarwatch_protection.voltages.evidence import (
    ALIKE,
    APART,
    CEILING,
    FLOOR,
    REVERSED,
    Diagnosis,
    Evidence,
    Load,
    Memory,
    tolerance,
)
from jarwatch_protection.voltages.leads import least_shift, merits
from jarwatch_protection.voltages.search import diagnose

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
    jar_c: Sequence[float | None],
) -> Voltages:
    if string_v is not None and (well := _all_is_well(jar_v, string_v, cells, memory, load)):
        return well
    if memory.calm and not learning.is_upheaval(jar_v, cells, memory.calm):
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

    guessed = frozenset(jar for jar, v in enumerate(measured_v) if v is None)
    if believed_v is not None and not guessed:
        every_v = sorted(v * cells for v in estimate.jars.values())
        learnt = learning.of_sound_frame(memory, load, jar_v, believed_v, every_v, cells)
    elif evidence.sent or evidence.string is not None:
        learnt = learning.of_doubtful_frame(evidence, diagnosis, estimate, best_v, guessed)
    else:
        learnt = memory
    if evidence.sent:
        learnt = learnt._replace(merits=merits(evidence, doubted, jar_c))
    if learning.is_upheaval(jar_v, cells, memory):
        learnt = learnt._replace(calm=memory._replace(calm=None))
    return Voltages(measured_v, best_v, believed_v, learnt, faults)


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
    alike = every_v[-1] - every_v[0] < ALIKE * cells
    allowed_v = cells * (tolerance(total_v / cells) if alike else APART)
    if not (
        miss_v <= allowed_v
        and every_v[-1] - every_v[(len(every_v) - 1) // 2] < least_shift(load) * cells
        and FLOOR * cells <= every_v[0]
        and every_v[-1] <= CEILING * cells
    ):
        return None
    learnt = learning.of_sound_frame(memory, load, jar_v, string_v, every_v, cells)
    return Voltages(jar_v, jar_v, string_v, learnt)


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
