"""A string's last few scans, and what the load has been doing. Voltages here are per cell.

The channels of one scan are read up to 0.7 s apart. If the load steps in between, they disagree
although none is faulty. So nothing is learnt from a scan unless the current was steady around it.
"""

from collections.abc import Collection, Sequence
from statistics import median_high, median_low
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_schemas.profile import HOUR_S


class StringScan(NamedTuple):
    jars_v: Sequence[float | None]
    string_v: float | None
    """Over the cells of one jar, so that it compares with the sum of `jars_v`."""
    rate_c: float
    """Positive in a discharge, and 0 if the current is unknown."""
    doubt_v: float = 0.0
    """The mismatch that a slow or coarse source may show with no fault."""


class Load(NamedTuple):
    discharging: bool = False
    rate_c: float = 0.0
    dt_s: float = 0.0
    """Since the scan before."""
    depth: float = 0.0
    """Drawn since the discharge began."""
    steady_depth: float = 0.0
    """Drawn since the load last stepped."""
    steady_frames: int = 0
    unsteady_for_s: float = 0.0
    """How much longer the last step makes the scans doubtful."""
    peak_c: float = 0.0
    """The heaviest rate while they are."""
    mixed: bool = False
    """Some readings of this scan may be from long before the last step."""

    def then(self, rate_c: float, discharging: bool, dt_s: float, stepped: bool) -> "Load":
        drawn = max(rate_c, 0.0) * dt_s / HOUR_S if self.discharging else 0.0
        depth = self.depth + drawn if discharging else 0.0
        if stepped or (self.steady_frames and not is_steady(self.rate_c, rate_c)):
            peak_c = max(self.peak_c, rate_c) if dt_s <= t.SCAN_S else rate_c
            return Load(discharging, rate_c, dt_s, depth, 0.0, 1, t.UNSTEADY_S, peak_c)
        steady_depth = self.steady_depth + drawn if discharging else 0.0
        frames = self.steady_frames + 1
        left_s = max(self.unsteady_for_s - dt_s, 0.0) if frames > 2 else self.unsteady_for_s
        peak_c = max(self.peak_c, rate_c) if left_s and frames <= t.KNEE_FRAMES else rate_c
        return Load(discharging, rate_c, dt_s, depth, steady_depth, frames, left_s, peak_c)

    @property
    def has_settled(self) -> bool:
        """The last three scans were taken at one current, and the voltage has followed it."""
        return self.steady_frames >= (3 if self.dt_s > t.SCAN_S or not self.unsteady_for_s else 5)

    @property
    def usual_highest_v(self) -> float:
        """The most that a cell reads under this load, once its surface charge is gone."""
        if self.mixed or not self.discharging:
            return t.HIGHEST_V_PER_CELL
        return t.HIGHEST_LOADED_V_PER_CELL - t.LEAST_SAG_V_PER_C * min(self.rate_c, t.SAG_UP_TO_C)

    @property
    def highest_v(self) -> float:
        """The most that a cell can read now."""
        fresh = self.discharging and self.depth < t.SURFACE_DEPTH and not self.mixed
        return t.SURFACE_V_PER_CELL if fresh else self.usual_highest_v


def is_steady(before_c: float, now_c: float) -> bool:
    return abs(now_c - before_c) <= t.STEADY_SHARE * abs(before_c) + t.STEADY_C


def most_have_stepped(before: StringScan, scan: StringScan) -> bool:
    """The voltages show a load step, which a dead or unlucky current reading may miss."""
    ends = zip(
        (before.jars_v[0], before.jars_v[-1]), (scan.jars_v[0], scan.jars_v[-1]), strict=True
    )
    if all(abs((now or 0.0) - (was or 0.0)) <= t.STEP_V_PER_CELL for was, now in ends):
        return False
    pairs = zip(channels_v(before), channels_v(scan), strict=True)
    moves_v = sorted([now - was for was, now in pairs if was is not None and now is not None])
    if len(moves_v) < 2:
        return False
    return median_low(moves_v) > t.STEP_V_PER_CELL or median_high(moves_v) < -t.STEP_V_PER_CELL


def channels_v(scan: StringScan) -> list[float | None]:
    """The jars, and last the string's mean."""
    return [*scan.jars_v, scan.string_v and scan.string_v / len(scan.jars_v)]


def settled(scans: Sequence[StringScan]) -> StringScan:
    """Each channel's median over three scans, which no spike and no load step reaches."""
    jars_v = [_middle(values) for values in zip(*(scan.jars_v for scan in scans), strict=True)]
    string_v = _middle([scan.string_v for scan in scans])
    return StringScan(jars_v, string_v, scans[1].rate_c, scans[1].doubt_v)


def _middle(values: Sequence[float | None]) -> float | None:
    return None if None in values else sorted(values)[1]  # type: ignore[type-var]


def peer_level_v(jars_v: Sequence[float | None], but: int | None = None) -> float | None:
    """The median jar. Of two it is the higher, since a jar can be far worse but little better."""
    if but is not None:
        jars_v = [*jars_v[:but], *jars_v[but + 1 :]]
    known_v = sorted(known(jars_v))
    return known_v[len(known_v) // 2] if known_v else None


def known(values: Sequence[float | None]) -> Sequence[float]:
    """Those that are not missing. Usually none is, and then this costs almost nothing."""
    return [v for v in values if v is not None] if None in values else values  # type: ignore[return-value]


def gaps_in(jars_v: Sequence[float | None]) -> frozenset[int]:
    if None not in jars_v:
        return frozenset()
    return frozenset([jar for jar, v in enumerate(jars_v) if v is None])


def without(jars: Collection[int], scan: StringScan) -> StringScan:
    if not jars:
        return scan
    jars_v = list(scan.jars_v)
    for jar in jars:
        jars_v[jar] = None
    return StringScan(jars_v, *scan[1:])
