"""A frame after its checks. Every decision is made from one of these.

They are built for every frame of every cabinet, so they are named tuples: immutable, and several
times cheaper to make than frozen dataclasses.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jarwatch_protection.currents import Polarity, Sag
from jarwatch_protection.scans import Load, StringScan
from jarwatch_protection.sense_wires import Wires, unseen_shift_v
from jarwatch_protection.slow_sources import Timing
from jarwatch_protection.thresholds import PEERS_V_PER_CELL
from jarwatch_protection.voltages import Channels
from jarwatch_schemas.messages import Ripple, StringQuality, UpsReport


class Finding(NamedTuple):
    """Something that may deserve an alarm. The alarm table decides whether and when."""

    code: str
    message: str
    string: str | None = None
    jar: int | None = None
    value: float | None = None
    """What the rule's thresholds are compared with; None where being found is enough."""


class Levels(NamedTuple):
    """Per cell: a string's lowest and highest jar, and the mean of a parallel string."""

    lowest_v: float
    highest_v: float
    bus_v: float


class Continuity(NamedTuple):
    open: bool = False
    carries: bool = False
    """It reads no current, but its jars have shown that it gives some."""
    rest_v: float = 0.0
    """Per cell: the highest that `whole_v` has rested at since the string became idle."""
    whole_v: float = 0.0
    """Per cell: a jar that has no open cell, now."""
    levels: tuple[Levels, ...] = ()
    """Of the last few frames under load."""
    gave: bool = False
    """Its sensor has read a clear load, and its jars have not rebounded since."""


class Checks(NamedTuple):
    """What the checks of one string carry from each frame to the next."""

    scan: StringScan | None = None
    load: Load = Load()
    channels: Channels = Channels()
    wires: Wires = Wires()
    polarity: Polarity = Polarity()
    sag: Sag | None = None
    continuity: Continuity = Continuity()
    has_string_channel: bool = False
    timing: Timing | None = None
    """None while every reading is taken for its frame."""

    @property
    def renewed(self) -> bool:
        """The voltages are a new scan, and not a repeat of the last."""
        return self.timing is None or self.timing.renewed


class StringReading(NamedTuple):
    id: str
    current_a: float | None
    voltage_v: float | None
    """The string's own measurement, where it is valid."""
    jar_v: Sequence[float | None]
    """Each jar's own measurement, where it is valid. These go into history."""
    best_v: Sequence[float | None]
    """Each jar's valid voltage, from either of its measurements. Decisions use these."""
    jar_c: Sequence[float | None]
    temperature_c: float | None
    """The median probe, or the ambient where there is none: the string's typical temperature."""
    held_c: Sequence[float | None]
    """As `jar_c`, but a failed probe keeps its last good value, so that it cannot cool a jar."""
    lowest_v: float | None
    lowest_jar: int | None
    highest_v: float | None
    total_v: float | None
    """The best figure for the string: its own measurement, or else the sum of its jars."""
    cutoff_v_per_cell: float
    ripple: Ripple | None = None
    worst_v: float | None = None
    """The lowest that a jar may be at, while its two measurements disagree without proof."""
    checks: Checks = Checks()
    quality: StringQuality = StringQuality()
    jar_mohm: Sequence[float | None] = ()
    link_mohm: Sequence[float | None] = ()
    """A per-jar monitor's own resistances, as it sent them. Only health uses them."""

    @property
    def is_open(self) -> bool:
        """No current can pass. Such a string has no `best_v`, and so no cutoff."""
        return self.checks.continuity.open

    @property
    def unseen_v_per_cell(self) -> float:
        """A fault that is still too small to be found may have moved a jar by this much."""
        checks, verdict = self.checks, self.checks.channels.verdict
        mismatch = checks.channels.mismatch
        # What the string lacks beside an unread jar is the fall of that jar.
        explained = verdict.faulty_jars and verdict.worst_v is None and mismatch.value_v < 0
        channel_v = 0.0 if explained else min(mismatch.unseen_v, PEERS_V_PER_CELL)
        return channel_v + unseen_shift_v(checks.wires, checks.load)


class Reading(NamedTuple):
    time_s: float
    """Battery time. Unlike a frame's `uptime_s`, it runs on across restarts."""
    dt_s: float
    """Battery time since the previous reading; 0 for the first."""
    strings: Sequence[StringReading]
    """One for each string of the cabinet, in the site file's order."""
    current_a: float | None
    """All strings together; None if any is unknown."""
    voltage_v: float | None
    ambient_c: float | None
    hottest_c: float | None
    """The temperature that charging goes by. A failed probe never lowers it."""
    mains: bool | None
    """The mains input as reported."""
    on_battery: bool | None
    """Whether the battery is the load's source. None at rest with no mains input to say."""
    discharging: bool
    """The current shows a discharge that is more than the sensor's offset."""
    faults: Sequence[Finding]
    after_gap: bool = False
    """An unknown time has passed since the previous reading, beyond what `dt_s` says."""
    boot_id: str = ""
    ups: UpsReport | None = None

    @property
    def measured_c(self) -> float | None:
        """The temperature to show and store: the hottest valid probe, or else the ambient."""
        valid_c = [c for string in self.strings for c in string.jar_c if c is not None]
        return max(valid_c, default=self.ambient_c)

    @property
    def current_estimated(self) -> bool:
        """`current_a` is calculated from the UPS's load, so it measures nothing of the battery."""
        return any(string.quality.current_a.estimated for string in self.strings)

    @property
    def jars_measured(self) -> bool:
        """False if only the voltage of whole strings is known, as when it is read from the UPS."""
        return any(string.quality.jar_v.fitted for string in self.strings)
