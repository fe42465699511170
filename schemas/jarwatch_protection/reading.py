"""A frame after the plausibility checks: what every decision is made from.

These are built for every frame of every cabinet, so they are named tuples: immutable, and several
times cheaper to make than frozen dataclasses.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jarwatch_protection.voltages.evidence import Memory
from jarwatch_schemas.messages import Ripple


class Finding(NamedTuple):
    """Something that may deserve an alarm. The alarm table decides whether and when."""

    code: str
    message: str
    string: str | None = None
    jar: int | None = None
    value: float | None = None
    """What the rule's thresholds are compared with; None where being found is enough."""


class Sag(NamedTuple):
    """A voltage that has stayed down since the current of its load vanished."""

    lowest_v: float
    for_s: float


class StringReading(NamedTuple):
    id: str
    current_a: float | None
    voltage_v: float | None
    """The string's own measurement, where it can be believed."""
    jar_v: Sequence[float | None]
    """One for each jar: the measurements that can be believed. These go into history."""
    best_v: Sequence[float | None]
    """As `jar_v`, with gaps filled from the string's voltage where that is possible."""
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
    memory: Memory = Memory()
    """For the voltage check of the next frame."""
    sag: Sag | None = None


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
