"""Find out from the voltage whether a log's positive current charges or discharges."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jarwatch_logs.column_parsers import Floats
from jarwatch_logs.options import CurrentSign, LogError
from jarwatch_logs.plausibility import AT_REST_V_PER_CELL, ON_CHARGE_V_PER_CELL, peak, runs

# All in volts per cell.
_PLAUSIBLE = (1.0, 3.0)
_ON_CHARGE, _AT_REST = ON_CHARGE_V_PER_CELL, AT_REST_V_PER_CELL
_ABOVE_FLOAT = 2.30
_UNDER_LOAD = 2.10
_CLEAR_MOVE = 0.002
_TREND = 0.02
_JUMP = 0.025
_LARGE_JUMP = 0.08

_IDLE_C = 0.01
_NEGLIGIBLE_C = 0.002
_MOST_IN_DOUBT = 0.02
"""The part of a log's discharge whose direction may be uncertain before the log is refused."""

_NOTES = {
    None: "Too little current flows to show its sign, so positive is taken as charging",
    CurrentSign.CHARGE_POSITIVE: "Positive current charges, as the voltage shows",
    CurrentSign.DISCHARGE_POSITIVE: "Positive current discharges, as the voltage shows",
    CurrentSign.UNSIGNED: "The current has no sign, so its direction is taken from "
    "the mains or from the voltage",
}


def charging_positive(
    current_a: Floats,
    cell_v: Floats,
    mains: Floats | None,
    sign: CurrentSign | None,
    capacity_ah: float,
    notes: list[str],
) -> Floats:
    """The factor for each reading, 1 or −1, that makes a charging current positive."""
    live = ~np.isnan(current_a) & (cell_v > _PLAUSIBLE[0]) & (cell_v < _PLAUSIBLE[1])
    amps = current_a[live]
    volts = _without_spikes(cell_v[live], amps)
    idle_a = _IDLE_C * capacity_ah
    if sign is None:
        flows = np.abs(amps).max(initial=0) > _NEGLIGIBLE_C * capacity_ah
        sign = (
            _find_sign(amps, volts, None if mains is None else mains[live], idle_a)
            if flows
            else None
        )
        if sign is None and peak(amps) > idle_a:
            raise LogError(
                "the voltage does not show whether positive current charges or discharges; "
                "give --current-sign charge-positive or discharge-positive"
            )
        if sign is CurrentSign.UNSIGNED and mains is None:
            sign = _confirm_unsigned(amps, volts, idle_a)
        notes.append(f"{_NOTES[sign]} (--current-sign).")
    if sign is not CurrentSign.UNSIGNED:
        return np.full(len(current_a), -1.0 if sign is CurrentSign.DISCHARGE_POSITIVE else 1.0)
    directions = np.append(1.0, _directions(np.abs(amps), volts, idle_a))[np.cumsum(live)]
    if mains is not None:
        directions = np.where(np.isnan(mains), directions, 2 * mains - 1)
    return np.asarray(directions * np.where(current_a < 0, -1, 1))


def _without_spikes(volts: Floats, amps: Floats) -> Floats:
    """Remove a jump of one or two readings that the current does not share. It is a bad reading."""
    if len(volts) < 5:
        return volts
    usual_v, usual_a = (
        np.median(sliding_window_view(np.pad(each, 2, mode="edge"), 5), axis=1)
        for each in (volts, amps)
    )
    is_spike = (np.abs(volts - usual_v) > _JUMP) & (np.abs(amps - usual_a) <= 0.1 * np.abs(usual_a))
    return np.where(is_spike, usual_v, volts)


def _confirm_unsigned(amps: Floats, volts: Floats, idle_a: float) -> CurrentSign:
    """A battery also recovers under a lighter load, so a rising voltage alone proves no charge.

    A charge that would split a discharge must reach a charger's voltage. One at the end of the log
    may have only begun, and must rise above the voltage of a battery under load.
    """
    size_a = np.where(np.abs(amps) > idle_a, np.abs(amps), 0.0)
    discharging = (size_a > 0) & (_directions(np.abs(amps), volts, idle_a) < 0)
    doubtful_a = proven_a = 0.0
    for start, end in runs(~discharging):
        proof_v = _ON_CHARGE if end < len(volts) else _UNDER_LOAD
        if np.sum(volts[start:end] > proof_v) < min(3, end - start):
            doubtful_a += float(np.sum(size_a[start:end]))
        else:
            proven_a += float(np.sum(size_a[start:end]))
    if not proven_a and np.sum(amps) < 0:
        return CurrentSign.CHARGE_POSITIVE  # A logger that drops the sign writes no minus.
    if doubtful_a > _MOST_IN_DOUBT * np.sum(size_a[discharging]):
        raise LogError(
            "the current never changes its sign, and where the voltage rises it could be a charge "
            "or a recovery under load; give --current-sign discharge-positive or charge-positive "
            "if the log has no charge, or --current-sign unsigned if it has"
        )
    return CurrentSign.UNSIGNED


def _find_sign(
    amps: Floats, volts: Floats, mains: Floats | None, idle_a: float
) -> CurrentSign | None:
    if _goes_both_ways_unsigned(amps, volts, mains, idle_a):
        return CurrentSign.UNSIGNED
    evidence = _voltage_follows_current(amps, volts, idle_a)
    if abs(evidence) < _CLEAR_MOVE + _noise(volts):
        # The voltage hardly changes, so use its level: high is charging, and low is discharging.
        level = (volts > _ON_CHARGE).astype(float) - (volts < _UNDER_LOAD)
        evidence = float(np.sum(level * amps * (np.abs(amps) > idle_a)))
    if evidence == 0:
        return None
    return CurrentSign.CHARGE_POSITIVE if evidence > 0 else CurrentSign.DISCHARGE_POSITIVE


