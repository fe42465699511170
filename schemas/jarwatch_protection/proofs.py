"""Prove which channel is faulty, when a string and its jars disagree. Voltages are per cell.

Each proof shows one channel doing what no battery does. None rests on how likely a fault is.
- It gave exactly the same number while the others moved.
- It stepped at a steady current, and no other channel moved.
- It shows a jar too high for its load, or rising under a steady load.
Channels are numbered as the jars, from 0, and the string's channel comes last.
"""

from collections.abc import Sequence
from operator import eq
from statistics import median_low
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.mismatch import Calibration
from jarwatch_protection.scans import Load, Scan, channels_v, settled


class Stillness(NamedTuple):
    """The channels that have given exactly the same number since one scan."""

    since_v: Sequence[float | None] = ()
    depth: float = 0.0
    frames: int = 0
    still: Sequence[int] = ()
    finest_v: tuple[float, float] = (0.0, 0.0)
    """The smallest change that the first jar and the string have shown; 0 before any."""

    def then(self, before: Scan, scan: Scan, load: Load) -> "Stillness":
        was_v, now_v = channels_v(before), channels_v(scan)
        finest_v = _finer(self.finest_v[0], was_v[0], now_v[0]), self.finest_v[1]
        finest_v = finest_v[0], _finer(finest_v[1], was_v[-1], now_v[-1])
        if still := [channel for channel in self.still if now_v[channel] == self.since_v[channel]]:
            return Stillness(
                self.since_v, min(self.depth, load.depth), self.frames + 1, still, finest_v
            )
        if any(map(eq, was_v, now_v)):
            still = [channel for channel, v in enumerate(now_v) if v and v == was_v[channel]]
        return Stillness(was_v, load.depth, 1, still, finest_v)

    def frozen(self, scan: Scan, load: Load) -> int | None:
        """A channel that has stayed still while the others moved by more than it can resolve."""
        now_v = channels_v(scan)
        pairs = zip(now_v, self.since_v, strict=False) if self.still else ()
        moves_v = [abs(now - was) for now, was in pairs if now is not None and was is not None]
        moves_v = [v for v in moves_v if v < t.LOWEST_V_PER_CELL]  # More is a fault of its own.
        if len(now_v) == 2:
            # With one jar the only other channel may be the faulty one, so the charge must agree.
            moves_v.append(t.LEAST_FALL_V_PER_DEPTH * (load.depth - self.depth))
        if len(moves_v) < 3 or self.frames < t.FROZEN_FRAMES:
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


def _stepped(before: Scan, after: Scan, calibration: Calibration) -> int | None:
    """The channel that stepped away from the others at a steady current, when no other moved."""
    was_v, now_v = (calibration.mismatch_v(scan) for scan in (before, after))
    least_v = t.STEP_V_PER_CELL + t.NOISE_LIMIT * calibration.noise_v
    if not calibration.adds_up(before) or abs(now_v - was_v) < least_v:
        return None
    pairs = zip([*after.jars_v, after.string_v], [*before.jars_v, before.string_v], strict=True)
    moves_v = [(now or 0.0) - (was or 0.0) for now, was in pairs]
    moved = [channel for channel, v in enumerate(moves_v) if abs(v) > least_v * 2 / 3]
    return moved[0] if len(moved) == 1 else None


class Rises(NamedTuple):
    """Under a steady load a jar only falls. This follows the higher of its two measurements."""

    troughs: Sequence[tuple[float, float]] = ()
    """For each jar: the lowest that it has been, and the size of the mismatch at that time."""
    cleared: frozenset[int] = frozenset()
    """The jars whose measurement through the string has risen, so their own channels are good."""

    def then(
        self, scan: Scan, calibration: Calibration, load: Load, jar_c: Sequence[float | None]
    ) -> tuple["Rises", int | None]:
        """Take in a settled scan, and give the channel that is now proved faulty."""
        mismatch_v, noise_v = calibration.mismatch_v(scan), calibration.noise_v
        higher_v = [(v or 0.0) + max(mismatch_v, 0.0) for v in scan.jars_v]
        risen = {jar for jar, v in enumerate(higher_v) if v > load.highest_v + 2 * noise_v}
        best_v = max(higher_v)
        if mismatch_v > 0 and sum(v < best_v - 3 * t.PEERS_V_PER_CELL for v in higher_v) > 1:
            return Rises(), None  # Several jars are low, so several channels may be faulty.
        troughs = []
        if load.steady_depth >= t.DIP_DEPTH:
            least_v = t.RISE_V_PER_CELL + t.NOISE_LIMIT * noise_v
            fall_v = t.LEAST_FALL_V_PER_DEPTH * load.steady_depth
            per_degree_v = t.MOST_RISE_V_PER_C_AND_DEGREE * scan.rate_c
            for jar, v in enumerate(higher_v):
                now = v + fall_v - per_degree_v * (jar_c[jar] or 0.0), abs(mismatch_v)
                troughs.append(trough := min(now, self.troughs[jar]) if self.troughs else now)
                # A real rise shows in both measurements, and so does not widen the mismatch.
                if min(now[0] - trough[0], now[1] - trough[1]) > least_v:
                    risen.add(jar)
        if mismatch_v < 0:
            return Rises(troughs), risen.pop() if len(risen) == 1 else None
        cleared = self.cleared | risen
        return Rises(troughs, cleared), len(higher_v) if len(cleared) == len(higher_v) else None


def find_proof(
    rises: Rises,
    scans: Sequence[Scan],
    calibration: Calibration,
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
    return (
        (rises, None)
        if calibration.adds_up(latest)
        else rises.then(latest, calibration, load, jar_c)
    )


def agrees_again(channel: int, scans: Sequence[Scan], calibration: Calibration) -> bool:
    """A missing reading does not clear a channel's fault, and nor does one scan that fits."""
    return len(scans) >= 3 and all(
        None not in (scan.string_v, channels_v(scan)[channel])
        and abs(calibration.mismatch_v(scan))
        <= calibration.tolerance_v(scan) / 2 + 2 * calibration.noise_v
        for scan in scans[-3:]
    )
