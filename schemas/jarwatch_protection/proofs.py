"""Prove which channel is faulty, when a string and its jars disagree. Voltages are per cell.

Each proof shows one channel doing what no battery does. None rests on how likely a fault is.
- It gave exactly the same number while the others moved.
- It stepped at a steady current, and no other channel moved.
- It shows a jar too high for its load, rising under a steady load, or alone in not falling.
Channels are numbered as the jars, from 0, and the string's channel comes last.
"""

from collections.abc import Sequence
from operator import eq
from statistics import median_low
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.mismatch import SumCalibration
from jarwatch_protection.scans import Load, StringScan, channels_v, settled


class Stillness(NamedTuple):
    """The channels that have given exactly the same number since one scan."""

    since_v: Sequence[float | None] = ()
    depth: float = 0.0
    frames: int = 0
    still: Sequence[int] = ()
    finest_v: tuple[float, float] = (0.0, 0.0)
    """The smallest change that the first jar and the string have shown; 0 before any."""
    alone: int = 0
    """For how many frames only one channel has repeated its number."""

    def then(self, before: StringScan, scan: StringScan, load: Load) -> "Stillness":
        was_v, now_v = channels_v(before), channels_v(scan)
        jar_v, string_v = self.finest_v
        finest_v = _finer(jar_v, was_v[0], now_v[0]), _finer(string_v, was_v[-1], now_v[-1])
        repeated = sum(map(eq, was_v, now_v))
        if still := [channel for channel in self.still if now_v[channel] == self.since_v[channel]]:
            depth, alone = min(self.depth, load.depth), self.alone + 1 if repeated == 1 else 0
            return Stillness(self.since_v, depth, self.frames + 1, still, finest_v, alone)
        if repeated:
            still = [channel for channel, v in enumerate(now_v) if v and v == was_v[channel]]
        return Stillness(was_v, load.depth, 1, still, finest_v)

    def frozen(self, scan: StringScan, load: Load) -> int | None:
        """A channel that has stayed still while the others moved by more than it can resolve."""
        now_v = channels_v(scan)
        if self.alone >= t.FROZEN_ALONE_FRAMES and len(now_v) > 2:
            return self.still[0]
        pairs = zip(now_v, self.since_v, strict=False) if self.still else ()
        moves_v = [abs(now - was) for now, was in pairs if now is not None and was is not None]
        moves_v = [v for v in moves_v if v < t.LOWEST_V_PER_CELL]  # More is a fault of its own.
        if len(now_v) == 2:
            # With one jar the only other channel may be the faulty one, so the charge must agree.
            moves_v.append(t.LEAST_FALL_V_PER_DEPTH * (load.depth - self.depth))
        if (
            len(moves_v) < 3
            or self.frames * max(load.dt_s / t.SCAN_S, 1) < t.FROZEN_FRAMES
            or self.frames < 2
        ):
            return None
        moved_v = median_low(sorted(moves_v)[1:])
        string = len(now_v) - 1
        for channel in [string] if string in self.still else self.still:
            if moved_v > max(t.FROZEN_V_PER_CELL, 2 * self.finest_v[channel == string]):
                return channel
        return None


def _finer(finest_v: float, was_v: float | None, now_v: float | None) -> float:
    if was_v is None or now_v is None or was_v == now_v:
        return finest_v
    return min(abs(now_v - was_v), finest_v or t.COARSEST_V_PER_CELL)


def _stepped(before: StringScan, after: StringScan, calibration: SumCalibration) -> int | None:
    """The channel that stepped away from the others at a steady current, when no other moved."""
    was_v, now_v = (calibration.mismatch_v(scan) for scan in (before, after))
    least_v = t.STEP_V_PER_CELL + t.NOISE_LIMIT * calibration.noise_v + after.doubt_v
    if not calibration.adds_up(before) or abs(now_v - was_v) < least_v:
        return None
    pairs = zip([*after.jars_v, after.string_v], [*before.jars_v, before.string_v], strict=True)
    moves_v = [(now or 0.0) - (was or 0.0) for now, was in pairs]
    moved = [channel for channel, v in enumerate(moves_v) if abs(v) > least_v * 2 / 3]
    return moved[0] if len(moved) == 1 else None