def _noise(volts: Floats) -> float:
    return 3 * float(np.median(np.abs(np.diff(volts, 2)))) if len(volts) > 2 else 0.0


def _voltage_follows_current(amps: Floats, volts: Floats, idle_a: float) -> float:
    """A score in volts per cell: above 0 if positive current charges, below 0 if it discharges.

    A charging current raises the voltage in two ways: at once when it steps up, and slowly while it
    flows. A logger may record the voltage one row before or after the current, so each step is
    measured across the neighbouring rows.
    """
    scale_a = peak(amps) if peak(amps) > idle_a else float(np.abs(amps).max())
    amps = np.clip(amps, -scale_a, scale_a)
    steps_a = np.diff(amps)
    is_step = np.abs(steps_a) > max(0.15 * scale_a, idle_a)
    at = np.flatnonzero(is_step)
    across_v = volts[np.minimum(at + 2, len(volts) - 1)] - volts[np.maximum(at - 1, 0)]
    steady = np.convolve(is_step, np.ones(3))[1:-1] == 0 if len(is_step) else is_step
    drift = np.sum((amps[1:] * np.diff(volts))[steady])
    return float(np.sum(steps_a[at] * across_v) + drift) / scale_a


def _goes_both_ways_unsigned(
    amps: Floats, volts: Floats, mains: Floats | None, idle_a: float
) -> bool:
    """Whether the current has only one sign, although the log has a clear charge and discharge."""
    if min(peak(np.maximum(amps, 0)), peak(np.minimum(amps, 0))) > idle_a:
        return False
    size_a = np.abs(amps)
    flowing = size_a > idle_a
    if mains is not None:
        on_battery, on_mains = (np.sum(flowing & (mains == state)) for state in (0, 1))
        recharges = flowing[1:] & (np.diff(mains) == 1) & (np.diff(volts) > _LARGE_JUMP)
        return bool(on_battery > 2 and (on_mains > 2 or recharges.any()))
    # In a discharge, the voltage rises only if the load falls. Any other rise is a charge.
    not_eased = flowing[1:] & (size_a[1:] > np.maximum(0.9 * size_a[:-1], 0.2 * peak(size_a)))
    jumps_v = np.diff(volts)[not_eased & (volts[1:] > _UNDER_LOAD)]
    directions = _directions(size_a, volts, idle_a)
    charged = any(
        end - start > 2
        and (
            volts[end - 3 : end].min() > _ON_CHARGE
            or _steady_rise(size_a, volts, start, end)
            or (np.any(jumps_v > _LARGE_JUMP) and volts[end - 1] > volts[start] + _CLEAR_MOVE)
        )
        for start, end in runs(flowing & (directions > 0))
    )
    return charged and any(
        end - start > 2 and volts[start:end].min() < _AT_REST
        for start, end in runs(flowing & (directions < 0))
    )


def _steady_rise(size_a: Floats, volts: Floats, start: int, end: int) -> bool:
    """Whether the voltage rises while the current does not fall. A discharge never does that."""
    early, late = start + (end - start) // 4, end - 1 - (end - start) // 10
    return bool(volts[late] - volts[early] > _TREND and size_a[late] > 0.9 * size_a[early])


def _directions(size_a: Floats, volts: Floats, idle_a: float) -> Floats:
    """1 or −1 for each reading. The log is split at pauses and voltage jumps, and each part gets
    one direction.
    """
    directions = np.ones(len(volts))
    jumps = np.abs(np.diff(volts, prepend=volts[:1])) > _JUMP + _noise(volts)
    for first, last in runs(size_a > idle_a):
        cuts = [first, *(first + 1 + np.flatnonzero(jumps[first + 1 : last])).tolist(), last]
        direction = 0.0
        for start, end in pairwise(cuts):
            direction = _direction(size_a, volts, start, end, direction)
            directions[start:end] = direction
    return directions


def _direction(size_a: Floats, volts: Floats, start: int, end: int, before: float) -> float:
    """1 if rows `start` to `end` charge, or −1 if they discharge.

    `before` is the direction of the part just before them, or 0 after a pause.
    """
    middle = (start + end) // 2
    if volts[end - 1] > (_ON_CHARGE if end - start > 2 else _ABOVE_FLOAT):
        return 1.0
    # Use only the second half. Early in a discharge the voltage can rise, as it recovers from the
    # first dip or from a heavier load.
    trend_v = volts[end - 1] - volts[middle]
    if trend_v < -_TREND or _steady_rise(size_a, volts, middle, end):
        return 1.0 if trend_v > 0 else -1.0
    previous = max(start - 1, 0)
    if volts[previous] > _ON_CHARGE and volts[middle] < _AT_REST:
        return -1.0
    if before:
        against = (volts[start] - volts[previous]) * before < 0
        eased = size_a[start] < 0.9 * size_a[previous]
        turned = against and (not eased or trend_v * before < -_CLEAR_MOVE)
        return -before if turned else before
    if start == 0 and abs(volts[end - 1] - volts[0]) < _TREND:
        return -1.0 if volts[middle] < _AT_REST else 1.0
    return 1.0 if volts[min(middle + 1, len(volts) - 1)] > volts[previous] else -1.0
