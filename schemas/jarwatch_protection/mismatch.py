"""Measure the mismatch: a string's channel less the sum of its jars. Voltages are per cell.

Good channels do not add up exactly. Their converters differ by a gain, the cables between the jars
drop a voltage under load, and there is noise. All three are learnt here, and taken out.
"""

import math
from collections.abc import Sequence
from statistics import median_high
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.scans import (
    Load,
    StringScan,
    gaps_in,
    known,
    peer_level_v,
    settled,
    without,
)


class SumCalibration(NamedTuple):
    gain: float = 1.0
    link_v_per_c: float = 0.0
    learnt: bool = False
    """The gain was learnt from a settled scan. From then on it changes only slowly."""
    noise_v: float = 0.0
    """The standard deviation of the mismatch."""
    noise_frames: int = 0

    def total_v(self, scan: StringScan) -> float:
        """What the jars add up to, by the string's channel."""
        return ((scan.string_v or 0.0) + self.link_v_per_c * scan.rate_c) / self.gain

    def mismatch_v(self, scan: StringScan) -> float:
        """A jar with no reading counts as equal to its peers."""
        total_v, jars_v = self.total_v(scan), scan.jars_v
        known_v = known(jars_v)
        if unread := len(jars_v) - len(known_v):
            total_v -= unread * (peer_level_v(known_v) or total_v / len(jars_v))
        return total_v - sum(known_v)

    def tolerance_v(self, scan: StringScan) -> float:
        fixed_v = t.MISMATCH_V_PER_CELL + t.MISMATCH_SHARE * abs(scan.string_v or 0.0)
        fixed_v += scan.doubt_v
        return fixed_v + t.NOISE_LIMIT / 2 * self.noise_v  # A median of five halves the noise.

    def usual_error_v(self, scan: StringScan) -> float:
        """What good channels usually leave before their gain is learnt."""
        return self.tolerance_v(scan) + t.CALIBRATED_SHARE * (scan.string_v or 0.0)

    def adds_up(self, scan: StringScan) -> bool:
        return abs(self.mismatch_v(scan)) <= self.tolerance_v(scan)


class Mismatch(NamedTuple):
    calibration: SumCalibration = SumCalibration()
    value_v: float = 0.0
    """Without noise and the disturbance of load steps."""
    recent_v: tuple[float, ...] = ()
    steady: StringScan | None = None
    """The last scan at a steady current."""
    gaps: frozenset[int] = frozenset()
    """The jars that are left out of `recent_v`."""
    first_v: float | None = None
    """`value_v` when this discharge's load had settled: what the calibration leaves."""

    @property
    def unseen_v(self) -> float:
        """How far a channel may have drifted, if that is still too little to be found."""
        return max(abs(self.value_v), self.value_v - (self.first_v or 0.0))

    def then(self, scans: Sequence[StringScan], load: Load) -> "Mismatch":
        """`scans` are the latest, without the jars that are known to be faulty."""
        calibration, steady = self.calibration, self.steady
        if not self.recent_v:
            calibration, steady = _learn(calibration, None, scans[-1:], load), scans[-1]
        elif len(self.recent_v) > 1 and load.has_settled:
            # The newest scan may be disturbed by a step that the current does not show yet.
            calibration, steady = _learn(calibration, steady, scans[-3:], load), scans[-2]
        recent_v = (*self.recent_v[-4:], calibration.mismatch_v(scans[-1]))
        if not (gaps := gaps_in(scans[-1].jars_v)) <= self.gaps:
            # The earlier values still hold the error of the channel that is now left out.
            recent_v = tuple(calibration.mismatch_v(without(gaps, scan)) for scan in scans)
        if load.steady_frames >= 3 and len(recent_v) >= 3:
            calibration = _with_noise(calibration, recent_v[-3:], len(scans[-1].jars_v))

        now_v, value_v = recent_v[-1], median_high(recent_v)
        if load.unsteady_for_s and steady and load.dt_s <= t.SCAN_S:
            # Even if most scans are disturbed, the one that is most like a steady scan is not.
            was_v = calibration.mismatch_v(steady)
            value_v = max(value_v, min(recent_v, key=lambda v: abs(v - was_v)))
        elif load.unsteady_for_s:
            value_v = max(value_v, now_v)
        elif abs(now_v - value_v) > t.NOISE_LIMIT * calibration.noise_v:
            value_v = now_v
        first_v = self.first_v if load.discharging else None
        if first_v is None and load.discharging and load.steady_frames >= len(recent_v) + 3:
            first_v = value_v
        return Mismatch(calibration, value_v, recent_v, steady, gaps, first_v)


