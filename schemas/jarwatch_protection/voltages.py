"""Decide which of a string's voltages are valid. Voltages here are per cell; jars count from 0."""

from collections.abc import Collection, Sequence
from math import inf
from statistics import fmean, median
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.mismatch import Mismatch, SumCalibration, first_gain
from jarwatch_protection.proofs import Rises, Stillness, agrees_again, find_proof
from jarwatch_protection.scans import Load, StringScan, gaps_in, known, peer_level_v, without


class ValidVoltages(NamedTuple):
    jars_v: Sequence[float | None] = ()
    """Each jar's valid voltage, from either measurement."""
    faulty_jars: frozenset[int] = frozenset()
    """Those whose own channel is missing or faulty."""
    string_is_valid: bool = False
    worst_v: float | None = None
    """The lowest that a jar may be at, if the other explanation of a mismatch is the true one."""
    conflict: bool = False
    """No single faulty channel explains the scan."""


class Channels(NamedTuple):
    """All that is known about one string's voltage channels after a scan."""

    verdict: ValidVoltages = ValidVoltages()
    proved: int | None = None
    """The channel that is proved faulty. It stays so until it agrees with the others again."""
    mismatch: Mismatch = Mismatch()
    scans: tuple[StringScan, ...] = ()
    stillness: Stillness = Stillness()
    rises: Rises = Rises()
    apart_s: float = 0.0
    """For how long the string and its jars have disagreed with no load."""

    @property
    def calibration(self) -> SumCalibration:
        return self.mismatch.calibration

    def adds_up(self, scan: StringScan) -> bool | None:
        """Whether the string confirms these jars, beyond chance. None if it cannot say."""
        if scan.string_v is None or self.proved == len(scan.jars_v):
            return None
        return self.verdict.worst_v is None and self.calibration.adds_up(scan)


def check_channels(
    before: Channels, scan: StringScan, load: Load, jar_c: Sequence[float | None]
) -> Channels:
    scans, calibration = (*before.scans[-3:], scan), before.calibration
    proved, string = before.proved, len(scan.jars_v)
    stillness = before.stillness.then(scans[-2], scan, load) if before.scans else Stillness()
    if not _string_is_possible(scan, load, before.verdict):
        return Channels(
            _jars_alone(before, scan, load), proved, Mismatch(calibration), scans, stillness
        )

    if load.mixed:
        return before._replace(verdict=_as_before(before, scan, load), scans=scans)

    # A small mismatch that lasts for hours is a changed calibration.
    disputed = before.verdict.worst_v is not None
    apart_s = (
        before.apart_s + load.dt_s
        if (disputed or proved is not None) and not load.discharging
        else 0.0
    )
    if (
        apart_s >= t.RECALIBRATE_S
        and None not in scan.jars_v
        and (new := first_gain(SumCalibration(), scan))
    ):
        return check_channels(Channels(mismatch=Mismatch(new)), scan, load, jar_c)

    # Leave out the channels that are frozen, impossible, or proved faulty before.
    out = gaps_in(scan.jars_v)
    if not (adds_up := calibration.adds_up(scan)):
        frozen = stillness.frozen(scan, load)
        proved = proved if frozen is None else frozen
        out = _impossible(scan, proved, calibration, load)
    elif proved is not None and agrees_again(proved, scans, calibration):
        proved = None
    elif proved is not None and proved != string:
        out |= {proved}
    mismatch = before.mismatch.then([without(out, each) for each in scans] if out else scans, load)
    tolerance_v = mismatch.calibration.tolerance_v(scan) / (2 if disputed else 1)

    # Look for a proof. If one jar is already out of range, any other would be a second fault.
    rises = Rises()
    if (
        proved is None
        and None not in scan.jars_v
        and (abs(mismatch.value_v) > tolerance_v or not adds_up)
    ):
        rises, proved = find_proof(before.rises, scans, mismatch.calibration, load, jar_c)
        if out:
            rises, proved = Rises(), proved if out == {proved} else None
        elif proved is not None and proved != string:
            out = frozenset({proved})
            value_v = mismatch.calibration.mismatch_v(without(out, scan))
            mismatch = mismatch._replace(value_v=value_v, recent_v=(value_v,), gaps=out)

    if load.unsteady_for_s and not out and _shows_one_low_channel(scan, mismatch, tolerance_v):
        mismatch = mismatch._replace(value_v=mismatch.recent_v[-1])
    if proved == string:
        verdict = _jars_alone(before, scan, load)
    else:
        verdict = _explain(without(out, scan), mismatch, tolerance_v, load, rises.cleared)
    return Channels(verdict, proved, mismatch, scans, stillness, rises, apart_s)