class Rises(NamedTuple):
    """Under a steady load a jar never rises, and it falls if all the others do.

    This follows the higher of each jar's two measurements, with the effect of warming taken out.
    """

    start_v: Sequence[tuple[float, float]] = ()
    """For each jar: as it was read, and with the warming taken out."""
    troughs: Sequence[tuple[float, float]] = ()
    """For each jar: the lowest that it has been, and the size of the mismatch at that time."""
    cleared: frozenset[int] = frozenset()
    """The jars whose measurement through the string has risen, so their own channels are good."""

    def then(
        self,
        scan: StringScan,
        calibration: SumCalibration,
        load: Load,
        jar_c: Sequence[float | None],
    ) -> tuple["Rises", int | None]:
        """Take in a settled scan, and give the channel that is now proved faulty."""
        mismatch_v, noise_v = calibration.mismatch_v(scan), calibration.noise_v + scan.doubt_v / 2
        higher_v = [(v or 0.0) + max(mismatch_v, 0.0) for v in scan.jars_v]
        low_v = max(higher_v) - t.WIRE_ON_CHARGE_V_PER_CELL
        if mismatch_v > 0 and sum(v < low_v for v in higher_v) > 1:
            return Rises(), None  # Several jars are low, so several channels may be faulty.
        wrong = {jar for jar, v in enumerate(higher_v) if v > load.highest_v + 2 * noise_v}
        after = Rises(cleared=self.cleared)
        if load.steady_depth >= t.DIP_DEPTH:
            per_degree_v = t.MOST_RISE_V_PER_C_AND_DEGREE * scan.rate_c
            now_v = [v - per_degree_v * (c or 0.0) for v, c in zip(higher_v, jar_c, strict=True)]
            both_v = list(zip(higher_v, now_v, strict=True))
            now = [(v, abs(mismatch_v)) for v in now_v]
            after = Rises(self.start_v or both_v, list(map(min, now, self.troughs or now)))
            # A real rise shows in both measurements, and so does not widen the mismatch.
            least_v = t.RISE_V_PER_CELL + t.NOISE_LIMIT * noise_v
            for jar, (trough_v, then_v) in enumerate(after.troughs):
                if min(now_v[jar] - trough_v, abs(mismatch_v) - then_v) > least_v:
                    wrong.add(jar)
            if mismatch_v < 0:
                wrong |= _left_behind(after.start_v, both_v, noise_v)
        if mismatch_v < 0:
            return after._replace(cleared=frozenset()), wrong.pop() if len(wrong) == 1 else None
        cleared = self.cleared | wrong
        string = len(higher_v)
        return after._replace(cleared=cleared), string if len(cleared) == string else None


def _left_behind(
    start_v: Sequence[tuple[float, float]], now_v: Sequence[tuple[float, float]], noise_v: float
) -> set[int]:
    """The one jar that has hardly fallen while all the others have. It may still show noise."""
    pairs = enumerate(zip(start_v, now_v, strict=True))
    (_, own_v, jar), *others = sorted(
        (was[0] - now[0], was[1] - now[1], j) for j, (was, now) in pairs
    )
    clear_v = t.RISE_V_PER_CELL + t.NOISE_LIMIT * noise_v / len(now_v) ** 0.5
    return {jar} if others and others[0][0] > clear_v and own_v < t.STUCK_V_PER_CELL else set()


def find_proof(
    rises: Rises,
    scans: Sequence[StringScan],
    calibration: SumCalibration,
    load: Load,
    jar_c: Sequence[float | None],
) -> tuple[Rises, int | None]:
    """Look for a step or a rise in the last four scans, if they were taken at one current."""
    if min(load.steady_frames, len(scans)) < 4:
        return Rises(cleared=rises.cleared), None
    earlier, latest = settled(scans[:3]), settled(scans[1:])
    if None in (earlier.string_v, latest.string_v, *earlier.jars_v, *latest.jars_v):
        return rises, None
    if (channel := _stepped(earlier, latest, calibration)) is not None:
        return Rises(), channel
    if calibration.adds_up(latest):
        return rises, None
    return rises.then(latest, calibration, load, jar_c)


def agrees_again(channel: int, scans: Sequence[StringScan], calibration: SumCalibration) -> bool:
    """A missing reading does not clear a channel's fault, and nor does one scan that fits."""
    return len(scans) >= 3 and all(
        None not in (scan.string_v, channels_v(scan)[channel])
        and abs(calibration.mismatch_v(scan))
        <= calibration.tolerance_v(scan) / 2 + 2 * calibration.noise_v
        for scan in scans[-3:]
    )
