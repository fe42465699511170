"""Carry what is known of faulty sensors across a restart, and from the edge to the controller."""

from collections.abc import Mapping

from jarwatch_protection.currents import Polarity
from jarwatch_protection.mismatch import Calibration, Mismatch
from jarwatch_protection.reading import Checks, Reading
from jarwatch_protection.sense_wires import Wires
from jarwatch_protection.thresholds import WIRE_V_PER_CELL
from jarwatch_protection.voltages import Channels
from jarwatch_schemas.messages import SensorFaults


def known_faults(reading: Reading, before: Mapping[str, SensorFaults]) -> dict[str, SensorFaults]:
    """For each string that has one. A fault that has hardly changed is given as it was `before`."""
    known = {}
    for string in reading.strings:
        if _has_fault(string.checks):
            faults, was = _faults(string.checks, len(string.jar_v)), before.get(string.id)
            known[string.id] = was if was and _are_alike(was, faults) else faults
    return known


def known_channels(reading: Reading) -> dict[str, SensorFaults]:
    """The same for every string that has been calibrated, whether it has a fault or not."""
    return known_faults(reading, {}) | {
        string.id: _faults(string.checks, len(string.jar_v))
        for string in reading.strings
        if string.checks.channels.calibration.learnt
    }


def with_faults(checks: Checks, faults: SensorFaults | None, jars: int) -> Checks:
    """Take over these faults in place of the checks' own, unless they are the same."""
    if faults is None:
        if not _has_fault(checks):
            return checks
        own = checks.channels.calibration
        faults = SensorFaults(gain=own.gain, link_v_per_cell_per_c=own.link_v_per_c)
    if checks.scan and _are_alike(_faults(checks, jars), faults):
        return checks
    proved = faults.jar - 1 if faults.jar and faults.jar <= jars else None
    calibration = Calibration(faults.gain, faults.link_v_per_cell_per_c, learnt=True)
    shifts_v = {jar - 1: v for jar, v in faults.wire_shifts_v_per_cell.items() if jar < jars}
    return checks._replace(
        channels=Channels(proved=jars if faults.string else proved, mismatch=Mismatch(calibration)),
        wires=Wires(shifts_v=shifts_v),
        polarity=Polarity(faults.current_reversed, False),
        continuity=checks.continuity._replace(open=faults.open),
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


def _are_alike(one: SensorFaults, other: SensorFaults) -> bool:
    ones_v, others_v = one.wire_shifts_v_per_cell, other.wire_shifts_v_per_cell
    return (
        (one.jar, one.string, one.open) == (other.jar, other.string, other.open)
        and (one.current_reversed, ones_v.keys()) == (other.current_reversed, others_v.keys())
        and all(abs(v - others_v[jar]) < WIRE_V_PER_CELL for jar, v in ones_v.items())
    )
