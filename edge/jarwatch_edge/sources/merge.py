"""Merge what several sources have read into the readings of one frame. It does no I/O.

Each point takes the sample with the finest step among those that are not too old. If two are
equally fine, the earlier source wins. So a coarse source replaces a fine one only while the fine
one has failed.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jarwatch_edge.ports import Scan
from jarwatch_edge.sources.base import Point, Quantity, Readout, Source
from jarwatch_schemas.messages import Ripple, StringFrame

_RIPPLE = (Quantity.RIPPLE_V, Quantity.RIPPLE_A, Quantity.RIPPLE_HZ)


class Contribution(NamedTuple):
    """One source's part of a frame."""

    source: Source
    readout: Readout
    age_s: float = 0.0
    """How long before this frame the read started. It is added to the age of each sample."""


def merge(strings: Mapping[str, int], contributions: Iterable[Contribution]) -> Scan:
    """The readings of a cabinet that has this many jars in each string."""
    values: dict[Point, float] = {}
    steps: dict[Point, float] = {}
    faults: dict[str, str] = {}
    outputs = None
    for source, readout, read_age_s in contributions:
        fault = readout.fault
        for point, (step, max_age_s) in source.points.items():
            if (sample := readout.samples.get(point)) is None:
                continue
            if (age_s := sample.age_s + read_age_s) > max_age_s:
                # Ripple is measured only when there is spare time, so an old sample is no fault.
                if fault is None and point.quantity not in _RIPPLE:
                    fault = f"{source.name} gives old readings: {point} is {age_s:.0f} s old"
            elif point not in steps or step < steps[point]:
                values[point], steps[point] = sample.value, step
        if fault:
            earlier = faults.get(source.fault_code)
            faults[source.fault_code] = f"{earlier}; {fault}" if earlier else fault
        outputs = outputs or readout.outputs
    mains = values.get(Point(Quantity.MAINS))
    return Scan(
        strings=[_string_frame(values, name, jars) for name, jars in strings.items()],
        ambient_c=values.get(Point(Quantity.AMBIENT_C)),
        mains=None if mains is None else bool(mains),
        faults=faults,
        outputs=outputs,
    )


def _string_frame(values: Mapping[Point, float], name: str, jars: int) -> StringFrame:
    rms_v, rms_a, frequency_hz = (values.get(Point(quantity, name)) for quantity in _RIPPLE)
    ripple = None
    if rms_v is not None or rms_a is not None:
        ripple = Ripple(voltage_rms_v=rms_v, current_rms_a=rms_a, frequency_hz=frequency_hz)
    return StringFrame(
        id=name,
        current_a=values.get(Point(Quantity.CURRENT_A, name)),
        voltage_v=values.get(Point(Quantity.VOLTAGE_V, name)),
        jar_v=[values.get(Point(Quantity.JAR_V, name, jar)) for jar in range(1, jars + 1)],
        jar_c=[values.get(Point(Quantity.JAR_C, name, jar)) for jar in range(1, jars + 1)],
        ripple=ripple,
    )