def first_gain(calibration: SumCalibration, scan: StringScan) -> SumCalibration | None:
    """Take the whole mismatch for the gain, unless it is too large, or may be one jar's."""
    mismatch_v = calibration.mismatch_v(scan)
    if calibration.usual_error_v(scan) < abs(mismatch_v) <= 2 * _apart_v(scan, mismatch_v):
        return None
    gain = _gain(calibration, scan, mismatch_v)
    return None if gain is None else calibration._replace(gain=gain, learnt=True)


def _learn(
    calibration: SumCalibration, steady: StringScan | None, scans: Sequence[StringScan], load: Load
) -> SumCalibration:
    scan, complete = scans[-1], None not in scans[-1].jars_v
    if steady and abs(scan.rate_c - steady.rate_c) >= t.REAL_LOAD_C:
        if calibration.link_v_per_c and not (complete and calibration.adds_up(steady)):
            return calibration
        return _with_links(calibration, steady, settled(scans))
    if calibration.learnt:
        return _with_slow_gain(calibration, scan, load.dt_s) if complete else calibration
    if steady and complete:
        return first_gain(calibration, settled(scans)) or calibration
    if not steady and (complete or len(scan.jars_v) >= t.CALIBRATES_WITH_JARS):
        return (first_gain(calibration, scan) or calibration)._replace(learnt=False)
    return calibration


def _with_slow_gain(calibration: SumCalibration, scan: StringScan, dt_s: float) -> SumCalibration:
    """Follow a small mismatch that no single jar explains."""
    gain, mismatch_v = calibration.gain, calibration.mismatch_v(scan)
    small = abs(mismatch_v) <= calibration.tolerance_v(scan)
    if not small or _apart_v(scan, mismatch_v) > t.PEERS_V_PER_CELL:
        return calibration
    share = dt_s / (dt_s + t.CALIBRATION_S)
    gain += share * ((_gain(calibration, scan, mismatch_v) or gain) - gain)
    return SumCalibration(gain, *calibration[1:])


def _gain(calibration: SumCalibration, scan: StringScan, mismatch_v: float) -> float | None:
    """The gain at which this scan adds up, if two good converters can differ so much."""
    total_v = calibration.total_v(scan)
    if total_v <= max(mismatch_v, 0.0):
        return None
    gain = calibration.gain * total_v / (total_v - mismatch_v)
    return gain if abs(gain - 1) <= t.UNCALIBRATED_SHARE + t.PEERS_V_PER_CELL / total_v else None


def _with_links(
    calibration: SumCalibration, before: StringScan, after: StringScan
) -> SumCalibration:
    """Put the mismatch's move at a load step down to the cables, if they can drop so much."""
    was_v = calibration.mismatch_v(before)
    if None in after.jars_v:
        was_v = min(was_v, 0.0)  # An unread jar may be above its peers on charge, but not after.
    moved_v = calibration.mismatch_v(after) - was_v
    step_c, total_v = after.rate_c - before.rate_c, calibration.total_v(after)
    if abs(moved_v) < calibration.tolerance_v(after) / 2 or not (step_c and total_v > 0):
        return calibration
    link_v, (least_v, most_v) = calibration.link_v_per_c - moved_v / step_c, t.LINK_RANGE_V_PER_C
    if not least_v <= link_v / len(after.jars_v) <= most_v:
        return calibration
    gain = calibration.gain - moved_v / step_c * before.rate_c / total_v
    return calibration._replace(gain=gain, link_v_per_c=link_v)


def _with_noise(calibration: SumCalibration, three_v: Sequence[float], jars: int) -> SumCalibration:
    """From the second difference, which a drift does not reach. A step counts only a little."""
    gain, link_v, learnt, noise_v, frames = calibration
    sample_v = abs(three_v[0] - 2 * three_v[1] + three_v[2]) / math.sqrt(12 / math.pi)
    frames = min(frames + 1, t.NOISE_FRAMES)
    noise_v += (min(sample_v, t.RISE_V_PER_CELL + 3 * noise_v) - noise_v) / frames
    most_v = t.RISE_V_PER_CELL + t.MOST_NOISE_V_PER_JAR * jars
    return SumCalibration(gain, link_v, learnt, min(noise_v, most_v), frames)


def _apart_v(scan: StringScan, mismatch_v: float) -> float:
    """How far a jar is from its peers, on the side that would explain the mismatch."""
    ordered_v = sorted(known(scan.jars_v)) or [0.0]
    if mismatch_v > 0:
        return ordered_v[len(ordered_v) // 2] - ordered_v[0]
    return ordered_v[-1] - ordered_v[(len(ordered_v) - 1) // 2]