def _shows_one_low_channel(scan: StringScan, mismatch: Mismatch, tolerance_v: float) -> bool:
    """A load step may have caused this scan's mismatch, but it exactly explains a very low jar."""
    now_v = mismatch.recent_v[-1]
    return (
        now_v > max(mismatch.value_v, tolerance_v)
        and min(known(scan.jars_v)) < t.COLLAPSING_V_PER_CELL
        and _odd_jar(scan.jars_v, now_v, tolerance_v) is not None
    )


def _as_before(before: Channels, scan: StringScan, load: Load) -> ValidVoltages:
    """A mixed scan measures no mismatch, so one that had lasted before it still holds.

    But it lowers no jar further than this scan would.
    """
    if before.proved == len(scan.jars_v):
        return _jars_alone(before, scan, load)
    out = _impossible(scan, before.proved, before.calibration, load)
    tolerance_v = before.calibration.tolerance_v(scan)
    scan = without(out, scan)
    least_v = min(before.calibration.mismatch_v(scan), 0.0)
    lasting_v = max(median(before.mismatch.recent_v or [0.0]), least_v)
    lasting = before.mismatch._replace(value_v=lasting_v)
    return _explain(scan, lasting, tolerance_v, load, before.rises.cleared)


def from_string_alone(before: Channels, scan: StringScan, load: Load) -> Channels:
    """With no sensor on its jars, each counts as the string's mean. A weak jar cannot be seen."""
    jars = len(scan.jars_v)
    mean_v = (scan.string_v or 0.0) / jars
    least_v = _least_v(peer_level_v(before.verdict.jars_v), load)
    valid = scan.string_v is not None and least_v <= mean_v <= t.HIGHEST_V_PER_CELL
    return Channels(
        ValidVoltages([mean_v if valid else None] * jars, frozenset(range(jars)), valid)
    )


def _explain(
    scan: StringScan, mismatch: Mismatch, tolerance_v: float, load: Load, cleared: Collection[int]
) -> ValidVoltages:
    """Say whose the mismatch is. No guess puts a jar under both its reading and its peers."""
    jars_v, gaps, mismatch_v = scan.jars_v, gaps_in(scan.jars_v), mismatch.value_v
    mean_v = mismatch.calibration.total_v(scan) / len(jars_v)
    agrees = abs(mismatch_v) <= tolerance_v
    if agrees and not gaps:
        # A single jar has no peers to show a small fault, so it gets the higher measurement.
        # A coarse string channel must not put its own steps into that jar's curve.
        mean_v -= scan.doubt_v
        return ValidVoltages(
            jars_v if len(jars_v) > 1 else [max(jars_v[0] or 0.0, mean_v)], gaps, True
        )
    if mean_v > load.highest_v:
        return ValidVoltages(jars_v, gaps)
    level_v = peer_level_v(jars_v) or mean_v
    filled_v = [level_v if v is None else v for v in jars_v]
    lowest_v = min(filled_v)
    worst_v = lowest_v + min(mismatch_v, 0.0)

    # 1. One jar is apart from its peers by as much as the mismatch.
    odd = None if agrees else _odd_jar(jars_v, mismatch_v, tolerance_v)
    if odd is not None and odd not in cleared:
        peers_v, rest_v = peer_level_v(jars_v, odd) or 0.0, filled_v[odd] + mismatch_v
        filled_v[odd] = max(rest_v, min(max(filled_v[odd], rest_v + scan.doubt_v), peers_v))
        return ValidVoltages(filled_v, gaps | {odd}, True, worst_v)

    # 2. The jars that have no reading get what the string has left over.
    each_v = level_v + max(mismatch_v, min(mismatch_v + scan.doubt_v, 0.0)) / (len(gaps) or 1)
    if gaps and min(t.LOWEST_V_PER_CELL, lowest_v) <= each_v <= load.highest_v:
        filled_v = [each_v if v is None else v for v in jars_v]
        return ValidVoltages(filled_v, gaps, True, level_v + mismatch_v if len(gaps) > 1 else None)

    # 3. Some jars read lower than the string says, by enough to explain half of the mismatch.
    under_v = mean_v - (t.PEERS_V_PER_CELL if len(jars_v) > 1 else tolerance_v)
    low = {j: v for j, v in enumerate(jars_v) if v is not None and v < under_v and j not in cleared}
    lacking_v = mean_v * len(low) - sum(low.values())
    if 0 < mismatch_v <= 2 * lacking_v and len(low) < max(len(jars_v), 2):
        for jar, v in low.items():
            filled_v[jar] += mismatch_v * (mean_v - v) / lacking_v
        return ValidVoltages(filled_v, gaps.union(low), True, worst_v, conflict=bool(gaps))

    # 4. Otherwise it is the string's channel.
    return ValidVoltages(jars_v, gaps, False, None if gaps else worst_v, conflict=bool(gaps))


