"""Show what the UPS, a monitor or a shunt reads now, and how old each reading is."""

import time
from collections.abc import Iterator, Sequence

from jarwatch_edge.sources.base import Point, PointKind, Readout, Source
from jarwatch_edge.sources.merge import Contribution, merge
from jarwatch_protection.frame_check import check_frame
from jarwatch_schemas.site.model import CabinetSpec

AGE_NOTICE = "A device gives no time with its values, so a value may be older than its age here."
_MOST_READS, _BETWEEN_READS_S = 20, 0.5
_LABELS = {
    PointKind.MAINS: ("mains", None),
    PointKind.LOW_BATTERY: ("low battery", None),
    PointKind.TESTING: ("testing", None),
    PointKind.BATTERY_BAD: ("bad battery", None),
    PointKind.CHARGE_PCT: ("charge", "%"),
    PointKind.LOAD_PCT: ("load", "%"),
    PointKind.LOAD_W: ("output", "W"),
    PointKind.AMBIENT_C: ("ambient", "°C"),
    PointKind.CURRENT_A: ("current", "A"),
    PointKind.VOLTAGE_V: ("voltage", "V"),
    PointKind.JAR_V: ("voltage", "V"),
    PointKind.JAR_C: ("temperature", "°C"),
    PointKind.JAR_MOHM: ("resistance", "mΩ"),
    PointKind.LINK_MOHM: ("link", "mΩ"),
}
"""Each kind's name and unit. One without a unit is yes or no."""


def first_readout(source: Source) -> Readout:
    """Read until it gives samples or a fault. A serial device may need a few seconds."""
    for _ in range(_MOST_READS):
        if (readout := source.read()).samples or readout.fault:
            return readout
        time.sleep(_BETWEEN_READS_S)
    return Readout({}, f"{source.name} gives no readings")


def rows(source: Source, readout: Readout) -> list[list[str]]:
    """A table, with its heading first."""
    table = [["point", "reads", "age", ""]]
    for point, capability in source.points.items():
        name, unit = _LABELS.get(point.kind, (point.kind, ""))
        row = [_place(point) + name, "none"]
        if (sample := readout.samples.get(point)) is not None:
            flag = "yes" if sample.value else "no"
            row[1:] = [
                flag if unit is None else f"{sample.value:g} {unit}",
                f"{sample.age_s:.0f} s",
            ]
            if capability.estimated:
                row.append("estimated from the load; 0 on mains")
            elif point.string:
                row.append(f"in steps of {capability.step:g} {unit}")
        table.append(row)
    return table


def unknowns(spec: CabinetSpec, contributions: Sequence[Contribution]) -> Iterator[str]:
    """What no source measures, and what follows from that."""
    strings = merge(spec.settings.strings, contributions).strings
    if not all(string.quality.jar_v.fitted for string in strings):
        if all(string.quality.voltage_v.fitted for string in strings):
            yield "no jar is measured, so a weak jar cannot be seen"
        else:
            yield "no voltage is measured, so only the UPS's low-battery flag stops the servers"
    if not all(string.quality.current_a.fitted for string in strings):
        hint = "; the UPS must report a load, and upsd needs rated_w" if spec.settings.upsd else ""
        yield f"there is no current, so charge and runtime are unknown{hint}"


def implausible(spec: CabinetSpec, contributions: Sequence[Contribution]) -> Iterator[str]:
    """What the protection would find in a frame of these readings."""
    scan = merge(spec.settings.strings, contributions)
    yield from scan.faults.values()
    yield from (finding.message for finding in check_frame(spec, scan.as_frame(), 0.0, None).faults)


def _place(point: Point) -> str:
    jar = f".jar{point.jar}" if point.jar else ""
    return f"{point.string}{jar} " if point.string else ""
