"""Carry what is known of faulty sensors across a restart, and from the edge to the controller."""

from collections.abc import Mapping

from jarwatch_protection.currents import Polarity
from jarwatch_protection.mismatch import Mismatch, SumCalibration
from jarwatch_protection.reading import Checks, Reading
from jarwatch_protection.sense_wires import Wires
from jarwatch_protection.thresholds import WIRE_V_PER_CELL
from jarwatch_protection.voltages import Channels
from jarwatch_schemas.messages import SensorFaults


def known_faults(reading: Reading, before: Mapping[str, SensorFaults]) -> dict[str, SensorFaults]:
    """For each string that has a fault or a calibration.

    What has hardly changed is given as it was `before`, so that a file need not be written again.
    """
    known = {}
    for string in reading.strings:
        checks, was, jars = string.checks, before.get(string.id), len(string.jar_v)
        if was and _have_same_faults(checks, was, jars) and _have_same_calibration(checks, was):
            known[string.id] = was
        elif _has_fault(checks) or checks.channels.calibration.learnt:
            known[string.id] = _faults(checks, jars)
    return known


def only_faulty(known: Mapping[str, SensorFaults]) -> dict[str, SensorFaults]:
    return {
        name: each
        for name, each in known.items()
        if each.jar
        or each.string
        or each.wire_shifts_v_per_cell
        or each.current_reversed
        or each.open
    }


def with_faults(checks: Checks, faults: SensorFaults | None, jars: int) -> Checks:
    """Take over these faults in place of the checks' own, unless they are the same.

    A fault that the other side does not see may come from a wrong gain, which is then learnt anew.
    """
    learnt = faults is not None or checks.load.discharging
    if faults is None:
        if not _has_fault(checks):
            return checks
        own = checks.channels.calibration
        faults = SensorFaults(gain=own.gain, link_v_per_cell_per_c=own.link_v_per_c)
    if checks.scan and _have_same_faults(checks, faults, jars):
        return checks
    calibration = SumCalibration(faults.gain, faults.link_v_per_cell_per_c, learnt)
    shifts_v = {jar - 1: v for jar, v in faults.wire_shifts_v_per_cell.items() if jar < jars}
    return checks._replace(
        channels=Channels(proved=_proved(faults, jars), mismatch=Mismatch(calibration)),
        wires=Wires(shifts_v=shifts_v),
        polarity=Polarity(faults.current_reversed, False),
        continuity=checks.continuity._replace(open=faults.open),
        timing=checks.timing and checks.timing._replace(scanned=None),
    )


def _has_fault(checks: Checks) -> bool:
    return bool(
        checks.channels.proved is not None
        or checks.wires.shifts_v
        or checks.polarity.reversed
        or checks.continuity.open
    )


def _faults(checks: Checks, jars: int) -> SensorFaults:
    proved, calibration = checks.channels.proved, checks.channels.calibration
    return SensorFaults(
        jar=None if proved is None or proved == jars else proved + 1,
        string=proved == jars,
        wire_shifts_v_per_cell={first + 1: v for first, v in checks.wires.shifts_v.items()},
        current_reversed=checks.polarity.reversed,
        open=checks.continuity.open,
        gain=calibration.gain,
        link_v_per_cell_per_c=calibration.link_v_per_c,
    )


def _proved(faults: SensorFaults, jars: int) -> int | None:
    if faults.string:
        return jars
    return faults.jar - 1 if faults.jar and faults.jar <= jars else None


def _have_same_faults(checks: Checks, faults: SensorFaults, jars: int) -> bool:
    own_v, other_v = checks.wires.shifts_v, faults.wire_shifts_v_per_cell
    return (
        checks.channels.proved == _proved(faults, jars)
        and (checks.polarity.reversed, checks.continuity.open)
        == (faults.current_reversed, faults.open)
        and {first + 1 for first in own_v} == other_v.keys()
        and all(abs(v - other_v[first + 1]) < WIRE_V_PER_CELL for first, v in own_v.items())
    )


def _have_same_calibration(checks: Checks, faults: SensorFaults) -> bool:
    scan, own = checks.scan, checks.channels.calibration
    other = SumCalibration(faults.gain, faults.link_v_per_cell_per_c)
    return not scan or abs(own.total_v(scan) - other.total_v(scan)) <= own.tolerance_v(scan) / 2
