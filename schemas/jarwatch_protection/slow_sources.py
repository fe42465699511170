"""Turn the readings of a slow or coarse source, such as a bought monitor or a UPS, into scans.

Such a source repeats its readings in many frames, and takes them at different times. So:
- Voltages are checked only when all are newer than the last check. Until then the last scan stands,
  and it adds no time under the cutoff.
- A scan that may hold readings from both sides of a load step is *mixed*. It proves nothing.
- The two measurements of a jar may differ by their steps, and by what a jar falls in their age.
- The cutoff goes by the heaviest load of the last minutes, since any reading may be from then.
"""

from math import inf
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.scans import StringScan, channels_v, is_steady
from jarwatch_schemas.messages import Quality, StringFrame, StringQuality
from jarwatch_schemas.profile import HOUR_S

_PROMPT = StringFrame(id="a").quality
"""The default, which every frame of an I²C edge shares."""


class Timing(NamedTuple):
    """How the readings of one string lie in time."""

    scanned: StringFrame | None = None
    """The frame whose voltages make the last scan."""
    renewed: bool = True
    """That is the present frame."""
    scan_s: float = 0.0
    """The time since the scan before; between two scans, since the last one."""
    rate_c: float = 0.0
    steady_s: float = inf
    """Since the current or the voltages last showed a load step."""
    oldest_s: float = 0.0
    """The age of the oldest reading."""
    peaks_c: tuple[float, float] = (0.0, 0.0)
    """The heaviest rates of the last period of `PEAK_S`, and of the present one."""
    peak_s: float = 0.0
    steps: frozenset[tuple[int, bool]] = frozenset()
    """The channels that have lately stepped, and whether they rose."""
    steps_s: float = 0.0

    def then(self, sent: StringFrame, rate_c: float, dt_s: float) -> "Timing":
        quality, scan_s = sent.quality, dt_s if self.renewed else self.scan_s + dt_s
        age_s = _voltages_age_s(sent)
        renewed = (
            self.scanned is None
            or age_s <= max(scan_s - t.AGE_ERROR_S, 0.0)
            or _missing(sent) != _missing(self.scanned)
        )
        peak_s, (earlier_c, later_c) = self.peak_s + dt_s, self.peaks_c
        if peak_s > t.PEAK_S:
            peak_s, earlier_c, later_c = 0.0, later_c, 0.0
        return Timing(
            sent if renewed else self.scanned,
            renewed,
            scan_s,
            rate_c,
            self.steady_s + dt_s if not self.scanned or is_steady(self.rate_c, rate_c) else 0.0,
            _oldest_s(quality.jar_v, quality.voltage_v, quality.current_a),
            (earlier_c, max(later_c, rate_c)),
            peak_s,
            self.steps,
            self.steps_s + dt_s,
        )

    def with_steps(self, before: StringScan, scan: StringScan) -> "Timing":
        """The load has stepped if two channels step the same way, even one after the other."""
        pairs = enumerate(zip(channels_v(before), channels_v(scan), strict=True))
        steps = frozenset(
            (channel, now > was)
            for channel, (was, now) in pairs
            if was is not None and now is not None and abs(now - was) > t.STEP_V_PER_CELL
        )
        if not steps:
            return self
        if self.steps_s <= self.oldest_s:
            steps |= self.steps
        rises = sum(rose for _, rose in steps)
        if max(rises, len(steps) - rises) > 1:
            return self._replace(steady_s=0.0, steps=frozenset())
        return self._replace(steps=steps, steps_s=0.0)

    @property
    def mixed(self) -> bool:
        return self.is_late and self.steady_s <= self.oldest_s

    @property
    def has_stepped(self) -> bool:
        """The load stepped after the oldest reading of the scan before, or a first channel has."""
        begun = bool(self.steps) and self.steps_s < self.oldest_s
        return begun or self.steady_s < self.oldest_s + self.scan_s

    @property
    def is_late(self) -> bool:
        """The readings are further apart than those of one I²C scan, by much."""
        return max(self.oldest_s, self.scan_s) > t.SCAN_S

    def with_last_scan(self, sent: StringFrame) -> StringFrame:
        if self.renewed or self.scanned is None:
            return sent
        voltages = {"jar_v": self.scanned.jar_v, "voltage_v": self.scanned.voltage_v}
        return sent.model_copy(update=voltages)


def is_slow(quality: StringQuality) -> bool:
    return (
        quality is not _PROMPT
        and _oldest_s(quality.jar_v, quality.voltage_v, quality.current_a) > 0
    )


def doubt_v(quality: StringQuality, jars: int, cells: int, rate_c: float) -> float:
    """Per cell: the mismatch that good channels can show by their steps and their ages."""
    if quality is _PROMPT:
        return 0.0
    depth = max(rate_c, 0.0) * _oldest_s(quality.jar_v, quality.voltage_v) / HOUR_S
    steps_v = jars * quality.jar_v.step + quality.voltage_v.step
    return steps_v / cells + depth * (jars * t.USUAL_FALL_V_PER_DEPTH + t.KNEE_V_PER_DEPTH)


def _oldest_s(*qualities: Quality) -> float:
    return max(max(quality.age_s, quality.lag_s) for quality in qualities)


def _voltages_age_s(sent: StringFrame) -> float:
    has_jars = any(v is not None for v in sent.jar_v)
    return (sent.quality.jar_v if has_jars else sent.quality.voltage_v).age_s


def _missing(sent: StringFrame) -> list[bool]:
    return [v is None for v in (*sent.jar_v, sent.voltage_v)]