def _odd_jar(jars_v: Sequence[float | None], mismatch_v: float, tolerance_v: float) -> int | None:
    """The jar that the mismatch would bring back to its peers."""
    known = {jar: v for jar, v in enumerate(jars_v) if v is not None}
    if len(known) < 2:
        return None
    furthest = (min if mismatch_v > 0 else max)(known, key=known.__getitem__)
    level_v = peer_level_v(jars_v, furthest) or 0.0
    left_v, jar = min((abs(v + mismatch_v - level_v), jar) for jar, v in known.items())
    return jar if left_v <= min(abs(mismatch_v) / 2, t.PEERS_V_PER_CELL + tolerance_v) else None


def _impossible(
    scan: StringScan, proved: int | None, calibration: SumCalibration, load: Load
) -> frozenset[int]:
    """The jars to leave out. Those that read very low stay in if the string is low too."""
    read, highest_v = list(enumerate(scan.jars_v)), load.highest_v
    unlearnt = not (calibration.learnt or None in scan.jars_v)
    if unlearnt and abs(calibration.mismatch_v(scan)) <= calibration.usual_error_v(scan):
        highest_v = t.HIGHEST_V_PER_CELL  # The string confirms them, so the current may be wrong.
    out = frozenset(jar for jar, v in read if v is None or jar == proved or v > highest_v)
    also_low = out.union(jar for jar, v in read if (v or 0.0) < t.LOWEST_V_PER_CELL)
    return min(out, also_low, key=lambda jars: abs(calibration.mismatch_v(without(jars, scan))))


def _string_is_possible(scan: StringScan, load: Load, before: ValidVoltages) -> bool:
    """A very low string is real only if its jars agree, and it gives current or sank there."""
    if scan.string_v is None:
        return False
    mean_v = scan.string_v / len(scan.jars_v)
    if mean_v >= t.LOWEST_V_PER_CELL:
        return mean_v <= t.HIGHEST_V_PER_CELL
    known_v, was_v = [v for v in scan.jars_v if v is not None], peer_level_v(before.jars_v)
    jars_agree = bool(known_v) and fmean(known_v) < t.LOWEST_UNCONFIRMED_V_PER_CELL
    sank = was_v is not None and was_v - mean_v <= t.LOWEST_V_PER_CELL
    return mean_v >= t.NO_SIGNAL_V_PER_CELL and jars_agree and (load.discharging or sank)


def _jars_alone(before: Channels, scan: StringScan, load: Load) -> ValidVoltages:
    """With no string to confirm it, a jar's reading holds unless it looks like a broken wire."""
    jars_v: list[float | None] = []
    for jar, v in enumerate(scan.jars_v):
        if v is None or v > load.highest_v or jar == before.proved:
            least_v = None
        elif not before.scans or before.scans[-1].jars_v[jar] is None:
            least_v = t.NO_SIGNAL_V_PER_CELL if load.discharging else t.LOWEST_V_PER_CELL
        elif scan.string_v is None and jar in before.verdict.faulty_jars:
            # The string can no longer clear a jar that it contradicted. The jar's peers can.
            peers_v = peer_level_v(scan.jars_v, jar) or v
            least_v = max(peers_v - t.PEERS_V_PER_CELL, t.LOWEST_UNCONFIRMED_V_PER_CELL)
        else:
            least_v = _least_v(before.verdict.jars_v[jar], load)
        valid = v is not None and least_v is not None and (v >= least_v or _is_reversed(v, load))
        jars_v.append(v if valid else None)
    return ValidVoltages(jars_v, gaps_in(jars_v))


def _is_reversed(jar_v: float, load: Load) -> bool:
    return load.discharging and t.REVERSED_V_PER_CELL[0] <= jar_v <= t.REVERSED_V_PER_CELL[1]


def _least_v(was_v: float | None, load: Load) -> float:
    """With only one measurement, a jar that has fallen under this has a broken wire."""
    if was_v is None:
        return t.LOWEST_UNCONFIRMED_V_PER_CELL
    if was_v < t.COLLAPSING_V_PER_CELL and load.discharging and load.dt_s > t.SCAN_S:
        return -inf
    return min(t.LOWEST_UNCONFIRMED_V_PER_CELL, was_v - t.LOWEST_V_PER_CELL)
