"""A cabinet's health, as people and other programs read it. What is not known yet is null."""

from enum import StrEnum
from typing import Literal

from jarwatch_schemas.messages import Message


class Verdict(StrEnum):
    UNKNOWN = "unknown"
    """Nothing is wrong so far, but neither resistance nor capacity has been measured."""
    GOOD = "good"
    WATCH = "watch"
    REPLACE = "replace"


class JarHealth(Message):
    string: str
    jar: int
    verdict: Verdict
    reasons: list[str]
    """The most severe first; empty for a good jar."""
    wear: float
    """The worst measure as a part of its limit: 0 is as new, and 1 is due for replacement."""
    resistance_mohm: float | None
    """At 25 °C, over a few seconds, so higher than a maker's figure at 1 kHz."""
    resistance_rise_pct: float | None
    """The rise that the verdict uses. `resistance_source` says which measurement gave it."""
    resistance_against: Literal["baseline", "peers"] | None
    float_offset_v_per_cell: float | None
    """From the string's median jar, on settled float."""
    capacity_pct: float | None
    life_used_pct: float
    resistance_baseline_mohm: float | None = None
    resistance_source: Literal["steps", "monitor"] | None = None
    monitor_mohm: float | None = None
    """The jar's resistance by a per-jar monitor. It cannot be compared with `resistance_mohm`."""
    monitor_baseline_mohm: float | None = None
    link_mohm: float | None = None
    """The resistance of the link to the next jar, by the same monitor."""
    link_baseline_mohm: float | None = None


class RippleHealth(Message):
    verdict: Literal["good", "advise", "high"]
    voltage_rms_v: float | None
    voltage_pct: float | None
    """As a percentage of the float voltage."""
    voltage_limit_v: float
    current_rms_a: float
    current_inferred: bool
    """The current is not measured: it is the ripple voltage over the jars' resistance."""
    current_limit_a: float
    frequency_hz: float | None
    heating_w: float
    """In each jar."""
    temperature_rise_c: float
    life_lost_pct: float


class StringHealth(Message):
    id: str
    float_state: Literal["settled", "recovering", "resting", "off_float"]
    float_spread_v_per_cell: float | None
    float_current_a: float | None
    float_norm_a: float
    float_current_resolved: bool
    """Whether the sensor can tell a float current at its alarm level from its own offset."""
    float_alarm_a: float
    """The least current that raises the alarm, allowing for that offset."""
    ripple: RippleHealth | None
    resistance_scale_mohm: float | None = None
    """Every jar's `resistance_mohm` is in proportion to this. It changes when a cleaner step is
    seen, so divide by it to compare two days."""


class HealthReport(Message):
    version: Literal[1] = 1
    cabinet: str
    verdict: Verdict
    """The worst jar's."""
    ranked: list[JarHealth]
    """The jars to replace and then those to watch, the worst first."""
    advice: list[str]
    """What is no jar's verdict: the room, a string, a link or the charger."""
    equalize_due: bool
    jars: list[JarHealth]
    strings: list[StringHealth]
